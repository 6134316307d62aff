"""What each move of the search by structure earns on MINLPLib's models.

    python -m experiments.structure FOLDER --variants all no-Near no-Flip --work 5

FOLDER holds `.nl` files and `reference.csv`, as for `minlplib.py`. The search runs without the
lanes, and to a limit on its own measure of work, so the counts hold on a slower machine too.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from experiments import trials
from experiments.tables import show
from gpso_jax.algebraic.structure.rounds import Rounds
from gpso_jax.algebraic.structure.search import AT_ONCE, Search

MOVES = ("Outer", "Vertex", "Near", "Tangent", "Pump", "Dive", "Flip", "Shake")
VARIANTS = ("all", *(f"no-{move}" for move in MOVES))


def attempt(trial, variant, seed, limit):
    """The work that it took to solve a model, infinite if it did not; and the relative gap."""
    explorer = Rounds.of(trial.problem.algebra, [0, seed]).explorer
    best, gap = trial.optimum * (-1 if trial.problem.maximize else 1), np.inf
    with ThreadPoolExecutor(AT_ONCE) as executor, np.errstate(all="ignore"):
        search = Search(explorer, executor)
        search.moves = [move for move in search.moves if variant != f"no-{type(move).__name__}"]
        while explorer.effort.work < limit and gap > 1e-4 and not search.resting:
            if not (search.pending or any(move.ready for move in search.moves)):
                break
            search.turn()
            if explorer.best is not None and explorer.best.feasible:
                gap = (explorer.best.cost - best) / max(1, abs(best))
        explorer.effort.deadline = 0
    wins = " ".join(f"{type(m).__name__} {m.wins}/{m.calls}" for m in search.moves if m.calls)
    work = explorer.effort.work
    print(
        f"{trial.name} {variant} {seed}: gap {gap:.1e}, work {work / 1e6:.1f};",
        wins,
        file=sys.stderr,
    )
    return work if gap <= 1e-4 else np.inf, gap


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.structure",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("folder", type=Path)
    add("--models", nargs="+", help="default: all")
    add("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    add("--seeds", type=int, default=1, help="default: 1")
    add("--work", type=float, default=14, help="in seconds of a typical core (default: 14)")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    folder, limit, rows = arguments.folder, 1e6 * arguments.work, []
    models = list(trials.models(folder, folder / "reference.csv", 0, arguments.models))
    for variant in arguments.variants:
        runs = [(trial, seed) for trial in models for seed in range(arguments.seeds)]
        work, gaps = np.array([attempt(trial, variant, seed, limit) for trial, seed in runs]).T
        rows.append(
            {
                "variant": variant,
                "solved": f"{np.isfinite(work).sum()} of {len(runs)}",
                "feasible": np.isfinite(gaps).sum(),
                "mean work": np.minimum(work, limit).mean() / 1e6,
                "mean gap (%), at most 100": 100 * gaps.clip(0, 1).mean(),
            }
        )
    show("Moves", rows, "A run that does not solve its model counts with all the work allowed.")


if __name__ == "__main__":
    main()
