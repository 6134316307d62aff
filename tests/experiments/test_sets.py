"""A tiny case of every set and command. These need the benchmarks' packages: see `.ci/run`."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.runner import check, store
from experiments.sets import SETS
from tests.algebraic.nl.nl_files import synthesis

pytestmark = pytest.mark.benchmarks

QUICK_PEERS = {"bbob10": ["cma", "scipy", "pymoo"], "costly-a": ["cobyqa"], "fronts": ["pymoo"]}
VARIANTS = {
    "bbob10": ["no-descent"],
    "fronts": ["unpolished"],
    "moves": ["no-Near"],
    "tactics": ["no-kick"],
}
PLAIN = {"mixint10", "bbob40", "gtop", "shifted", "scaling"}
"""These share their code with another set, so a plain algorithm spares the compilation."""
SOLVABLE = {"examples", "cec2020", "models", "minlplib", "moves", "tactics"}


def experiments(*words):
    command = [sys.executable, "-m", "experiments", *map(str, words)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def models(tmp_path):
    """A folder with one model, whose optimum is 2."""
    (tmp_path / "synthesis.nl").write_bytes(synthesis())
    (tmp_path / "reference.csv").write_text("name,sense,best_known\nsynthesis,min,2\n")
    (tmp_path / "points.json").write_text(json.dumps({"synthesis": {"x": [1, 1], "objective": 3}}))
    return tmp_path


@pytest.mark.parametrize("name", SETS)
def test_a_tiny_case_of_a_set_runs(name, models):
    ours = "SHADE" if name in PLAIN else SETS[name].solvers[0]
    solvers = [ours, *VARIANTS.get(name, ()), *QUICK_PEERS.get(name, ())]
    file = models / "runs.csv"
    options = "--tiny", "--models", models, "--csv", file, "--solvers", *solvers
    assert f"## {name}\n" in experiments("run", name, *options)
    runs = [run._asdict() | measures for run, measures in store.read(file).items()]
    assert sorted(run["solver"] for run in runs) == sorted(solvers)
    for score in SETS[name].scores:
        assert all(abs(score.of(run)) < 1e6 for run in runs), score.name
    assert name not in SOLVABLE or all(run["solved"] for run in runs)


def test_check_runs_in_two_processes():
    assert "| unimodal |" in experiments("check", "unimodal")


@pytest.mark.parametrize("name", [name for name in SETS if SETS[name].sample])
def test_a_sampled_set_has_a_baseline_of_several_seeds(name):
    with check.baseline_of(name).open(newline="") as file:
        assert len({row["seed"] for row in csv.DictReader(file)}) == SETS[name].sample.seeds > 1


def test_the_timed_comparison_runs():
    words = "speed --tiny --repeats 1 --workloads runs --peers"
    assert "| 10 × runs |" in experiments(*words.split())
