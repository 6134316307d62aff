"""Imports run one way, and importing the package has no side effects."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LEAVES = {"table", "version"}
ENGINE = {"backend", "problem", "algorithms", "refine", "engine", "storage", "drivers", "study"}
MAY_IMPORT = {
    "table": set(),
    "version": set(),
    "backend": set(),
    "problem": {"backend"},
    "algorithms": {"problem"},
    "refine": {"problem"},
    "suites": {"problem"},
    "ampl": {"problem"},
    "engine": ENGINE,
    "storage": ENGINE,
    "drivers": ENGINE,
    "study": ENGINE,
    "testing": ENGINE,
    "report": ENGINE | {"suites"},
    "cli": ENGINE | {"suites", "report", "ampl", "gpso_jax"},
    "__main__": {"cli"},
}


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
                yield part if part in MAY_IMPORT else "gpso_jax"


def test_imports_run_one_way():
    for path in ROOT.glob("gpso_jax/**/*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if part not in ("__init__", "public"):
            assert set(imported_parts(path)) <= MAY_IMPORT[part] | LEAVES | {part}, path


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
