"""What the benchmarks need from inside the package, chiefly to switch its parts off.

Import this only where it is used, so that the other sets also run on an older release.
"""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np

import gpso_jax as gpso
from gpso_jax.algebraic.nl.reader import read_model
from gpso_jax.algebraic.structure.rounds import Rounds
from gpso_jax.algebraic.structure.search import AT_ONCE, Search
from gpso_jax.search.combinators import Restarting, Together
from gpso_jax.search.covariance import Covariance
from gpso_jax.search.local.settings import Odds
from gpso_jax.search.sharing import Contender, Sharing


class Without(gpso.Hybrid):
    """The recommended solver with one of its searchers left out."""

    part: str = ""

    def _lane(self, problem, population, counts):
        shared = super()._lane(problem, population, counts)
        if not isinstance(shared, Sharing):
            return shared
        if self.part == "sharing":
            return Together((*shared.parts, Restarting(Covariance(population))))
        if self.part == "covariance":
            return Together(shared.parts)
        parts, terms = list(shared.parts), list(shared.terms)
        if self.part == "population":  # It keeps its seat, but is never owed a turn.
            terms[0] = Contender(0, least=0, patience=1e-9)
        else:
            index = {"descent": 1, "coordinates": 2}[self.part]
            del parts[index], terms[index]
        return Sharing(tuple(parts), shared.filler, tuple(terms))


class WithOdds(gpso.Hybrid):
    """The population and the polish, with other odds for the tactics of the polish's rounds.

    The odds are data, so all variants share one compiled program. A model's search by structure
    runs only beside `Hybrid()` itself, so not beside this.
    """

    odds: Odds = dataclasses.field(default_factory=Odds)

    def _lane(self, problem, population, counts):
        together = super()._lane(problem, population, counts)
        search, polish = together.parts
        parts = search, dataclasses.replace(polish, odds=self.odds)
        return dataclasses.replace(together, parts=parts)


def fronts_without_local_searches():
    """A context in which `pareto` only breeds."""
    return mock.patch("gpso_jax.run.plan.MOST_SEARCHES", 0)


def search_by_structure(problem, left_out, seed, work_limit, good_enough):
    """Run that search alone, without the move `left_out`, until the cost is good enough.

    Gives the best feasible cost, which is the objective to minimise, and the work done.
    """
    explorer, cost = Rounds.of(problem.algebra, [0, seed]).explorer, np.inf
    with ThreadPoolExecutor(AT_ONCE) as executor, np.errstate(all="ignore"):
        search = Search(explorer, executor)
        search.moves = [move for move in search.moves if type(move).__name__ != left_out]
        while explorer.effort.work < work_limit and cost > good_enough and not search.resting:
            if not (search.pending or any(move.ready for move in search.moves)):
                break
            search.turn()
            if explorer.best is not None and explorer.best.feasible:
                cost = explorer.best.cost
        explorer.effort.deadline = 0
    return cost, explorer.effort.work


def check_point(path, x):
    """The objective and the largest violation at `x`, from the reader's own evaluator."""
    verdict = read_model(path).check(x)
    return verdict.objective, verdict.violation
