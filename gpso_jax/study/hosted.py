"""A sweep's runs on a host problem, made in plain Python where no `jit` encloses the sweep."""

import jax
import numpy as np

from gpso_jax.engine.run import begin
from gpso_jax.engine.step import step
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take
from gpso_jax.problem.ranking import worst_value
from gpso_jax.run.host import HostEvaluator, without_functions
from gpso_jax.run.memory import Memory
from gpso_jax.search.hybrid import assemble
from gpso_jax.study.program import Job, Outcome, keys_of

_begin = jax.jit(begin, static_argnames=("counts", "fast_draws"))


def run_in_python(job: Job, problem: Problem, key: jax.Array) -> Outcome:
    """What `run_jobs` gives for the job of one host problem."""
    bare, counts, outcomes = without_functions(problem), job.problems.counts, []
    start, slots = take(job.problems.start, 0), job.slots[:, 0]
    said: set[str] = set()
    for (setting, _), words in zip(slots, np.asarray(keys_of(key, slots[:, 1])), strict=True):
        searcher = assemble(take(job.families[0], setting), bare, job.population, counts)
        run = _begin(bare, searcher, words, job.iterations, start, counts, job.fast_draws)
        memory = Memory()
        host, history = HostEvaluator(problem, memory=memory, said=said), []
        for _ in range(job.iterations + 1):
            run = step(bare, searcher, run, host)
            if host.interrupted:
                raise KeyboardInterrupt
            best = jax.device_get(run.best)
            memory.keep_info_at(best.vector)
            history.append(best.value if best.score.feasible else worst_value(problem))
        host.check_answered()
        spared = (job.iterations + 1) * searcher.evaluations_per_step(bare) - host.evaluations
        values = np.array(history, problem.dtype)
        outcomes.append(Outcome.of(best, values, spared))
    return Outcome(*(np.stack(parts)[:, None, None, None] for parts in zip(*outcomes, strict=True)))
