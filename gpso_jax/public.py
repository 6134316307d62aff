"""The public names, which the package hands out. Import a new one here and add it to `__all__`."""

from typing import TYPE_CHECKING

from gpso_jax.algorithms.bare_bones import BBPSO, BBPSOGJ
from gpso_jax.algorithms.base import Algorithm, grid
from gpso_jax.algorithms.chaotic import PSOT7, PSOT8
from gpso_jax.algorithms.cmaes import CMAES
from gpso_jax.algorithms.de import DE
from gpso_jax.algorithms.es import ES
from gpso_jax.algorithms.evosax import from_evosax
from gpso_jax.algorithms.gpso import GPSO
from gpso_jax.algorithms.pso import PSO
from gpso_jax.algorithms.shade import SHADE
from gpso_jax.engine.loop import Status
from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.variables import Binary, Choice, Integer, Real
from gpso_jax.run.ask_tell import ask, init, step, tell
from gpso_jax.run.front import Front
from gpso_jax.run.optimizer import Optimizer
from gpso_jax.run.pareto import pareto
from gpso_jax.run.result import Interrupted, Result
from gpso_jax.run.solve import maximize, minimize, solve
from gpso_jax.search.hybrid import Hybrid
from gpso_jax.search.surrogate.search import Surrogate
from gpso_jax.study.sweep import sweep
from gpso_jax.study.sweep_result import Sweep
from gpso_jax.version import __version__

if TYPE_CHECKING:  # The package imports these only when they are asked for.
    from gpso_jax import report, suites, testing
    from gpso_jax.algebraic.nl import read_nl

__all__ = [
    "BBPSO",
    "BBPSOGJ",
    "CMAES",
    "DE",
    "ES",
    "GPSO",
    "PSO",
    "PSOT7",
    "PSOT8",
    "SHADE",
    "Algorithm",
    "Binary",
    "Choice",
    "Evaluation",
    "Front",
    "Hybrid",
    "Integer",
    "Interrupted",
    "Optimizer",
    "Problem",
    "Real",
    "Result",
    "Status",
    "Surrogate",
    "Sweep",
    "__version__",
    "ask",
    "from_evosax",
    "grid",
    "init",
    "maximize",
    "minimize",
    "pareto",
    "read_nl",
    "report",
    "solve",
    "step",
    "suites",
    "sweep",
    "tell",
    "testing",
]
