"""Checkpoints that releases wrote still open, with all that they held, and go on.

`released.py` has the runs, and says how their fixtures are made.
"""

import json
import shutil

import jax
import numpy as np
import pytest

from tests.storage.released import CALLS, CASES, FIXTURES, report

pytestmark = pytest.mark.filterwarnings("error:Checkpoint", "ignore:A call failed")

QUICK = {"2_cmaes_traced", "2_cmaes_host"}
STORED = sorted(file.stem for file in FIXTURES.glob("*.json"))
KILLED = [name for name in STORED if name.endswith("_killed")]
FINISHED = [name for name in STORED if name not in KILLED]


def each_of(names):
    def marks(name):
        if name not in QUICK:
            yield pytest.mark.slow

    return pytest.mark.parametrize("name", [pytest.param(n, marks=[*marks(n)]) for n in names])


def resume(name, folder, extended=False):
    """The reports of the release's run and of this version's, resumed from a copy of its files."""
    for file in FIXTURES.glob(f"{name}.npz*"):
        shutil.copy(file, folder)
    result = case_of(name).run(folder / f"{name}.npz", extended)
    return json.loads((FIXTURES / f"{name}.json").read_text()), report(result)


def case_of(name):
    return CASES[name.partition("_")[2]]


def assert_same(found, expected, what):
    """Equal, but for the last bits of a number that is computed from the stored ones."""
    assert jax.tree.structure(found) == jax.tree.structure(expected), what
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if isinstance(old, float):
            old = pytest.approx(old, rel=1e-12, abs=1e-15, nan_ok=True)
        assert new == old, what


def assert_log_begins_with(log, rows, ignored=()):
    """A later version may add columns."""
    assert len(log) >= len(rows)
    for found, row in zip(log, rows, strict=False):
        expected = {column: value for column, value in row.items() if column not in ignored}
        assert_same({column: found[column] for column in expected}, expected, row["call"])


def test_every_kind_of_run_has_a_fixture():
    assert {name.partition("_")[2] for name in STORED} == set(CASES)


@each_of(FINISHED)
def test_a_finished_run_comes_back_without_a_call(name, tmp_path):
    old, new = resume(name, tmp_path)
    assert not CALLS
    for field in old.keys() - {"calls", "log"}:
        assert_same(new[field], old[field], field)
    if old.get("log"):
        assert len(new["log"]) == len(old["calls"])
        assert_log_begins_with(new["log"], old["log"])


@each_of(FINISHED)
def test_a_finished_run_goes_on_under_a_higher_limit(name, tmp_path):
    old, new = resume(name, tmp_path, extended=True)
    case = case_of(name)
    assert new["nit"] > old["nit"] and new["nfev"] > old["nfev"]
    assert new["nit" if case.limit == "iterations" else "nfev"] <= case.higher
    assert new["failures"] >= old["failures"] and new["feasible"] >= old["feasible"]
    if old["calls"]:
        assert new["nfev"] == old["nfev"] + len(CALLS)
        assert not set(CALLS) & set(old["calls"])
    if old.get("log"):
        assert len(new["log"]) == new["nfev"]
        assert_log_begins_with(new["log"], old["log"])
    if "pareto" in name:
        # A full front is thinned, so only its ends are sure to be matched.
        assert (np.min(new["fun"], axis=0) <= np.min(old["fun"], axis=0)).all()
        return
    assert len(new["history"]) == new["nit"]
    assert_same(new["history"][: old["nit"]], old["history"], "history")
    if "stochastic" in name:
        # An estimate may rise with more samples, so the true mean is compared, within the noise.
        before, after = (((np.array(run["x"]) - 1) ** 2).sum() for run in (old, new))
        assert after <= before + 3 * old["error"]
    else:
        assert new["fun"] >= old["fun"] if "plant" in name else new["fun"] <= old["fun"]


@each_of(KILLED)
@pytest.mark.parametrize("extended", [False, True], ids=["same limit", "higher limit"])
def test_a_killed_run_repeats_no_finished_call(name, extended, tmp_path):
    unbroken, new = resume(name, tmp_path, extended)
    case, finished = case_of(name), unbroken["log"][: len(unbroken["calls"])]
    assert CALLS and not set(CALLS) & set(unbroken["calls"])
    assert new["nfev"] == len(new["log"]) == case.killed_after + len(CALLS)
    assert new["nit"] == (case.higher if extended else case.first)
    assert_log_begins_with(new["log"], finished, ignored=["seconds"])
    assert new["failures"] == sum(row["failure"] is not None for row in new["log"])
    assert new["fun"] >= max(row["fun"] for row in finished if row["feasible"])
    assert_same(new["history"][:1], unbroken["history"][:1], "history")
