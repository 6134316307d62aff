"""Many problems, algorithms and runs in one jitted call."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import unique
from gpso_jax.backend.compiling import inside_jit
from gpso_jax.backend.devices import gathered, mesh_of
from gpso_jax.backend.memory import check_fits
from gpso_jax.engine.run import key_data
from gpso_jax.host.callback import with_known_shapes
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import Problem, count_of, for_solver, python_precision
from gpso_jax.problem.pytree import float_type, is_traced, take
from gpso_jax.problem.ranking import worst_value
from gpso_jax.run.options import Options
from gpso_jax.run.plan import Plan, plan
from gpso_jax.search.hybrid import Hybrid, solver_of
from gpso_jax.search.surrogate.search import Surrogate
from gpso_jax.study.batches import Problems, grouped, shape_of, stack, stacks_of
from gpso_jax.study.chunks import laid_out
from gpso_jax.study.hosted import run_in_python
from gpso_jax.study.program import Job, Outcome
from gpso_jax.study.running import run_jobs
from gpso_jax.study.sweep_result import Sweep


class _Place(NamedTuple):
    """Which problems and algorithms a job holds, and the plan of its runs."""

    problems: list[int]
    families: list[list[int]]
    plan: Plan


def sweep(
    problems: Problem | Sequence[Problem] | Mapping[str, Problem],
    algorithms: Any,
    *,
    key: Any,
    runs: int = 50,
    population: int = 40,
    iterations: int = 100,
    devices: Sequence[Any] | None = None,
    chunk: int | None = None,
    fast_draws: bool = True,
) -> Sweep:
    """Run every algorithm on every problem, `runs` times. It can itself stand inside `jax.jit`.

    Every run gets the same budget of `population` × (`iterations` + 1) evaluations, so a solver
    that spends more per step makes fewer steps. Run r uses `jax.random.fold_in(key, r)`, whatever
    else is in the sweep.

    Args:
        problems: One, a list, or a dict from names to problems.
        algorithms: One, a list, or a dict from labels to algorithms, such as `grid` gives. None
            is the recommended solver.
        key: A JAX key or an integer seed.
        runs: Independent runs of each algorithm on each problem.
        population: The number of particles.
        iterations: Steps of a plain algorithm after the starting points.
        devices: Where to run. The default is every device that JAX sees, on every process.
        chunk: How many runs a device works on at once. The default fits a CPU's cache, or an
            accelerator's memory; lower it for an objective that needs much memory itself.
        fast_draws: False takes every random number from `jax.random`, for comparison.

    >>> from gpso_jax import BBPSO, GPSO, Real
    >>> bowl = Problem(lambda x: (x**2).sum(), Real(-5, 5, shape=3))
    >>> sweep(bowl, [GPSO(), BBPSO()], key=0, runs=10, iterations=20).history.shape
    (1, 2, 10, 20)
    """
    named = _labelled(
        "problems", problems, lambda p, i: getattr(p, "name", None) or f"problem {i + 1}"
    )
    labelled = _labelled("algorithms", algorithms, lambda a, _: getattr(a, "label", Hybrid.label))
    solvers = [solver_of(algorithm) for algorithm in labelled.values()]
    runs, population = count_of("runs", runs), count_of("population", population)
    iterations, words = count_of("iterations", iterations), key_data(key)
    chunk = None if chunk is None else count_of("chunk", chunk)
    mesh = mesh_of(devices)
    traced = is_traced((list(named.values()), solvers, words)) or inside_jit()
    dtypes = [None if traced else python_precision(problem) for problem in named.values()]
    bare, probes = zip(*map(_prepared, named.values(), dtypes), strict=True)
    numbers = sum(iterations + problem.space.vector_size + 4 for problem in bare)
    check_fits(
        3 * numbers * len(solvers) * runs * float_type().itemsize,
        f"The result of {runs:,} runs of {iterations:,} iterations",
        "Lower them, or split the sweep.",
    )

    evaluations = population * np.arange(2, iterations + 2)
    jobs, places = [], []
    for families in stacks_of(solvers):
        plans = [_plan(p, solvers[families[0][0]], population, iterations) for p in bare]
        shapes = list(map(shape_of, bare, plans))
        for members in grouped(range(len(bare)), shapes.__getitem__):
            problem, planned = bare[members[0]], plans[members[0]]
            group = Problems.of([bare[i] for i in members], [plans[i] for i in members])
            where = mesh_of(jax.local_devices()[:1]) if problem.host else mesh
            apart = problem.host or problem.stochastic
            for part in [[family] for family in families] if apart else [families]:
                if problem.stochastic:  # The size of a step depends on the algorithm.
                    planned = _plan(problem, solvers[part[0][0]], population, iterations)
                stacked = tuple(
                    stack([_within(solvers[i], planned) for i in family]) for family in part
                )
                job = Job(
                    group,
                    stacked,
                    None,
                    population,
                    int(planned.setup.iterations),
                    fast_draws,
                    where,
                )
                jobs.append(laid_out(job, len(part[0]), runs, chunk, words))
                places.append(_Place(members, part, planned))

    outcomes = _run(jobs, places, bare, dtypes, words)
    xp: Any = jnp if is_traced(outcomes) else np
    if xp is np:
        outcomes = [gathered(outcome) for outcome in outcomes]
    table, nfev = _assemble(xp, bare, places, outcomes, runs, evaluations)
    nfev[:, 0, 0] += probes
    if any(row.spared is not None for row in table):
        spared = [
            0 * n if row.spared is None else row.spared for n, row in zip(nfev, table, strict=True)
        ]
        nfev = nfev - xp.stack(spared)
    settings = {
        "runs": runs,
        "population": population,
        "iterations": iterations,
        "precision": str(np.result_type(*(problem.dtype for problem in bare))),
        "fast_draws": fast_draws,
        "devices": mesh.size,
        "algorithms": {
            label: _given(s).options() for label, s in zip(labelled, solvers, strict=True)
        },
    }
    return Sweep(
        **{name: xp.stack([getattr(row, name) for row in table]) for name in Outcome._fields[1:-2]},
        error=xp.stack([row.error for row in table]) if any(p.stochastic for p in bare) else None,
        nfev=nfev,
        evaluations=evaluations,
        x=tuple(p.space.unflatten(row.vector) for p, row in zip(bare, table, strict=True)),
        optimum=xp.array(
            [np.nan if p.optimum is None else p.optimum for p in named.values()], float
        ),
        key=xp.asarray(words),
        hyperparameters=tuple(_numbers(xp, _given(solver)) for solver in solvers),
        problems=tuple(named),
        algorithms=tuple(labelled),
        maximize=tuple(problem.maximize for problem in bare),
        settings=json.dumps(settings),
    )


def _prepared(problem: Problem, dtype: Any) -> tuple[Problem, int]:
    with working_in(dtype):
        return with_known_shapes(for_solver(problem))


def _run(jobs: list[Job], places: list[_Place], problems: Any, dtypes: list[Any], key: Any) -> Any:
    """The jobs' outcomes. A problem with a `python_precision` is searched in plain Python."""
    outcomes = {}
    for index, (job, place) in enumerate(zip(jobs, places, strict=True)):
        if dtypes[first := place.problems[0]] is not None:
            outcomes[index] = run_in_python(job, problems[first], place.plan, key)
    if rest := [index for index in range(len(jobs)) if index not in outcomes]:
        outcomes |= zip(rest, run_jobs([jobs[index] for index in rest], key), strict=True)
    return [outcomes[index] for index in range(len(jobs))]


def _labelled(what: str, given: Any, default: Any) -> dict[str, Any]:
    """One item, a dict, or a list of items and dicts, as a dict with distinct labels."""
    items: dict[str, Any] = {}
    for index, item in enumerate(given if isinstance(given, list | tuple) else [given]):
        pairs = item.items() if isinstance(item, Mapping) else [(default(item, index), item)]
        for label, value in pairs:
            items[unique(str(label), items)] = value
    if not items:
        raise ValueError(f"{what} is empty.")
    return items


def _plan(problem: Problem, solver: Any, population: int, iterations: int) -> Plan:
    evaluations = population * (iterations + 1)
    if isinstance(solver, Surrogate):
        return plan(problem, Options(solver, max_evaluations=evaluations), keeps_info=False)
    if solver.repair:
        bare = Options(replace(solver, polish=False), population)
        if evaluations < (least := plan(problem, bare).evaluations_per_step):
            raise ValueError(
                f"A run has {evaluations} evaluations, but one step with repair takes {least}. "
                "Raise iterations."
            )
    return plan(problem, Options(solver, population, max_evaluations=evaluations), keeps_info=False)


def _within(solver: Any, plan: Plan) -> Any:
    """The solver with its polish only if the plan has room for that."""
    polished = isinstance(solver, Hybrid) and solver.polish
    return replace(solver, polish=plan.setup.solver.polish) if polished else solver


def _given(solver: Any) -> Any:
    return solver.search if solver.plain else solver


def _numbers(xp: Any, algorithm: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): xp.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(algorithm)
    }


def _assemble(
    xp: Any,
    problems: Sequence[Problem],
    places: list[_Place],
    outcomes: list[Outcome],
    runs: int,
    evaluations: np.ndarray,
) -> tuple[list[Outcome], np.ndarray]:
    """For each problem its outcomes by [algorithm, run]; and the evaluations that each spent."""
    parts: list[list[Outcome]] = [[] for _ in problems]
    order: list[list[int]] = [[] for _ in problems]
    spent: list[list[int]] = [[] for _ in problems]
    for place, outcome in zip(places, outcomes, strict=True):
        algorithms = [index for family in place.families for index in family]
        slots, steps = len(place.families[0]) * runs, evaluations // place.plan.evaluations_per_step

        def by_algorithm(leaf: Any, slots: int = slots) -> Any:
            rest = leaf.shape[4:]
            leaf = xp.moveaxis(leaf, (1, 3), (0, 1))  # [problem, family, chunk, slot]
            leaf = leaf.reshape(*leaf.shape[:2], -1, *rest)[:, :, :slots]
            return leaf.reshape(len(leaf), -1, runs, *rest)

        outcome = jax.tree.map(by_algorithm, outcome)
        # A column of the history shows the steps that were complete at its number of evaluations.
        worst = worst_value(problems[place.problems[0]])
        history = xp.where(
            (steps > 0)[None, None, None], outcome.history[..., np.maximum(steps - 1, 0)], worst
        )
        for row, problem in enumerate(place.problems):
            parts[problem].append(take(outcome._replace(history=history), row))
            order[problem] += algorithms
            spent[problem] += [steps[-1] * place.plan.evaluations_per_step] * len(algorithms)
    rank = np.argsort(order, axis=1)
    table = [jax.tree.map(lambda *leaves: xp.concatenate(leaves), *part) for part in parts]
    if (rank != np.sort(rank)).any():  # Inside `jit`, this is a kernel for every array.
        table = list(map(take, table, rank))
    return table, np.take_along_axis(np.array(spent), rank, 1)[..., None].repeat(runs, -1)
