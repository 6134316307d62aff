"""The AMPL solver protocol, on its own and with Pyomo as the caller."""

import os
import subprocess
import sys

import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.cli import answer
from gpso_jax.cli.main import main
from tests.algebraic.nl.nl_files import synthesis


@pytest.fixture
def stub(tmp_path, monkeypatch):
    monkeypatch.delenv("gpso_options", raising=False)
    (tmp_path / "plant v1.2.nl").write_bytes(synthesis())
    return str(tmp_path / "plant v1.2")


def search_gives(monkeypatch, x, status):
    """Stand in for the search; gives the options that it will have been called with."""
    seen = {}

    def search(problem, **options):
        seen.update(options)
        feasible = status != gpso.Status.NO_FEASIBLE_POINT
        return gpso.Result(np.array(x), 0.0, 0.0, feasible, status, 40, 1, [], 0)

    monkeypatch.setattr(answer, "search", search)
    return seen


@pytest.mark.parametrize(
    ("suffix", "x", "status", "code"),
    [
        ("", [0.5, 1.0], gpso.Status.PATIENCE, 400),
        (".nl", [4 / 3, 0.0], gpso.Status.TIME_LIMIT, 401),
        ("", [0.0, 0.0], gpso.Status.NO_FEASIBLE_POINT, 500),
    ],
)
def test_the_sol_file(stub, monkeypatch, suffix, x, status, code):
    search_gives(monkeypatch, x, status)
    assert main([stub + suffix, "-AMPL"]) == 0
    with open(f"{stub}.sol") as file:
        message, rest = file.read().split("\n\n")
    assert message.startswith("gpso ")
    assert rest == f"Options\n3\n1\n1\n0\n2\n0\n2\n2\n{x[0]!r}\n{x[1]!r}\nobjno 0 {code}\n"


def as_jump_reads(path):
    """The statuses that MathOptInterface gives to a `.sol` file."""
    with open(path) as file:
        text = file.read().lower()
    assert "optimal" not in text
    if "time limit, feasible solution" in text:
        return "TIME_LIMIT", True
    hundreds = int(text.split()[-1]) // 100
    return {1: "LOCALLY_SOLVED", 4: "OTHER_LIMIT", 5: "OTHER_ERROR"}[hundreds], hundreds < 2


@pytest.mark.parametrize(
    ("option", "x", "status", "wanted"),
    [
        ("jump=0", [0.5, 1.0], gpso.Status.TIME_LIMIT, ("TIME_LIMIT", True)),
        ("jump=0", [0.5, 1.0], gpso.Status.PATIENCE, ("OTHER_LIMIT", False)),
        ("jump=1", [0.5, 1.0], gpso.Status.TIME_LIMIT, ("TIME_LIMIT", True)),
        ("jump=true", [0.5, 1.0], gpso.Status.PATIENCE, ("LOCALLY_SOLVED", True)),
        ("jump=1", [0.5, 1.0], gpso.Status.MAX_EVALUATIONS, ("LOCALLY_SOLVED", True)),
        ("jump=1", [0.0, 0.0], gpso.Status.TIME_LIMIT, ("OTHER_ERROR", False)),
    ],
)
def test_jump_can_tell_a_feasible_point(stub, monkeypatch, option, x, status, wanted):
    search_gives(monkeypatch, x, status)
    assert main([f"{stub}.nl", "-AMPL", option]) == 0
    assert as_jump_reads(f"{stub}.sol") == wanted


def test_arguments_override_the_environment(stub, monkeypatch):
    seen = search_gives(monkeypatch, [0.5, 1.0], gpso.Status.PATIENCE)
    monkeypatch.setenv("gpso_options", 'seed=1 max_evaluations 500 time_limit = "9"')
    assert main([stub, "-AMPL", "seed=2"]) == 0
    assert (seen["seed"], seen["max_evaluations"], seen["progress"]) == (2, 500, False)
    assert seen["deadline"] is not None


@pytest.mark.parametrize(
    ("option", "cause"),
    [("tol=1", "unknown option 'tol'"), ("seed", "needs a value"), ("seed=x", "whole number")],
)
def test_bad_options(stub, capsys, option, cause):
    assert main([stub, "-AMPL", option]) == 2
    assert cause in capsys.readouterr().err
    assert not os.path.exists(f"{stub}.sol")


def test_version_and_list_of_options(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["-v"])
    assert capsys.readouterr().out == f"gpso {gpso.__version__}\n"
    assert main(["-="]) == 0
    assert "time_limit" in capsys.readouterr().out


QUESTIONS = """
import contextlib, sys
from gpso_jax.cli.main import main
for sys.argv[1:] in (["-v"], ["-="], ["--help"], ["solve", "--help"]):
    with contextlib.suppress(SystemExit):
        main()
print(sorted({"jax", "numpy"} & set(sys.modules)))
"""


def test_questions_are_answered_without_jax():
    out = subprocess.check_output([sys.executable, "-c", QUESTIONS], text=True)
    assert out.startswith(f"gpso {gpso.__version__}\nseed") and "--time-limit" in out
    assert out.endswith("\n[]\n")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="the stand-in for the script needs a shell")
def test_pyomo_loads_the_answer_and_can_tell_when_there_is_none(tmp_path, monkeypatch):
    pyo = pytest.importorskip("pyomo.environ")
    script = tmp_path / "gpso"
    script.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m gpso_jax "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    solver = pyo.SolverFactory("asl:gpso", executable=str(script))

    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(domain=pyo.Binary)
    m.least = pyo.Param(initialize=1.25, mutable=True)
    m.demand = pyo.Constraint(expr=m.x**2 + m.y >= m.least)
    m.budget = pyo.Constraint(expr=m.x + m.y <= 1.6)
    m.cost = pyo.Objective(expr=2 * m.x + m.y)
    results = solver.solve(m, options={"seed": 1, "time_limit": 100})
    assert (m.x.value, m.y.value) == pytest.approx((0.5, 1), abs=1e-5)
    assert results.solver.id == 400
    assert not pyo.check_optimal_termination(results)

    m.least = 50
    results = solver.solve(m, load_solutions=False, options={"max_evaluations": 2000})
    assert results.solver.status == pyo.SolverStatus.error
    assert "No feasible point was found" in results.solver.message
