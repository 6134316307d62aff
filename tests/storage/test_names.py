"""A checkpoint's arrays keep their names, whatever the code calls its fields."""

import re
from typing import NamedTuple

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.run.options import Options
from gpso_jax.run.plan import plan
from gpso_jax.storage import names
from gpso_jax.storage.checkpoint import Checkpoint
from tests.storage.released import CASES, FIXTURES

NOT_OF_THE_RUN = {"header.json", "history", "calls", "later_calls", "trials", "open_trials"}
RETIRED = re.compile(r"state\.(queued|objectives)|.*memory\.gaussian\.evidence\..*")
"""Arrays of format 2 that nothing reads any more. The evidence was always 0 between steps."""
OTHER_METHOD = {"2_patience_host", "2_pareto_host", "2_pareto_traced"}
"""`patience` once chose the solver, and a front's arrays are migrated."""
STORED = sorted({file.stem for file in FIXTURES.glob("*.json")} - OTHER_METHOD)


class Seen(Exception):
    """Carries the names that a run would restore, so that no step has to be compiled."""


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STORED if "killed" not in name])
def test_every_array_of_a_fixture_is_still_read(name, tmp_path, monkeypatch):
    def restore(checkpoint, start, x0):
        raise Seen(set(names.named_arrays(start(x0))))

    monkeypatch.setattr(Checkpoint, "restore", restore)
    (path := tmp_path / "run.npz").write_bytes((FIXTURES / f"{name}.npz").read_bytes())
    with pytest.raises(Seen) as seen:
        CASES[name.partition("_")[2]].run(path)
    with np.load(path) as file:
        stored = {each for each in set(file) - NOT_OF_THE_RUN if not RETIRED.fullmatch(each)}
    assert stored <= seen.value.args[0]


def test_a_renamed_field_keeps_its_stored_name(monkeypatch):
    class Flock(NamedTuple):
        particles: np.ndarray

    problem = gpso.Problem(abs, gpso.Real(0, 1), host=True)
    setup = plan(problem, Options(gpso.PSO()), np.zeros(2, np.uint32)).setup
    run = jax.eval_shape(lambda: setup.begun(problem, (0, 0)))
    assert {"best.vector", "state.swarm.position", "seed"} <= set(names.named_arrays(run))
    monkeypatch.setitem(names.STORED_AS, "Flock", {"particles": "swarm"})
    renamed = type(run)(**vars(run) | {"state": Flock(np.zeros(1))})
    assert "state.swarm" in names.named_arrays(renamed)
