"""Runs that stop, or are killed, go on as if nothing had happened.

The files in `fixtures` must stay readable. They hold the run `FROZEN` after 10 of its 30
iterations, and their names begin with their format. `python -m tests.storage.test_checkpoint` adds
those of `KINDS` that are missing.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Real, Status
from tests.cases import ALGORITHMS, evaluated, solve
from tests.simulators import Diverged, fragile

either = pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
FIXTURES = Path(__file__).with_name("fixtures")
FORMAT_1 = FIXTURES / "1_plain.npz"


def distance(v, centre, unit):
    return abs(v["x"] - centre).sum() + abs(v["n"] - 3)


def ceiling(v, centre, unit):
    return v["x"][0] - 0.5


FROZEN = {
    "fun": distance,
    "space": {"x": Real(-5, 5, shape=2), "n": gpso.Integer(0, 9)},
    "ineq": ceiling,
    "args": (1.0, "metre"),
    "algorithm": gpso.GPSO(),
    "key": 0,
    "population": 8,
    "iterations": 30,
}

REPAIRED = gpso.Hybrid(gpso.GPSO(), polish=False, restarts=False, repair=2)
KINDS = {
    "1_default": ({"algorithm": None}, 8 + 4),
    "1_host": ({"algorithm": None, "host": True}, 8 + 4),
    "1_repaired": ({"algorithm": REPAIRED}, 8 * 5),
    "2_default": ({"algorithm": None}, 8 + 4),
    "2_lanes": ({"algorithm": gpso.GPSO(), "lanes": 4}, 8 * 4),
}
"""Each fixture's changes to `FROZEN`, and the evaluations of its step."""


def at(iteration):
    return lambda result: result.nit == iteration


def assert_identical(result, other):
    jax.tree.map(np.testing.assert_array_equal, result, other)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@either
@pytest.mark.parametrize("name", [pytest.param("extra data", marks=pytest.mark.core), "mixed"])
def test_40_30_30_steps_equal_100(precision, name, algorithm, path):
    whole, points = solve(name, algorithm), evaluated()
    parts = []
    for stop in (40, 70, None):
        result = solve(name, algorithm, checkpoint=path, callback=at(stop))
        parts.append(evaluated())
        assert result.nit == (stop or 100)
    assert_identical(result, whole)
    assert_identical(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), points)
    assert_identical(solve(name, algorithm, checkpoint=path), whole)
    assert evaluated() is None and os.listdir(path.parent) == [path.name]


@pytest.mark.slow
def test_a_finished_run_can_be_extended(path):
    for iterations in (40, 70, 100):
        result = solve("mixed", None, checkpoint=path, iterations=iterations)
    assert_identical(result, solve("mixed", None))


@either
@pytest.mark.parametrize("accident", [Diverged, KeyboardInterrupt])
def test_a_host_run_resumes_after_an_accident(algorithm, accident, path):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 150:
            raise accident
        return gpso.Evaluation(abs(x), ineq=[1 - x, -9])

    def run(**options):
        return gpso.minimize(
            simulate, Real(-5, 5), host=True, algorithm=algorithm, key=0, iterations=30, **options
        )

    with pytest.raises(accident):
        run(checkpoint=path)
    resumed = run(checkpoint=path)
    assert len(calls) <= resumed.nfev + 40  # Only the broken step is repeated.
    assert_identical(resumed, run())


def test_failures_are_still_counted_after_resuming(path):
    options = {"host": True, "on_error": "skip", "algorithm": gpso.GPSO(), "key": 0}
    gpso.minimize(fragile, Real(-5, 5), checkpoint=path, callback=at(5), **options)
    resumed = gpso.minimize(fragile, Real(-5, 5), checkpoint=path, **options)
    assert_identical(resumed, gpso.minimize(fragile, Real(-5, 5), **options))


KILLED_WHILE_SAVING = """
import itertools, os, signal, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import gpso_jax as gpso
from tests.storage.test_checkpoint import FROZEN

write, arrays = np.lib.format.write_array, itertools.count()
def write_or_die(*args, **kwargs):
    if os.path.exists(sys.argv[1]) and next(arrays) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    write(*args, **kwargs)
np.lib.format.write_array = write_or_die
gpso.minimize(**FROZEN, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_process_killed_in_the_middle_of_a_save_resumes_to_the_same_result(path):
    command = [sys.executable, "-c", KILLED_WHILE_SAVING, str(path)]
    process = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    assert process.returncode == -signal.SIGKILL, process.stderr
    seen = []
    resumed = gpso.minimize(**FROZEN, checkpoint=path, callback=seen.append)
    assert seen and path.exists()
    assert_identical(resumed, gpso.minimize(**FROZEN))  # So a new process gives the same, too.


@pytest.mark.core
def test_format_1_is_still_read(path):
    shutil.copy(FORMAT_1, path)
    seen = []
    resumed = gpso.minimize(**FROZEN, checkpoint=path, callback=seen.append)
    assert (seen[0].nit, resumed.nit, resumed.nfev) == (11, 30, 248)
    np.testing.assert_allclose(resumed.history, gpso.minimize(**FROZEN).history, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_every_stored_kind_of_run_resumes(name, path):
    changes, cost = KINDS[name]
    stored = dict(np.load(FIXTURES / f"{name}.npz"))
    shutil.copy(FIXTURES / f"{name}.npz", path)
    seen = []
    resumed = gpso.minimize(**FROZEN | changes, checkpoint=path, callback=seen.append)
    assert (seen[0].nit, resumed.nit) == (11, 30) and seen[0].fun <= stored["best.value"]
    assert resumed.nfev == 31 * cost or (changes.get("host") and 11 * cost < resumed.nfev)
    np.testing.assert_array_equal(resumed.history[:10], stored["history"][1:])
    if changes["algorithm"] is None:
        assert resumed.fun == pytest.approx(0.5, abs=0.01)
    else:
        unbroken = gpso.minimize(**FROZEN | changes)
        np.testing.assert_allclose(resumed.history, unbroken.history, rtol=1e-6)


def test_the_file_opens_with_numpy_alone():
    with np.load(FORMAT_1, allow_pickle=False) as file:
        envelope = json.loads(file["header.json"])
        assert (envelope["kind"], envelope["version"]) == ("checkpoint", 1)
        assert envelope["header"]["evaluations"] == 88
        n, *x = file["best.vector"]
        assert file["best.value"] == pytest.approx(distance({"n": n, "x": np.array(x)}, 1, ""))


def assert_refused(path, message, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message) as caught:
        gpso.minimize(**FROZEN | changes, checkpoint=path)
    assert str(path) in str(caught.value) and path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"space": FROZEN["space"] | {"x": Real(-5, 5, shape=3)}}, "problem shape"),
        ({"space": FROZEN["space"] | {"n": Real(0, 9)}}, "problem shape"),
        ({"space": FROZEN["space"] | {"n": gpso.Integer(0, 8)}}, "bounds"),
        ({"ineq": None}, "constraints"),
        ({"ineq": None, "eq": ceiling}, "constraints"),
        ({"args": (2.0, "metre")}, "args"),
        ({"args": (1.0, "foot")}, "args"),
        ({"tolerance": 0.1}, "tolerance"),
        ({"population": 9}, "population"),
        ({"algorithm": gpso.PSO()}, "algorithm"),
        ({"algorithm": None}, "algorithm"),
        ({"algorithm": gpso.GPSO(c1=1.0)}, "hyperparameters"),
    ],
)
def test_a_file_from_another_run_is_refused(changes, message, path):
    shutil.copy(FORMAT_1, path)
    assert_refused(path, f"different .*{message}", **changes)


def test_a_file_of_another_precision_is_refused(float32, path):
    shutil.copy(FORMAT_1, path)
    assert_refused(path, "different precision")


def test_other_labels_are_refused(path):
    options = {"host": True, "algorithm": gpso.GPSO(), "key": 0, "checkpoint": path}
    gpso.minimize(len, gpso.Choice(["a", "bb"]), iterations=1, **options)
    with pytest.raises(ValueError, match="different"):
        gpso.minimize(len, gpso.Choice(["bb", "a"]), **options)


def test_another_key_is_a_warning(path):
    shutil.copy(FORMAT_1, path)
    with pytest.warns(UserWarning, match="another key") as caught:
        assert gpso.minimize(**FROZEN | {"key": 1}, checkpoint=path).status == Status.ITERATIONS
    assert caught[0].filename == __file__


def test_a_damaged_file_is_refused(path):
    whole = FORMAT_1.read_bytes()
    inside = whole.index(np.load(FORMAT_1)["swarm.position"].tobytes())
    flipped = whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]
    for content in (b"", b"my notes", whole[: len(whole) // 2], whole[:-30], flipped):
        path.write_bytes(content)
        assert_refused(path, "damaged|empty|not written by")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda envelope: envelope.update(version=99), "newer"),
        (lambda envelope: envelope.update(kind="sweep"), "holds a sweep"),
        (lambda envelope: envelope["header"].pop("identity"), "parts are missing"),
        (lambda envelope: envelope["arrays"].remove("seed"), "does not fit.*seed"),
    ],
)
def test_a_file_with_other_contents_is_refused(edit, message, path):
    with zipfile.ZipFile(FORMAT_1) as old, zipfile.ZipFile(path, "w") as new:
        envelope = json.loads(old.read("header.json"))
        edit(envelope)
        for name in old.namelist():
            new.writestr(name, json.dumps(envelope) if name == "header.json" else old.read(name))
    assert_refused(path, message)


def test_a_path_that_cannot_be_a_file_is_refused_before_the_run(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "run.npz"):
        with pytest.raises(ValueError, match="file in a folder that exists"):
            gpso.minimize(**FROZEN, checkpoint=path)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (changes, _) in KINDS.items():
        if not (file := FIXTURES / f"{name}.npz").exists():
            gpso.minimize(**FROZEN | changes, checkpoint=file, callback=at(10))
