"""Printing results as Markdown."""

from gpso_jax.report import Table


def show(title, rows, note=""):
    """Print a heading, a note and a table, at once, so that a long run can be followed."""
    parts = [f"## {title}", note, Table(rows, digits=3).to_markdown()]
    print("\n\n".join(filter(None, parts)), end="\n\n", flush=True)


def verdict(met):
    return "met" if met else "missed"
