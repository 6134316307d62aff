"""Tests run with 64 bits on, unless they ask for `precision` or `float32`."""

import contextlib
import gc
import signal
from pathlib import Path

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)


@contextlib.contextmanager
def _bits(dtype):
    jax.config.update("jax_enable_x64", dtype == np.float64)
    try:
        yield dtype
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def precision(request):
    """Run the test once in each precision; the value is the float type."""
    with _bits(request.param) as dtype:
        yield dtype


@pytest.fixture
def float32():
    with _bits(np.float32) as dtype:
        yield dtype


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C, which a shell's background job would otherwise ignore."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module", autouse=True)
def room_to_compile():
    """Each kernel keeps memory maps, and XLA crashes when Linux's usual 65,530 are used up."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Where a test has a variant for the recommended solver, that compiles for seconds."""
    for item in items:
        variant = item.name.partition("[")[2]
        if "recommended" in variant or "Hybrid" in variant:
            item.add_marker(pytest.mark.slow)


_compiled = []


def _note_compilation(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        _compiled.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


@pytest.fixture
def compilations():
    """A list that gains an entry for each program that XLA compiles during the test."""
    _compiled.clear()
    return _compiled
