"""Contenders in one process, each warmed just before its turn, as a user's loop would find them."""

import importlib
import json
import sys

from experiments.speed.work import Work
from experiments.speed.worker import sample


def serve(orders):
    """Each line of input, a seed, asks for one timed run of every contender."""
    answers, sys.stdout, runs = sys.stdout, sys.stderr, []
    for module, work, options in orders:
        contender = importlib.import_module(f"experiments.speed.contenders.{module}")
        runs.append((contender.prepare(Work(*work), **options), Work(*work)))
    for seed in map(int, sys.stdin):
        samples = [[sample(run, work, seed) for _ in range(2)][1] for run, work in runs]
        print(json.dumps(samples), file=answers, flush=True)


if __name__ == "__main__":
    serve(json.loads(sys.argv[1]))
