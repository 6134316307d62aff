"""Printing results as Markdown."""

from gpso_jax.report import Table


def show(title, rows, note=""):
    """Print a heading, a note and a table, at once, so that a long run can be followed."""
    parts = [f"## {title}", note, Table(rows, digits=4).to_markdown()]
    print("\n\n".join(filter(None, parts)), end="\n\n", flush=True)


def grouped(runs, key):
    """Lists of the runs by `key(run)`, in the order in which the keys first occur."""
    groups = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def summary(chosen, runs):
    """A set's table. With only one figure for each group, the solvers stand side by side."""
    groups = grouped(runs, lambda run: chosen.group(run["problem"]))
    if chosen.total and len(groups) > 1:
        groups["all"] = runs
    rows = []
    for group, members in groups.items():
        by_solver = grouped(members, lambda run: run["solver"])
        cells = {solver: chosen.columns(own) for solver, own in by_solver.items()}
        first = next(iter(cells.values()))
        if len(first) == 1 and not chosen.ratios:
            (name,) = first
            rows.append({"problems": group} | {s: own[name] for s, own in cells.items()})
            continue
        for solver, own in cells.items():
            ratios = {f"{name} ÷ first": _ratio(own[name], first[name]) for name in chosen.ratios}
            rows.append({"problems": group, "solver": solver} | own | ratios)
    return rows


def _ratio(top, bottom):
    return top / bottom if top and bottom else None
