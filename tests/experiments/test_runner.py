"""The runner, on a made-up set whose results are known beforehand."""

import numpy as np
import pytest
from scipy import stats

from experiments.__main__ import main
from experiments.runner import check, execution, store
from experiments.runner.model import Run, Score, Selection, Set, median
from experiments.sets import SETS

VALUE = Score("value", lambda run: run["value"], True, 0.01)


class Toy:
    """A run's value is its task plus its seed plus `shift`. The calls are kept in `made`."""

    def __init__(self):
        self.made, self.shift, self.broken = [], 0, None

    def measure(self, task, run):
        self.made.append(run)
        if run.problem == self.broken:
            raise RuntimeError("out of order")
        return {"value": task + run.seed + self.shift}


@pytest.fixture
def toy(monkeypatch, tmp_path):
    toy, tasks = Toy(), {"a-smooth": 10, "a-noise": 20, "=b-smooth": 30}
    chosen = Set(
        "A toy.",
        lambda: tasks,
        toy.measure,
        lambda runs: {"value": median(runs, "value")},
        budget=100,
        seeds=3,
        tiny=Selection(("a-noise",), 1),
        sample=Selection(("smooth",), 3),
        scores=(VALUE,),
        solvers=("gpso", "peer"),
        peers={"peer": "numpy", "absent": "no_such_package"},
    )
    monkeypatch.setitem(SETS, "toy", chosen)
    monkeypatch.setattr(store, "RESULTS", tmp_path)
    monkeypatch.setattr(execution, "_tasks", lambda name, folder: tasks)  # Leaves JAX as it is.
    return toy


def command(line):
    return main(line.split())


def test_a_peer_runs_once_and_our_solver_every_time(toy, capsys):
    command("run toy --problems smooth")
    first, table = len(toy.made), capsys.readouterr().out
    assert first == 2 * 2 * 3 and "| a-smooth | 11 | 11 |" in table and "noise" not in table
    command("run toy --problems smooth")
    assert [run.solver for run in toy.made[first:]] == ["gpso"] * 6
    assert capsys.readouterr().out == table
    stored = store.read(store.RESULTS / "peers" / "toy.csv")
    assert stored[Run("toy", "=b-smooth", "peer", 2, 100)] == {
        "value": 32,
        "version": np.__version__,
    }


@pytest.mark.parametrize("change", ["--budget 50", "--fresh"])
def test_stored_runs_do_not_stand_in_for_others(toy, change):
    command("run toy --solvers peer --seeds 1")
    command(f"run toy --solvers peer --seeds 1 {change}")
    assert len(toy.made) == 6


def test_timed_and_tiny_runs_are_not_stored(toy, tmp_path):
    command("run toy --tiny")
    assert [(run.problem, run.seed) for run in toy.made] == [("a-noise", 0)] * 2
    SETS["toy"] = SETS["toy"]._replace(timed=True)
    command("run toy")
    assert not list(tmp_path.iterdir())


def test_a_file_of_runs_lets_a_benchmark_go_on(toy, tmp_path):
    for seeds in (1, 2):
        command(f"run toy --solvers gpso --problems noise --seeds {seeds} --csv {tmp_path}/a.csv")
    assert [run.seed for run in toy.made] == [0, 1]


def test_what_is_missing_is_skipped_with_a_word(toy, capsys):
    command("run models toy --solvers gpso absent")
    printed = capsys.readouterr().out
    assert "Skipped models, which needs --models" in printed
    assert "Skipped absent, which needs no_such_package" in printed
    assert {run.solver for run in toy.made} == {"gpso"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run toy nothing", "no set 'nothing'"),
        ("run toy --solvers gpsoo", "no solver 'gpsoo'"),
        ("run toy --solvers CMAES:sgima=1", "sgima"),
        ("run toy --problems c", "No problem of toy matches c"),
        ("check scaling", "has no sample"),
    ],
)
def test_a_mistake_is_refused_before_any_run(toy, line, message):
    with pytest.raises(SystemExit, match=message):
        command(line)
    assert not toy.made


@pytest.mark.parametrize(
    ("shift", "verdict", "code"),
    [(0, "identical", 0), (-1, "held", 0), (-3, "FELL", 1), (3, "rose", 0), (np.nan, "FELL", 1)],
)
def test_check_fails_for_a_fall_beyond_the_scatter(toy, capsys, shift, verdict, code):
    assert command("check toy --store --jobs 1") == 0
    toy.shift = shift
    assert command("check toy --jobs 1") == code
    assert f"| {verdict} |" in capsys.readouterr().out


def test_check_does_not_pass_without_a_baseline(toy, capsys):
    assert command("check toy") == 1
    assert "Skipped toy" in capsys.readouterr().out and not toy.made


def test_a_failed_run_fails_the_command_and_leaves_the_baseline(toy):
    command("check toy --store --jobs 1")
    before, toy.broken, toy.shift = store.read(check.baseline_of("toy")), "a-smooth", 1
    assert command("check toy --store --jobs 1") == command("check toy --jobs 1") == 1
    assert store.read(check.baseline_of("toy")) == before
    with pytest.raises(SystemExit, match="failed"):
        command("run toy")


def test_on_one_problem_the_scatter_is_that_of_welchs_test():
    old, new = [5.0, 6.5, 5.5, 7.0], [3.0, 3.2, 2.9, 3.3]
    runs = ([{"problem": "a", "value": value} for value in side] for side in (old, new))
    found = check.compare(VALUE, *runs)
    interval = stats.ttest_ind(new, old, equal_var=False).confidence_interval(1 - 2 * check.LEVEL)
    assert found.allowed == pytest.approx((interval.high - interval.low) / 2)
    assert (found.verdict, found.worst) == ("FELL", ["a"])
