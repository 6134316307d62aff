"""Where the work runs does not change a bit of its result."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gpso_jax as gpso

pytestmark = pytest.mark.slow


def launch(folder, *argument_lists):
    """Run `on_devices.py` once for each list of arguments, all at once, and give their findings."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("JAX_", "XLA_")) and not name.lower().endswith("_proxy")
    } | {"JAX_PLATFORMS": "cpu"}
    script, started = Path(__file__).with_name("on_devices.py"), []
    with contextlib.ExitStack() as stack:
        for index, arguments in enumerate(argument_lists):
            output, log = folder / f"{index}.pickle", folder / f"{index}.log"
            process = subprocess.Popen(
                [sys.executable, script, output, *map(str, arguments)],
                env=environment,
                stderr=stack.enter_context(log.open("w")),
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            started.append((process, output, log))
        for process, _, log in started:
            assert process.wait(timeout=600) == 0, log.read_text()
    return [pickle.loads(output.read_bytes()) for _, output, _ in started]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return launch(tmp_path_factory.mktemp("local"), [])[0]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return launch(tmp_path_factory.mktemp("cluster"), [port, 0], [port, 1])


def assert_identical(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name, strict=True)


def test_the_runs_differ_so_that_a_mix_up_would_show(local):
    fun = local["sweep", "1 device"]["fun"]
    assert fun.shape == (1, 2, 10)
    assert len(np.unique(fun)) == 20


@pytest.mark.parametrize("way", ["4 devices", "chunks", "jit"])
def test_a_sweep_equals_that_on_one_device(local, way):
    assert_identical(local["sweep", way], local["sweep", "1 device"])


@pytest.mark.parametrize(("population", "batch_sizes"), [(10, {1, 2}), (3, {1})])
def test_a_sharded_swarm_evaluates_each_point_once(local, population, batch_sizes):
    found, batches = local["solve", population, "4 devices"], local["batches", population]
    assert_identical(found, local["solve", population, "1 device"])
    assert sum(batches) == found["nfev"] == population * 16
    assert set(batches) == batch_sizes


@pytest.mark.parametrize("way", ["4 devices", "resumed", "3 devices"])
def test_lanes_give_what_they_do_on_one_device(local, way):
    assert_identical(local["lanes", way], local["lanes", "1 device"])


def test_a_front_equals_that_on_one_device(local):
    assert_identical(local["front", "4 devices"], local["front", "1 device"])


def test_a_device_has_whole_lanes_and_sends_only_their_bests(local):
    assert local["lanes", "batches"] == [2 * 6] * (4 * 16)
    # Each lane's position and score, and each device's point with its five numbers.
    assert sorted(shape.split("{")[0] for shape in local["lanes", "exchanged"]) == [
        "f64[4,9]",
        "f64[8,6]",
    ]
    assert local["compilations", "resumed lanes"] == 0
    assert local["lanes", "recommended"]["fun"] == pytest.approx(0.16 + 1 / 3, abs=1e-4)


def test_two_processes_share_lanes_and_their_checkpoint(local, cluster):
    for process in cluster:
        assert_identical(process["lanes"], local["lanes", "1 device"])


def test_a_new_key_compiles_nothing(local):
    assert local["compilations", "first sweep"] > 0
    assert local["compilations", "second sweep"] == local["compilations", "second solve"] == 0


def test_each_of_two_processes_gets_the_whole_sweep(local, cluster):
    for process in cluster:
        assert process["devices"] == (2, 4)
        assert_identical(process["sweep"], local["sweep", "1 device"])


def test_two_processes_share_the_evaluations_of_one_swarm(local, cluster):
    for process in cluster:
        assert_identical(process["solve"], local["solve", 10, "1 device"])
    assert [process["evaluated"] for process in cluster] == [6 * 16, 4 * 16]


def test_a_time_limit_stops_both_processes_together(cluster):
    assert [process["timed"]["nfev"] for process in cluster] == [10, 10]


@pytest.mark.parametrize("devices", [[], 2, "cpu", [0]])
def test_devices_must_be_a_list_of_devices(devices):
    problem = gpso.Problem(abs, gpso.Real(-1, 1))
    for driver in (gpso.solve, gpso.sweep):
        with pytest.raises(TypeError, match="devices must be a list"):
            driver(problem, gpso.GPSO(), key=0, devices=devices)


def test_a_device_cannot_be_listed_twice():
    with pytest.raises(ValueError, match="more than once"):
        gpso.solve(gpso.Problem(abs, gpso.Real(-1, 1)), key=0, devices=jax.devices()[:1] * 2)
