"""The recommended solver, and the way to add repair or polish to any algorithm."""

from dataclasses import field
from typing import Any

from gpso_jax.algorithms.base import Algorithm, Settings
from gpso_jax.algorithms.cmaes import CMAES
from gpso_jax.algorithms.shade import SHADE
from gpso_jax.engine.searcher import Searcher
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.search.combinators import Restarting, Together
from gpso_jax.search.covariance import Covariance
from gpso_jax.search.lanes import Lanes
from gpso_jax.search.local.coordinates import Coordinates
from gpso_jax.search.local.polish import Polish, block_size
from gpso_jax.search.local.quasi_newton import QuasiNewton
from gpso_jax.search.local.repair import Repaired
from gpso_jax.search.local.settings import BLOCK, FEW_CONSTRAINTS, LINE_POINTS
from gpso_jax.search.population import Population
from gpso_jax.search.sharing import Contender, Sharing
from gpso_jax.search.stochastic.averaging import Averaging
from gpso_jax.search.stochastic.rejudged import Rejudged
from gpso_jax.search.stochastic.rivals import Rivals
from gpso_jax.search.stochastic.saturating import Saturating
from gpso_jax.search.surrogate.search import Surrogate

_MOST_CORRELATED_IN_NOISE = 50
"""In more variables than this, noise drowns what a generation shows of their correlations."""


class Hybrid(Settings):
    """Global and local searches side by side. `Hybrid()` is what `algorithm=None` means.

    With the default parts, a covariance search and a coordinate search join in where the problem
    can use them, and each search gets evaluations by what it earns. Another `search` keeps its
    whole population in every step.

    Args:
        search: The algorithm that moves the population.
        polish: Run the local search, which refines points to full accuracy under their
            constraints and branches on integers.
        restarts: Draw a new population when the old one has converged or stalled.
        repair: How many Gauss-Newton steps carry each candidate toward its constraints.

    >>> from gpso_jax import GPSO
    >>> repaired_swarm = Hybrid(GPSO(), polish=False, restarts=False, repair=3)
    """

    search: Algorithm = field(default_factory=SHADE)
    polish: bool = field(default=True, metadata={"static": True})
    restarts: bool = field(default=True, metadata={"static": True})
    repair: int = field(default=0, metadata={"static": True})

    def __post_init__(self) -> None:
        if not isinstance(self.search, Algorithm):
            raise TypeError(_complaint("search", self.search))
        count_of("repair", self.repair, least=0)

    @property
    def plain(self) -> bool:
        """Whether this is the population search alone."""
        return not (self.polish or self.restarts or self.repair)

    @property
    def averages_with_cmaes(self) -> bool:
        """Whether CMA-ES takes the place of `search` on a stochastic problem, as by default."""
        return self.polish and type(self.search) is SHADE

    @property
    def method(self) -> str:
        """The method in a few words."""
        parts = {"restarts": self.restarts, "repair": self.repair, "local search": self.polish}
        added = " and ".join(name for name, used in parts.items() if used)
        return f"{self.search.label} with {added}" if added else self.search.label

    def searcher(
        self, problem: Problem, population: int, counts: tuple[int, int], lanes: int = 1
    ) -> Searcher:
        """What chooses the points, on a problem with these numbers of constraints."""
        if problem.stochastic:
            averaging = _averaging(self, problem, population)
            return Rivals(averaging, lanes) if lanes > 1 else averaging
        search = self._lane(problem, population, counts)
        return Lanes(search, lanes) if lanes > 1 else search

    def _lane(self, problem: Problem, population: int, counts: tuple[int, int]) -> Searcher:
        """The searcher of one lane."""
        swarm = Population(self.search, population)
        search: Searcher = swarm
        if self.repair:
            search = Repaired(swarm, self.repair * repairs(self, problem, counts))
        if self.restarts:
            search = Restarting(search)
        if not self.polish:
            return search
        local = _local_search(problem, counts)
        usual = type(self.search) is SHADE and self.restarts and not self.repair
        if usual and _suits_sampling(problem, counts):
            return _by_earnings(problem, counts, search, local)
        return Together((search, local))


def solver_of(algorithm: Any) -> Hybrid | Surrogate:
    """Any `algorithm` argument in one form: a plain algorithm has every addition off."""
    if algorithm is None:
        return Hybrid()
    if isinstance(algorithm, Hybrid | Surrogate):
        return algorithm
    if not isinstance(algorithm, Algorithm):
        raise TypeError(_complaint("algorithm", algorithm))
    return Hybrid(algorithm, polish=False, restarts=False)


def _averaging(solver: Hybrid, problem: Problem, population: int) -> Averaging:
    """The search for a mean. Differences and restarts would only chase the noise."""
    if solver.repair:
        raise ValueError("Repair takes differences of single calls, so not with stochastic=True.")
    if not solver.averages_with_cmaes:
        return Averaging(Rejudged(Population(solver.search, population)))
    if problem.space.size <= _MOST_CORRELATED_IN_NOISE:
        return Averaging(Rejudged(Population(CMAES(0.25), population), reach=0.5))
    # The best of a few points says little here, so it starts near the middle.
    sigma = min(0.25, 4 / problem.space.size**0.5)
    return Averaging(Rejudged(Population(Saturating(sigma), population), reach=sigma / 2))


def _local_search(problem: Problem, counts: tuple[int, int]) -> Searcher:
    """SQP with branching where constraints or integers call for it, else a quasi-Newton search."""
    size, integers = problem.space.size, int(problem.space.integer.sum())
    if size <= block_size(problem, counts):
        quasi_newton = not (sum(counts) or integers or problem.autodiff)
    elif sum(counts):
        quasi_newton = sum(counts) <= FEW_CONSTRAINTS and not (integers or problem.guarded)
    else:
        quasi_newton = 2 * integers < size
    if not quasi_newton:
        return Polish(counts)
    return QuasiNewton(counts, LINE_POINTS - 1 if problem.autodiff else min(size, BLOCK))


def _suits_sampling(problem: Problem, counts: tuple[int, int]) -> bool:
    """Whether the covariance and coordinate searches can earn their compilation.

    No sample meets an equality, and a small or algebraic constrained problem is the polish's.
    """
    if problem.space.model is not None or counts[1]:
        return False
    return problem.space.size >= (10 if counts[0] else 3)


def _by_earnings(
    problem: Problem, counts: tuple[int, int], search: Searcher, local: Searcher
) -> Searcher:
    """The population has one seat and the local searches another. CMA-ES takes those they leave."""
    patience, probes = 30 + problem.space.size, local.size(problem) - 1
    # Exact slopes cost next to nothing, and under constraints nothing else converges.
    least = 1 if problem.autodiff else 0.7 if sum(counts) else 0.05
    parts = [
        (search, Contender(0, 0.1, 0.6 * patience)),
        (local, Contender(1, least, patience, finishes=True)),
    ]
    if not problem.autodiff:
        parts.append((Coordinates(probes), Contender(1, 0.03, 120)))
    filler = Restarting(Covariance(search.size(problem) + local.size(problem)))
    searchers, terms = zip(*parts, strict=True)
    return Sharing(searchers, filler, terms)


def repairs(solver: Hybrid, problem: Problem, counts: tuple[int, int]) -> bool:
    """Whether there is repair to do, which takes constraints and real variables."""
    return bool(solver.repair and sum(counts) and not problem.space.integer.all())


def _complaint(name: str, given: Any) -> str:
    if isinstance(given, type) and issubclass(given, Settings):
        return f"{name} must be an instance: write {given.__name__}(), not {given.__name__}."
    return f"{name} must be an algorithm such as GPSO() or SHADE(), not {given!r}."
