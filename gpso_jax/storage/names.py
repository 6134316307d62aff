"""The names under which a checkpoint stores a run's arrays.

An array's name is the path of its field, such as `state.inner.swarm.position`, in the words that
files use. Those words never change. To rename a field in the code, add its old name to
`STORED_AS`. `tests/storage/test_names.py` fails if a name that a fixture holds goes missing.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax

from gpso_jax.engine.run import Run

STORED_AS: dict[str, dict[str, str]] = {
    "Run": {"keeper": ""},
    "BestPoint": {"": "best"},
    "AuditedMean": {"estimate": ""},
    "Shared": {"steps_without_improvement": "barren"},
    "Tactics": {"random_branch_direction": "tossing"},
    "Clearance": {"probe_reach": "room"},
}
"""For a class, the fields whose stored name is not their own. An empty one is left out of paths.
The entry for "" is a name that stands before all fields of the class."""


def named_arrays(run: Run) -> dict[str, Any]:
    """A run's arrays by their stored names. What the user gives anew with each call is left out."""
    return dict(_named(replace(run, x0=None, offered=None), ()))


def with_arrays(run: Run, array: Callable[[str, Any], Any]) -> Run:
    """The run with `array(name, leaf)` in place of each leaf that a checkpoint stores."""
    structure = jax.tree.structure(replace(run, x0=None, offered=None))
    leaves = [array(name, leaf) for name, leaf in named_arrays(run).items()]
    return replace(jax.tree.unflatten(structure, leaves), x0=run.x0)


def _named(node: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    if jax.tree_util.all_leaves([node]):
        yield ".".join(filter(None, path)), node
        return
    stored = STORED_AS.get(type(node).__name__, {})
    for key, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
        field = jax.tree_util.keystr(key, simple=True)
        yield from _named(child, (*path, stored.get("", ""), stored.get(field, field)))
