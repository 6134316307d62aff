"""The recommended solver, and the way to add repair or polish to any algorithm."""

from dataclasses import field
from typing import Any

from gpso_jax.algorithms.base import Algorithm, Settings
from gpso_jax.algorithms.shade import SHADE
from gpso_jax.engine.combinators import Restarting, Together
from gpso_jax.engine.lanes import Lanes
from gpso_jax.engine.population import Population
from gpso_jax.engine.searcher import Searcher
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.refine.polish import Polish
from gpso_jax.refine.repair import Repaired


class Hybrid(Settings):
    """A population search with a local search beside it. `Hybrid()` is what `algorithm=None` means.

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

    @classmethod
    def of(cls, algorithm: Any) -> "Hybrid":
        """Any `algorithm` argument in one form: a plain algorithm has every addition off."""
        if algorithm is None:
            return cls()
        if isinstance(algorithm, Hybrid):
            return algorithm
        if not isinstance(algorithm, Algorithm):
            raise TypeError(_complaint("algorithm", algorithm))
        return cls(algorithm, polish=False, restarts=False)

    @property
    def plain(self) -> bool:
        """Whether this is the population search alone."""
        return not (self.polish or self.restarts or self.repair)


def assemble(
    solver: Hybrid, problem: Problem, population: int, counts: tuple[int, int], lanes: int = 1
) -> Searcher:
    """The searcher that a solver stands for, on a problem with these numbers of constraints."""
    swarm = Population(solver.search, population)
    search: Searcher = swarm
    if solver.repair:
        search = Repaired(swarm, solver.repair * repairs(solver, problem, counts))
    if solver.restarts:
        search = Restarting(search)
    if solver.polish:
        search = Together((search, Polish(counts)))
    return Lanes(search, lanes) if lanes > 1 else search


def repairs(solver: Hybrid, problem: Problem, counts: tuple[int, int]) -> bool:
    """Whether there is repair to do, which takes constraints and real variables."""
    return bool(solver.repair and sum(counts) and not problem.space.integer.all())


def _complaint(name: str, given: Any) -> str:
    if isinstance(given, type) and issubclass(given, Settings):
        return f"{name} must be an instance: write {given.__name__}(), not {given.__name__}."
    return f"{name} must be an algorithm such as GPSO() or SHADE(), not {given!r}."
