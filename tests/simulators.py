"""Functions that worker processes can import."""

import math
import os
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
