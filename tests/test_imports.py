"""Imports run one way, and importing the package has no side effects."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"table", "plot_style", "version", "backend"},
    {"problem"},
    {"algorithms", "suites", "algebraic"},
    {"engine"},
    {"search", "storage"},
    {"host"},
    {"run"},
    {"study"},
    {"report", "testing"},
    {"public"},
    {"gpso_jax"},
    {"cli"},
    {"__main__"},
]
"""A part may import from the layers before its own."""
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imported_parts(path):
    """The parts of the package that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, part, *_ in (f"{name}.".split(".") for name in names):
            if package == "gpso_jax":
                yield part if part in LEVEL else "gpso_jax"


def test_imports_run_one_way():
    for path in ROOT.glob("gpso_jax/**/*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if part != "__init__":
            others = set(imported_parts(path)) - {part}
            assert all(LEVEL[other] < LEVEL[part] for other in others), path


QUIET_IMPORT = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
from gpso_jax import minimize
assert before == ({name: jax.config.values[name] for name in before[0]}, dict(os.environ))
assert not {"matplotlib", "tqdm", "pandas", "scipy.stats", "pyomo", "dask"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # An error if a back end has started.
"""


@pytest.mark.core
def test_importing_changes_nothing_and_loads_nothing_heavy():
    process = subprocess.run([sys.executable, "-c", QUIET_IMPORT], cwd=ROOT, capture_output=True)
    assert (process.returncode, process.stdout) == (0, b""), process.stderr.decode()
