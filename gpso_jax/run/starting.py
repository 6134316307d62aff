"""The one way in which a run is set up, whichever entry point asks for it."""

import contextlib
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.compiling import inside_jit
from gpso_jax.backend.devices import mesh_of
from gpso_jax.backend.memory import check_fits
from gpso_jax.engine.loop import Status, run_to_end
from gpso_jax.engine.run import key_data
from gpso_jax.host.callback import with_known_shapes
from gpso_jax.host.calls import Caller, as_host
from gpso_jax.host.known import known_records
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.batches import constraint_counts, objective_count
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import Problem, for_solver, python_precision
from gpso_jax.problem.pytree import is_traced
from gpso_jax.run.compiled import CompiledSession
from gpso_jax.run.dispatch import make_calls, progress_of_calls
from gpso_jax.run.options import Options
from gpso_jax.run.plan import Resumed, plan
from gpso_jax.run.reporting import report
from gpso_jax.run.scheduler import Scheduler
from gpso_jax.run.session import Session, stays_on_cpu
from gpso_jax.run.steps import CompiledStep
from gpso_jax.run.structure import Structure, StructureSession
from gpso_jax.search.hybrid import solver_of
from gpso_jax.storage.checkpoint import Checkpoint
from gpso_jax.storage.identity import Identity, refusal


def search(problem: Problem, key: Any, options: Options) -> Any:
    """The `Result` or `Front` of a whole run."""
    words = key_data(key)
    given = problem, options.algorithm, words, options.x0, options.target, options.patience
    if is_traced(given) or inside_jit():
        return _search_traced(problem, words, options)
    session = open_session(problem, words, options)
    if isinstance(session, CompiledSession):
        return session.finish(session.search)
    assert isinstance(session, Scheduler)
    if options.progress:
        session.progress = progress_of_calls(session)
    return session.finish(partial(make_calls, session))


def open_session(problem: Problem, key: Any, options: Options) -> Session:
    """A run outside `jit`, new or resumed. It holds its checkpoint until it is closed."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}.")
    options = options.checked(problem)
    with contextlib.ExitStack() as on_error:
        checkpoint, dtype = None, python_precision(problem)
        if options.checkpoint is not None:
            checkpoint = on_error.enter_context(Checkpoint(options.checkpoint))
            dtype = np.dtype(np.float32) if dtype and checkpoint.in_32_bits else dtype
        with working_in(dtype, stays_on_cpu(problem, options)):
            session = _session(_counted(for_solver(problem)), key, options, checkpoint)
        on_error.pop_all()
    return session


def _session(
    problem: Problem, key: Any, options: Options, checkpoint: Checkpoint | None
) -> Session:
    known = None
    if options.known is not None:  # Trial by trial, the solver takes differences in any case.
        counts = problem.known_counts if problem.host else constraint_counts(problem, 1)
        problem = problem.changed(autodiff=False, known_counts=counts)
        known = known_records(problem, options.known)
    sizes = checkpoint and checkpoint.upgrade(problem)
    resumed = Resumed(*sizes) if sizes else None
    structure = Structure.of(problem, options, key, resumed is not None)
    planned = plan(problem, options, key, polish=structure.wants_polish, resumed=resumed)
    if checkpoint is not None:
        setup, solver = planned.setup, None if problem.objectives else solver_of(options.algorithm)
        identity = Identity(problem, solver, setup.lanes, setup.population, planned.counts)
        checkpoint.bind(identity, key, setup.population, options.population is not None)
        if resumed and (resumed.places or np.inf) < options.points:
            raise refusal(
                checkpoint.path, f"has room for {resumed.places} points, not {options.points}"
            )
    arguments = problem, planned, options, checkpoint
    if structure.rounds is not None:
        return StructureSession(structure, *arguments)
    if not problem.host and known is None:
        return CompiledSession(*arguments)
    table = TrialTable(problem)
    scheduler = Scheduler(*arguments, Caller(problem if problem.host else as_host(problem), table))
    if known:
        scheduler.add(table.add_known(known))
    return scheduler


def _counted(problem: Problem) -> Problem:
    """A problem that knows its number of objectives, if tracing can tell it."""
    objectives = problem.objectives
    if objectives is None or objectives.count is not None or problem.host:
        return problem
    return for_solver(problem.with_objectives(objectives._replace(count=objective_count(problem))))


def _search_traced(problem: Problem, key: Any, options: Options) -> Any:
    """A run inside `jit` or `vmap`: one program, with no Python between its steps."""
    problem = _counted(for_solver(problem))
    options = options.checked(problem, traced=True)
    problem, probes = with_known_shapes(problem)
    planned = plan(problem, options, key, spent=probes)
    setup, rules, iterations = planned.setup, planned.rules, int(planned.rules.iterations)
    what = f"The history of {iterations:,} iterations"
    check_fits(iterations * problem.dtype.itemsize, what, "Lower them.")
    step = CompiledStep(None if options.devices is None else mesh_of(options.devices))
    first = setup.first_run(problem, planned.counts)
    searcher = setup.searcher(problem, planned.counts)
    run, history = run_to_end(problem, searcher, first, rules, iterations, step)
    status = rules.status(problem, run)
    status = jnp.where(
        status == Status.ITERATIONS.value, planned.status_after_all(iterations).value, status
    )
    nfev = probes + run.evaluations_since(first, planned.evaluations_per_step)
    counts = {"nfev": nfev, "nit": run.steps - 1, "failures": run.failures}
    planned_calls = (iterations + 1) * planned.evaluations_per_step
    status, counts["history"] = status.astype(jnp.int32), history
    return report(problem, setup, options, run, status, most_nfev=planned_calls, **counts)
