"""Jobs that a worker can import without JAX, and helpers for the tests of workers."""

import ctypes
import os
import subprocess
import threading
import time
from contextlib import suppress

import psutil

PATIENCE = 60
"""The seconds after which a test gives up on what should happen at once."""


class Diverged(Exception):
    """Plain pickle can neither rebuild it nor send its lock."""

    def __init__(self, step, residual):
        super().__init__(f"residual {residual} at step {step}")
        self.step, self.lock = step, threading.Lock()


def diverge():
    raise Diverged(7, 1.5)


def hang(path):
    """Start a program and an orphan, list the processes, and hang in C with the GIL held."""
    program = subprocess.Popen(["sleep", "600"])
    orphan = subprocess.check_output("sleep 600 >/dev/null & echo $!", shell=True, text=True)
    announce(path, os.getpid(), program.pid, int(orphan))
    ctypes.PyDLL(None).system(b"sleep 600")


def announce(path, *pids):
    path.with_suffix(".part").write_text(" ".join(map(str, pids)))
    path.with_suffix(".part").rename(path)


def pid_after(path):
    until(path.exists)
    return os.getpid()


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def assert_all_end(path):
    pids = [int(pid) for pid in path.read_text().split()]
    assert pids
    until(lambda: not any(map(is_alive, pids)))


def drain(workers):
    """The replies of all calls that are under way, by ticket."""
    finished = {}
    while workers.running:
        finished |= workers.wait()
    return finished


def call(workers, job):
    workers.submit("only", job)
    return drain(workers)["only"]
