"""What the recommended solver achieves with its defaults, derivative-free and in float64."""

import argparse

import jax
import numpy as np

import gpso_jax as gpso
from experiments import trials
from experiments.tables import show, verdict

STOPPING = "A run stops once solved; *evaluations* is the median at that moment."


def successes(problems, runs, share):
    """`share(name)` is the share of runs that must solve a problem."""
    rows = []
    for trial in problems:
        found = trials.attempt(trial, runs=runs)
        count = len(found.solved)
        rows.append(
            {
                "problem": trial.name,
                "runs": count,
                "feasible": np.isfinite(found.error).sum(),
                "solved": found.solved.sum(),
                "evaluations": found.cost(),
                "most evaluations": found.evaluations.max(),
                "target": f"{share(trial.name):.0%}",
                "": verdict(found.solved.sum() / count >= share(trial.name)),
            }
        )
    return rows


def examples(runs):
    note = f"Solved: feasible and within 1e-4 of the optimum, in 20,000 evaluations. {STOPPING}"
    show("The paper's examples", successes(trials.examples(), runs, lambda _: 1), note)


def cec2020(runs):
    rows = successes(trials.cec2020(), runs, lambda name: (20 if name == "RC14" else 24) / 25)
    note = (
        "Solved: inequalities exact, equalities to 1e-4, and within 1e-4 (relative) of the "
        f"optimum, in 100,000 evaluations. {STOPPING}"
    )
    show("CEC 2020, RC08 to RC14", rows, note)


def shifted(runs):
    algorithms = {
        "recommended": None,
        "GPSO(max_velocity=0.1)": gpso.GPSO(max_velocity=0.1),
        "GPSO as printed": gpso.GPSO(),
    }
    problems, rows = trials.shifted(), []
    for trial in problems:
        row = {"problem": trial.name}
        for label, algorithm in algorithms.items():
            errors = trials.attempt(trial, algorithm, runs).error
            low, median, high = np.quantile(errors, [0.25, 0.5, 0.75], method="nearest")
            row[label] = f"{median:.3g} ({low:.3g} to {high:.3g})"
        rows.append(row)
    note = (
        "The final value less the optimum after 4,040 evaluations: median and quartiles of "
        f"{runs or problems[0].runs} runs."
    )
    show("Shifted functions in 100 dimensions", rows, note)


def main():
    sets = {report.__name__: report for report in (examples, cec2020, shifted)}
    parser = argparse.ArgumentParser(prog="python -m experiments.quality", description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=sets, default=list(sets))
    parser.add_argument("--runs", type=int, help="default: 50, or the 25 of CEC 2020")
    arguments = parser.parse_args()
    if arguments.runs is not None and arguments.runs < 1:
        parser.error("--runs must be at least 1")
    jax.config.update("jax_enable_x64", True)
    for name in arguments.sets:
        sets[name](arguments.runs)


if __name__ == "__main__":
    main()
