"""What `pareto` returns."""

from ast import literal_eval
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import Run
from gpso_jax.host.points import host_point
from gpso_jax.problem.order import as_lists
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced, pytree, static, take, where
from gpso_jax.problem.space import Space
from gpso_jax.run.result import MESSAGES, Reported
from gpso_jax.search.fronts.archive import Archive, Points
from gpso_jax.search.fronts.keeper import ParetoArchive
from gpso_jax.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_ROWS, _SHOWN_COLUMNS = 20, 12
_MESSAGES = {
    Status.NO_FEASIBLE_POINT: (
        "No feasible point was found; .closest is the one that came closest. Search longer, or "
        "check the constraints and the tolerance."
    ),
    Status.EXHAUSTED: "The space is exhausted: every point was tried.",
}


class Point(NamedTuple):
    """One design, its objectives and its largest violation."""

    x: Any
    fun: Any
    violation: Any


class Variable(NamedTuple):
    """Where a table finds one variable."""

    name: str
    leaf: int
    """Its place among the leaves of `x`."""
    discrete: tuple[bool, ...]
    """For each of its entries."""


@pytree
class Front(Reported):
    """Feasible points of which none dominates another, in the order of the first objective.

    Inside `jit` or `vmap` there are always `points` rows, of which `mask` marks those that count.
    The others have NaN for `fun` and `violation`.
    """

    x: Any
    """The points: the structure of the space, with a leading axis on each leaf."""
    fun: Any
    """The objectives, with a row for each point and the user's signs."""
    violation: Any
    """The largest violation of a constraint at each point, which is within the tolerance."""
    mask: Any
    closest: Point | None
    """If no point is feasible, the one that came closest. Inside `jit` it is never None."""
    status: Any
    nfev: Any
    nit: Any
    failures: Any
    names: tuple[str, ...] = static()
    maximize: tuple[bool, ...] = static()
    variables: tuple[Variable, ...] = static()
    ineq: Any = None
    """The inequalities, with a row for each point."""
    eq: Any = None
    """The same for the equalities."""
    info: Any = None
    """A list with the `info` of each point, if the function gave any. Inside `jit`, one `info`
    whose arrays have a row for each point."""
    method_bytes: Any = ()
    """`method`, in a form that can leave a jitted function."""

    @property
    def feasible(self) -> Any:
        """Whether the front has any point."""
        return self.mask.any(-1)

    success = feasible

    @property
    def message(self) -> Any:
        """`status` in words, with what to do next; for a batch, an array of them."""
        return self._message(MESSAGES | _MESSAGES)

    def table(self) -> Table:
        """A row for each point: its objectives, then its variables."""
        return _table(self._columns())

    def to_pandas(self) -> Any:
        """The table as a pandas `DataFrame`."""
        table = self.table().to_pandas()
        return table if len(table) else table.reindex(columns=list(self._columns()))

    def hypervolume(self, reference: Any) -> float:
        """The volume that the front dominates, up to a `reference` with each objective's worst."""
        try:
            import moocore
        except ImportError as error:
            raise ImportError("hypervolume() needs moocore: pip install moocore") from error
        values, corner = self._rows(self.fun), np.asarray(reference, float)
        if corner.shape != (len(self.names),) or not np.isfinite(corner).all():
            raise ValueError(f"reference must be {len(self.names)} finite numbers: {reference!r}.")
        if not len(values):
            return 0.0
        return moocore.hypervolume(values.astype(float), ref=corner, maximise=list(self.maximize))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A scatter of 2 or 3 objectives, or else parallel coordinates. Colours tell the discrete
        choices apart."""
        from gpso_jax.run.front_plot import plot_front  # Here, since it loads `report`.

        values = self._rows(self.fun)
        if not len(values):
            raise ValueError(f"There is no front to plot. {self.message}")
        return plot_front(values, self.names, self._entries(self.x, only_discrete=True), ax)

    def __repr__(self) -> str:
        if not self._is_one():
            parts = ("fun", "mask", "status", "nfev")
            return f"Front({', '.join(f'{name}={getattr(self, name)!r}' for name in parts)})"
        heading, table = self._shown()
        return f"{heading}\n{table!r}" if len(table) else heading

    def _repr_html_(self) -> str | None:
        if not self._is_one():
            return None
        heading, table = self._shown()
        return f"<p>{heading}</p>\n{table.to_html()}"

    def _is_one(self) -> bool:
        is_array = isinstance(self.mask, jax.Array | np.ndarray)
        return is_array and not is_traced(self) and self.mask.ndim == 1

    def _rows(self, array: Any) -> np.ndarray:
        if not self._is_one():
            raise ValueError(
                "This needs one front, outside jit. To take one of a batch, write "
                "jax.tree.map(lambda part: part[0], fronts)."
            )
        return np.asarray(array)[np.asarray(self.mask)]

    def _entries(self, x: Any, only_discrete: bool = False) -> dict[str, np.ndarray]:
        leaves, entries = jax.tree.leaves(x), {}
        for name, leaf, discrete in self.variables:
            array = self._rows(leaves[leaf])
            for index, whole in zip(np.ndindex(array.shape[1:]), discrete, strict=True):
                if whole or not only_discrete:
                    entries[f"{name}{list(index) or ''}"] = array[:, *index]
        return entries

    def _columns(self) -> dict[str, np.ndarray]:
        objectives = dict(zip(self.names, self._rows(self.fun).T, strict=True))
        entries = self._entries(self.x).items()
        return objectives | {f"x.{n}" if n in objectives else n: column for n, column in entries}

    def _shown(self) -> tuple[str, Table]:
        """A heading, and as much of the table as suits a screen."""
        columns, count = self._columns(), int(np.sum(self.mask))
        heading = f"Front of {count} point{'s' * (count != 1)} after {int(self.nfev):,} evaluations"
        if self.failures:
            heading += f", of which {int(self.failures):,} failed"
        heading += f". {self.message}"
        if self.status == Status.NO_FEASIBLE_POINT and self.closest is not None:
            heading += f" Its violation is {self.closest.violation:.3g}."
        if count > _SHOWN_ROWS or (count and len(columns) > _SHOWN_COLUMNS):
            heading += "\nPart of .table():"
        rows = np.linspace(0, count - 1, min(count, _SHOWN_ROWS)).round().astype(int)
        return heading, _table({n: columns[n][rows] for n in list(columns)[:_SHOWN_COLUMNS]})


def _table(columns: dict[str, np.ndarray]) -> Table:
    rows = zip(*columns.values(), strict=True)
    return Table(dict(zip(columns, row, strict=True)) for row in rows)


@partial(jax.jit, static_argnames="points")
def _chosen(keeper: ParetoArchive, points: int) -> tuple[Points, jax.Array]:
    """`points` rows, with the front first or else the closest; and which are of the front.

    Their `costs` are the objectives with the user's signs.
    """
    archive = keeper.archive
    if points < len(archive.rank):
        archive = Archive.of(archive.points, points, rounds=len(archive.rank))
    values = jnp.where(np.array(keeper.maximize)[None], -archive.points.costs, archive.points.costs)
    order = jnp.lexsort((values[:, 0], archive.rank))
    return take((archive.points._replace(costs=values), archive.front), order)


def front_of(
    problem: Problem, run: Run, points: int, status: Any, **fields: Any
) -> tuple[Front, Any]:
    """The result for a run's archive, and its vectors. `fields` are the counts of `Front`."""
    assert problem.objectives is not None
    space, split, (rows, mask) = problem.space, run.counts[0], _chosen(run.keeper, points)
    fields |= {"names": problem.objectives.names, "maximize": problem.objectives.maximize}
    fields["variables"] = _variables(space)
    if is_traced((rows, status)):
        # Bad traced bounds became NaN, which a function need not pass on.
        finite = (rows.score.cost[0] < jnp.inf) & ~jnp.isnan(space.low).any()
        mask &= finite
        status = jnp.where(mask.any(), status, int(Status.NO_FEASIBLE_POINT))
        status = jnp.where(finite, status, int(Status.NO_FINITE_VALUE))
        closest: Any = Point(space.unflatten(rows.vector[0]), rows.costs[0], rows.violation[0])
        values = rows.costs, rows.violation, rows.constraints
        fun, violation, constraints = where(mask, values, tuple(jnp.nan * v for v in values))
        x, vectors = space.unflatten(rows.vector), rows.vector
    else:
        rows, mask = jax.device_get((rows, mask))
        decoded, closest = partial(host_point, space) if problem.host else space.unflatten, None
        if not mask.any():
            finite = rows.score.cost[0] < np.inf
            fun = rows.costs[0] if finite else np.full_like(rows.costs[0], np.nan)
            closest = Point(decoded(rows.vector[0]), fun, rows.violation[0])
            if status != Status.RUNNING:
                status = Status.NO_FEASIBLE_POINT if finite else Status.NO_FINITE_VALUE
        _, fun, _, violation, vectors, constraints = take(rows, mask)
        x, mask, status = decoded(vectors), mask[mask], Status(status)
    fields |= {"ineq": constraints[:, :split], "eq": constraints[:, split:]}
    return Front(x, fun, violation, mask, closest, status, **fields), vectors


def _variables(space: Space) -> tuple[Variable, ...]:
    """The variables in the order that they were written."""
    sizes = [int(np.prod(slot.shape)) for slot in space.slots]
    discrete = np.split(space.integer, np.cumsum(sizes)[:-1])
    written = jax.tree.leaves(as_lists(space.point(range(len(sizes)))))
    # A slot's name is quoted, for messages.
    names = [slot.name if slot.name == "x" else literal_eval(slot.name) for slot in space.slots]
    return tuple(Variable(names[i], i, tuple(discrete[i].tolist())) for i in written)
