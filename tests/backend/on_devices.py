"""The programs of `test_devices.py`. The number of devices is fixed when a process starts.

Usage: `on_devices.py OUTPUT` on four devices, or `on_devices.py OUTPUT PORT RANK` on two processes.
"""

import functools
import pickle
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib._jax
from jax.experimental import multihost_utils

import gpso_jax as gpso

LOOPBACK = "127.0.0.1"
SPACE = {"x": gpso.Real(-2, 3, shape=(3,)), "n": gpso.Integer(0, 6)}
compilations, batches = [], []


def model(v):
    x, n = v["x"], v["n"].astype(float)
    return gpso.Evaluation(jnp.sum((x - 1) ** 2, -1) + (n - 2.4) ** 2, ineq=x.sum(-1) + n - 4)


def watched_model(v):
    jax.debug.callback(lambda rows: batches.append(len(rows)), v["x"])
    return model(v)


def sweep(key=3, **options):
    algorithms = [gpso.GPSO(), gpso.BBPSO()]
    sizes = {"runs": 10, "population": 8, "iterations": 15}
    found = gpso.sweep(gpso.Problem(model, SPACE), algorithms, key=key, **sizes, **options)
    names = ("fun", "violation", "feasible", "history", "nfev")
    return {name: getattr(found, name) for name in names} | found.x[0]


def solve(fun, algorithm, population, key=3, **options):
    problem = gpso.Problem(fun, SPACE, vectorized=True)
    batches.clear()
    found = gpso.solve(problem, algorithm, key=key, population=population, iterations=15, **options)
    jax.effects_barrier()
    return {"fun": found.fun, "history": found.history, "nfev": found.nfev} | found.x


def in_lanes(algorithm, **options):
    return solve(watched_model, algorithm, 6, lanes=8, **options)


def resumed_lanes(path):
    options = {"devices": jax.devices(), "checkpoint": path}
    in_lanes(gpso.DE(), callback=lambda result: result.nit == 7, **options)
    if jax.process_count() > 1:  # The first process has written the file before any reads it.
        multihost_utils.sync_global_devices("saved")
    return in_lanes(gpso.DE(), **options)


def front(**options):
    def objectives(v):
        value, ineq, _ = model(v)
        return gpso.Evaluation([value, v["x"][0]], ineq)

    sizes = {"population": 10, "points": 10, "max_evaluations": 90}
    found = gpso.pareto(objectives, SPACE, key=3, **sizes, **options)
    return {"fun": found.fun, "nfev": found.nfev} | found.x


def exchanged():
    """The shapes that devices send to each other in a run of 8 lanes."""
    options = {"population": 6, "lanes": 8, "iterations": 3, "devices": jax.devices()}
    run = jax.jit(lambda key: gpso.solve(gpso.Problem(model, SPACE), gpso.DE(), key=key, **options))
    text = run.lower(0).compile().as_text()
    return re.findall(r"= (.*?) (?:all-\w+|collective-permute|reduce-scatter)(?:-start)?\(", text)


def compilations_of(call):
    before = len(compilations)
    call()
    return len(compilations) - before


def on_four_devices(path):
    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    jax.config.update("jax_num_cpu_devices", 4)
    jax.monitoring.register_event_duration_secs_listener(note)
    devices, found = jax.devices(), {}
    found["sweep", "1 device"] = sweep(devices=devices[:1])
    found["compilations", "first sweep"] = compilations_of(sweep)
    found["compilations", "second sweep"] = compilations_of(lambda: sweep(key=4))
    found["sweep", "4 devices"] = sweep()
    found["sweep", "chunks"] = sweep(devices=devices[:2], chunk=2)
    found["sweep", "jit"] = jax.jit(sweep)(jax.random.key(3))

    # More points than devices, and fewer.
    for algorithm, population in ((gpso.GPSO(), 10), (gpso.PSO(), 3)):
        found["solve", population, "1 device"] = solve(model, algorithm, population)
        sharded = functools.partial(solve, watched_model, algorithm, population, devices=devices)
        found["solve", population, "4 devices"] = sharded()
        found["batches", population] = list(batches)
    found["compilations", "second solve"] = compilations_of(lambda: sharded(key=4))

    found["lanes", "1 device"] = in_lanes(gpso.DE())
    found["lanes", "4 devices"] = in_lanes(gpso.DE(), devices=devices)
    found["lanes", "batches"] = list(batches)
    found["compilations", "resumed lanes"] = compilations_of(lambda: resumed_lanes(path))
    found["lanes", "resumed"] = resumed_lanes(path)
    found["lanes", "3 devices"] = in_lanes(gpso.DE(), devices=devices[:3])
    found["lanes", "recommended"] = in_lanes(None, devices=devices)
    found["front", "1 device"], found["front", "4 devices"] = front(), front(devices=devices)
    found["lanes", "exchanged"] = exchanged()
    return found


def on_two_processes(path, port, rank):
    # JAX has no option for the address of its CPU collectives, which would be the host name's.
    jaxlib._jax.make_gloo_tcp_collectives = functools.partial(
        jaxlib._jax.make_gloo_tcp_collectives, hostname=LOOPBACK
    )
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    found = {
        "devices": (jax.local_device_count(), jax.device_count()),
        "sweep": sweep(),
        "solve": solve(watched_model, gpso.GPSO(), 10, devices=jax.devices()),
        "evaluated": sum(batches),
    }
    found["lanes"] = resumed_lanes(path)
    # Only the first process's time is up. If it stopped alone, the other would wait for ever.
    limit = 1000 * int(rank)
    found["timed"] = solve(watched_model, gpso.GPSO(), 10, devices=jax.devices(), time_limit=limit)
    jax.distributed.shutdown()
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    output, *cluster = sys.argv[1:]
    path = Path(output).with_name("run.npz")
    found = on_two_processes(path, *cluster) if cluster else on_four_devices(path)
    Path(output).write_bytes(pickle.dumps(jax.device_get(found)))
