"""The package imports its names on first use, and otherwise behaves as if it had them all along."""

import subprocess
import sys
from pathlib import Path

import pytest

import gpso_jax as gpso

FIRST_USE = """
import pickle, sys
import gpso_jax
assert gpso_jax.__version__ and not hasattr(gpso_jax, "__wrapped__")
assert not {"jax", "numpy"} & set(sys.modules)
assert gpso_jax.problem.variables.Real is gpso_jax.Real
assert {"minimize", "read_nl", "suites"} <= set(dir(gpso_jax))
assert type(pickle.loads(pickle.dumps(gpso_jax.GPSO()))) is gpso_jax.GPSO
from gpso_jax import *
assert set(gpso_jax.__all__) <= set(globals()) and callable(solve) and callable(sweep)
"""


def test_names_arrive_on_first_use():
    root = Path(__file__).parents[1]
    process = subprocess.run([sys.executable, "-c", FIRST_USE], cwd=root, capture_output=True)
    assert process.returncode == 0, process.stderr.decode()


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="'gpso_jax' has no attribute 'minimise'"):
        gpso.minimise  # noqa: B018
