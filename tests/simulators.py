"""Functions that worker processes can import."""

import math
import os
import time
from pathlib import Path


class Diverged(Exception):
    """The user's own exception."""


def fragile(x):
    if x < 0:
        raise Diverged(f"no solution at {x}")
    return math.hypot(x - 1, 1)


def logged(x, folder):
    with open(Path(folder, str(os.getpid())), "a") as log:
        log.write(f"{x}\n")
    return fragile(x)


def fatal(x):
    os._exit(1)


def slow(x, path):
    with open(path, "a") as log:
        log.write(f"{x!r}\n")
    time.sleep(0.05)
    return math.hypot(x - 1, 1)


def hanging(x, path):
    if x < 0:
        path.write_text(str(os.getpid()))
        sum(range(10**15))  # A loop in C, which looks for no signal.
    return x


def two_costs(x):
    if x[1] > 0.9:
        time.sleep(60)
    return [x[0], 1 - x[0] + x[1]]
