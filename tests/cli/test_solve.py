"""`gpso solve`. Most tests run it in this process, where its programs compile once."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import gpso_jax as gpso
from gpso_jax.cli import answer, process
from gpso_jax.cli.main import main
from tests.algebraic.nl.nl_files import INF, nl, synthesis
from tests.algebraic.structure import models


@pytest.fixture
def solve(tmp_path, capsys):
    """Gives the exit code, output and error output for the bytes of a model."""

    def solve(data, *options):
        path = tmp_path / "my model.nl"
        path.write_bytes(data)
        return main(["solve", str(path), *options]), *capsys.readouterr()

    return solve


def test_the_answer_by_name(solve, tmp_path):
    (tmp_path / "my model.col").write_text("flow\nbuild\n")
    code, out, err = solve(synthesis(), "--progress", "--max-evaluations", "3000")
    lines = {words[0]: words[1:] for words in map(str.split, out.splitlines()) if words}
    assert code == 0
    assert float(lines["flow"][0]) == pytest.approx(0.5, abs=1e-5)
    assert lines["build"] == ["1"]
    assert "best" in err
    assert "optimal" not in out.lower()


def test_a_seed_repeats_and_evaluations_are_limited(solve):
    options = ("--json", "--seed", "3", "--max-evaluations", "1000")
    first, second = (json.loads(solve(synthesis(), *options)[1]) for _ in range(2))
    assert first | {"seconds": 0} == second | {"seconds": 0}
    assert 0 < first["evaluations"] <= 1000


def test_no_feasible_point_names_the_worst_constraints(solve, tmp_path):
    (tmp_path / "my model.row").write_text("demand\narea\ncost\n")
    # Only a number differs from the model above, so its compiled loop serves again.
    too_demanding = synthesis().replace(b"2 1.25", b"2 5").replace(b"1 1.6\nb", b"1 9\nb")
    code, out, _ = solve(too_demanding, "--json", "--max-evaluations", "3000")
    found = json.loads(out)
    assert (code, found["feasible"], found["status"]) == (1, False, "no_feasible_point")
    x, y = found["x"]
    assert found["worst"] == [{"name": "demand", "violation": pytest.approx(5 - x**2 - y)}]
    code, out, _ = solve(too_demanding, "--max-evaluations", "3000")
    assert "demand" in out and "area" not in out and "infeasible" not in out.lower()


@pytest.mark.slow
def test_an_unbounded_model_with_its_answer_far_away(solve):
    # Maximize z = 7 - (x/1000 - 5)².
    rows = [("o5 o0 o3 v0 n1000 n-5 n2", {1: 1}, 7, 7)]
    data = nl([(-INF, INF)] * 2, rows=rows, gradient={1: 1}, maximize=True)
    found = json.loads(solve(data, "--json", "--max-evaluations", "5000")[1])
    assert found["x"] == pytest.approx([5000, 7], rel=1e-3)
    assert "x0 is unbounded" in found["assumptions"][0]


def one_of_three():
    """Minimize (d − 4)² with d in {1, 3, 7}, as AMPL writes it: binaries, and hints beside them."""
    hints = [("S", 0, 3, "sos"), *(("", v, 1) for v in (1, 2, 3))]
    hints += [("S", 4, 3, "sosref"), ("", 1, 1.0), ("", 2, 3.0), ("", 3, 7.0)]
    rows = [("n0", {0: -1, 1: 1, 2: 3, 3: 7}, 0, 0), ("n0", {1: 1, 2: 1, 3: 1}, 1, 1)]
    kinds = {"nonlinear": "0 1 0", "discrete": "3 0 0 0 0"}
    return nl([(1, 7), *[(0, 1)] * 3], "o77 o1 v0 n4", rows, extra=hints, **kinds)


AWKWARD = {
    "undefined test": (nl([(-5, 5)], "o35 o23 o43 v0 n0 o0 v0 n10 v0"), 1, 1),
    "round": (nl([(0.15, 0.2)], "o57 v0 n1"), 0.15, 0.1),
    "fixed charge": (nl([(0, 5)], "o35 o29 v0 n0 o1 n10 v0 n0"), 0, 0),
    "hints": (one_of_three(), 3, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_from_end_to_end(solve, name):
    data, first, objective = AWKWARD[name]
    code, out, _ = solve(data, "--json")
    found = json.loads(out)
    assert code == 0
    assert (found["x"][0], found["objective"]) == pytest.approx((first, objective), abs=1e-5)


def fake_result(x, **changes):
    result = gpso.Result(np.array(x), 0.0, 0.0, True, gpso.Status.PATIENCE, 40, 1, [], 0)
    return replace(result, **changes)


def test_the_search_is_not_taken_at_its_word(solve, monkeypatch):
    monkeypatch.setattr(answer, "search", lambda *_, **__: fake_result([0.6, 0.95]))
    code, out, _ = solve(synthesis(), "--json")
    found = json.loads(out)
    assert (code, found["feasible"], found["status"]) == (1, False, "no_feasible_point")
    assert found["worst"] == [{"name": "bounds of x1", "violation": pytest.approx(0.05)}]


@pytest.mark.parametrize(("limit", "late"), [("0.01", True), ("1000", False)])
def test_a_failed_search_says_if_its_time_ran_out(solve, monkeypatch, limit, late):
    monkeypatch.setattr(answer, "search", lambda *_, **__: fake_result([0.0, 0.0]))
    code, out, _ = solve(synthesis(), "--time-limit", limit)
    assert (code, "time limit" in out) == (1, late)


def test_json_has_null_for_undefined_values(solve, monkeypatch):
    monkeypatch.setattr(answer, "search", lambda *_, **__: fake_result([-1.0]))
    code, out, _ = solve(nl([(-2, -1)], "o43 v0", [("o39 v0", {}, 0, 1)]), "--json")
    found = json.loads(out, parse_constant=pytest.fail)
    assert (code, found["objective"], found["violation"]) == (1, None, None)


def test_ctrl_c_prints_the_best_point_so_far(solve, monkeypatch):
    def interrupted(*_, **__):
        raise gpso.Interrupted(fake_result([1.5, 0.0]))

    monkeypatch.setattr(answer, "search", interrupted)
    code, out, _ = solve(synthesis(), "--json")
    found = json.loads(out)
    assert (code, found["status"], found["objective"]) == (0, "interrupted", 3)


@pytest.mark.slow
def test_lanes_share_the_limit_on_evaluations(solve):
    code, out, _ = solve(synthesis(), "--json", "--lanes", "3", "--max-evaluations", "3000")
    found = json.loads(out)
    assert code == 0 and 2800 < found["evaluations"] <= 3000
    code, _, err = solve(synthesis(), "--lanes", "1000", "--max-evaluations", "3000")
    assert code == 2 and "1000 lanes" in err


def test_a_model_too_large_for_its_time_is_refused_with_its_size(solve, monkeypatch):
    monkeypatch.setattr(answer, "read_model", pytest.fail)
    header = nl([(0, 1)] * 5, rows=[("n0", {0: 1}, 0, 1)]).replace(b" 5 1 1 ", b" 5 90000 1 ")
    code, out, err = solve(header + b"n0\n" * 15_000_000, "--time-limit", "10")
    assert (code, out) == (2, "") and "5 variables, 90,000 constraints" in err


@pytest.mark.slow
def test_five_thousand_variables(solve, tmp_path):
    models.chain(5000).write(str(tmp_path / "chain.nl"))
    found = json.loads(solve((tmp_path / "chain.nl").read_bytes(), "--json")[1])
    assert found["feasible"] and found["objective"] == pytest.approx(291.80, abs=0.005)


def test_bad_files(solve, tmp_path, capsys):
    code, out, err = solve(synthesis()[:-30], "--json")
    assert (code, out) == (2, "")
    assert "my model.nl, line" in err and "truncated" in err
    for path in (tmp_path / "absent.nl", tmp_path):
        assert main(["solve", str(path)]) == 2
        assert path.name in capsys.readouterr().err


@pytest.mark.parametrize(
    "option",
    ["--seed=-1", "--seed=1.5", "--time-limit=0", "--time-limit=nan", "--max-evaluations=x"],
)
def test_bad_options(solve, capsys, option):
    with pytest.raises(SystemExit, match="2"):
        solve(synthesis(), option)
    assert "must be" in capsys.readouterr().err


def test_a_model_without_a_command_gets_the_command(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["plant.nl"])
    assert "gpso solve plant.nl" in capsys.readouterr().err


WATCHED = """
import sys, time
from gpso_jax.cli import answer, main
search = answer.search
def watched(problem, **options):
    print(options["deadline"] - time.monotonic() + time.time(), file=sys.stderr)
    return search(problem, **options)
answer.search = watched
code = main.main()
print(sorted({"scipy.stats", "matplotlib", "optax"} & set(sys.modules)), file=sys.stderr)
sys.exit(code)
"""


@pytest.mark.slow
def test_as_a_process_of_its_own(tmp_path):
    (tmp_path / "model.nl").write_bytes(synthesis("<"))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    command = [sys.executable, "-c", WATCHED, "solve", "model.nl", "--json", "--time-limit", "100"]
    began = time.time()
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    found = json.loads(done.stdout)
    assert found["x"] == pytest.approx([0.5, 1], abs=1e-5)
    assert found["objective"] == 2 * found["x"][0] + 1
    assert found["feasible"] and found["violation"] <= 1e-6
    assert 0 < found["seconds"] < time.time() - began + 0.1
    deadline, heavy_imports = done.stderr.splitlines()[-2:]
    assert 99 < float(deadline) - began < 110
    assert heavy_imports == "[]"
    assert list((tmp_path / "gpso_jax").glob("*-cache"))


def test_the_clock_starts_with_the_process():
    assert process.start_time(own=True) < time.monotonic() - 0.1
    assert process.start_time(own=False) > time.monotonic() - 0.1


def test_the_cache_drops_its_oldest_entries_and_nothing_else(tmp_path):
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    process.trim_cache(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes"]


@pytest.mark.slow
@pytest.mark.parametrize("floor", [None, 0])
def test_an_answer_on_an_assumed_limit_says_that_the_model_may_be_unbounded(solve, tmp_path, floor):
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(bounds=(floor, None)), pyo.Var()
    model.limit = pyo.Constraint(expr=2 * model.a + 3 * model.b <= 6)
    model.gain = pyo.Objective(expr=model.a + 9 * model.b, sense=pyo.maximize)
    model.write(str(tmp_path / "written.nl"))
    found = json.loads(solve((tmp_path / "written.nl").read_bytes(), "--json")[1])
    assert ("may be unbounded" in found["message"]) == (floor is None)
    assert floor is None or found["objective"] == pytest.approx(18, rel=1e-5)
