"""One full run of `gpso paper`, held against the published figures."""

import csv
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from gpso_jax import Sweep, suites
from gpso_jax.cli.main import main

FUNCTIONS = ["f1", "f2", "f3", "f4", "f5", "f6-sum", "f7", "f8"]
OPTIMA = {"case1": 2, "case2*": 2.124468, "case3*": 99.239635, "case4": 32217.42778}


def read(path):
    with open(path, newline="") as file:
        return {(row["problem"], row["algorithm"]): row for row in csv.DictReader(file)}


# One test, so that parallel workers do not each repeat the run.
@pytest.mark.slow
def test_the_whole_experiment(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", "from gpso_jax.cli.main import main; exit(main())", "paper"],
        cwd=tmp_path,
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Running" in done.stderr
    assert "published mean" in done.stdout and "t-test" in done.stdout
    out = tmp_path / "paper-results"
    check_table_1(read(out / "table1.csv"), Sweep.load(out / "table1.npz"))
    check_table_3(read(out / "table3.csv"), Sweep.load(out / "table3.npz"))
    figures, report = list(out.glob("*.png")), (out / "report.md").read_text()
    assert len(figures) == 12
    assert all(f"({figure.name})" in report for figure in figures)


def check_table_1(table, sweep):
    published = {(row["problem"], row["algorithm"]): row["mean"] for row in suites.published(1)}
    assert list(table["f1", "GPSO"])[:6] == ["problem", "algorithm", "min", "max", "mean", "sd"]
    assert published.keys() < table.keys() and len(table) == 45
    assert sweep.history.shape == (9, 5, 50, 100) and (sweep.nfev == 4040).all()
    assert sweep.x[0].shape == (5, 50, 100)

    def ratios(algorithm):
        means = [float(table[name, algorithm]["mean"]) for name in FUNCTIONS]
        return np.divide(means, [published[name[:2], algorithm] for name in FUNCTIONS])

    for algorithm in ("BBPSO", "PSO-T7", "PSO-T8"):
        np.testing.assert_allclose(ratios(algorithm), 1, atol=0.1, err_msg=algorithm)
    assert (abs(np.log(ratios("BBPSO+GJ"))) <= np.log(1.5)).sum() >= 7
    assert float(table["f1", "GPSO"]["mean"]) <= 1e4
    values = (sweep.x[0] ** 2).sum(-1)
    assert float(table["f1", "GPSO"]["sd"]) == pytest.approx(values[4].std(ddof=1))
    assert stats.ttest_ind(values[2], values[4], equal_var=False, alternative="greater")[1] < 1e-6
    assert table["f1", "BBPSO"]["t_test"] == ">"


def check_table_3(table, sweep):
    assert list(table) == [(row["problem"], row["algorithm"]) for row in suites.published(3)]
    assert (sweep.nfev == 8080).all()
    for (problem, algorithm), row in table.items():
        at = sweep.problems.index(problem), sweep.algorithms.index(algorithm)
        solved = sweep.feasible[at] & (abs(sweep.fun[at] - OPTIMA[problem]) <= 1e-4)
        assert (int(row["feasible"]), int(row["solved"])) == (
            sweep.feasible[at].sum(),
            solved.sum(),
        )
        assert solved.sum() >= (45 if algorithm == "GPSO" else 1), (problem, algorithm)


def test_an_unusable_directory_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["paper", "--out", str(tmp_path / "file")]) == 2
    message = capsys.readouterr().err
    assert str(tmp_path / "file") in message and "Compiling" not in message
