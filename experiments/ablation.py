"""What each part of the recommended solver earns: its variants at equal evaluations."""

import argparse
import sys

import jax
import numpy as np

import gpso_jax as gpso
from experiments import coco, trials
from experiments.peers import require
from experiments.tables import show
from gpso_jax.search.combinators import Restarting, Together
from gpso_jax.search.covariance import Covariance
from gpso_jax.search.sharing import Contender, Sharing


class Sampling(gpso.Algorithm):
    """Uniform points in the box: a population that learns nothing."""

    def move(self, swarm, memory, draw):
        return swarm.low[None] + (swarm.high - swarm.low)[None] * draw.precise(), memory


class Without(gpso.Hybrid):
    """The recommended solver with one of its searchers left out."""

    part: str = ""

    def _lane(self, problem, population, counts):
        shared = super()._lane(problem, population, counts)
        if not isinstance(shared, Sharing):
            return shared
        if self.part == "sharing":
            return Together((*shared.parts, Restarting(Covariance(population))))
        if self.part == "covariance":
            return Together(shared.parts)
        parts, terms = list(shared.parts), list(shared.terms)
        if self.part == "population":  # It keeps its seat, but is never owed a turn.
            terms[0] = Contender(0, least=0, patience=1e-9)
        else:
            index = {"descent": 1, "coordinates": 2}[self.part]
            del parts[index], terms[index]
        return Sharing(tuple(parts), shared.filler, tuple(terms))


PARTS = ("covariance", "population", "descent", "coordinates", "sharing")
VARIANTS = {
    "recommended": gpso.Hybrid(),
    **{f"no-{part}": Without(part=part) for part in PARTS},
    "no-polish": gpso.Hybrid(polish=False),
    "no-restarts": gpso.Hybrid(restarts=False),
    "with-repair": gpso.Hybrid(repair=3),
    "gpso-search": gpso.Hybrid(gpso.GPSO()),
    "random-search": gpso.Hybrid(Sampling()),
    "shade-alone": gpso.SHADE(),
    "gpso-alone": gpso.GPSO(),
    "gpso-repair": gpso.Hybrid(gpso.GPSO(), polish=False, restarts=False, repair=3),
}
SETS = ("examples", "cec2020", "shifted", "bbob", "bbob-mixint", "models")


def attempts(problems, variants, arguments):
    """For each problem, by name, the outcomes of each variant."""
    found = {}
    for trial in problems:
        if arguments.problems and trial.name not in arguments.problems:
            continue
        print(f"  {trial.name}", file=sys.stderr)
        found[trial.name] = {
            label: trials.attempt(trial, variant, arguments.runs)
            for label, variant in variants.items()
        }
        jax.clear_caches()  # Hundreds of compiled programs would exhaust the memory maps.
    return found


def report_successes(name, found, variants):
    """Print a table, and give each variant's percentage of solved runs."""

    def cell(outcomes):
        cost = "" if outcomes.cost() is None else f" ({outcomes.cost():,})"
        return f"{outcomes.solved.sum()}/{len(outcomes.solved)}{cost}"

    rows = [{"problem": p} | {v: cell(row[v]) for v in variants} for p, row in found.items()]
    show(name, rows, "Runs solved, and in brackets the median evaluations that they needed.")
    return {v: 100 * np.mean([row[v].solved.mean() for row in found.values()]) for v in variants}


def report_errors(name, found, variants):
    """Print a table, and give each variant's mean rank."""
    from scipy.stats import rankdata

    medians = {p: {v: np.median(row[v].error) for v in variants} for p, row in found.items()}
    show(name, [{"problem": p} | row for p, row in medians.items()], "The median final error.")
    ranks = rankdata([list(row.values()) for row in medians.values()], axis=1)
    return dict(zip(variants, ranks.mean(0), strict=True))


def summarise(name, variants, arguments):
    """Run one set, and give its rows of the summary."""
    if name.startswith("bbob"):
        size = {"instances": arguments.instances, "evaluations": arguments.coco_evaluations}
        reached = {
            label: 100 * coco.shares(coco.with_gpso(variant), name, **size).mean()
            for label, variant in variants.items()
        }
        return [{"set": name, "measure": "targets reached (%)"} | reached]
    if name == "models":
        problems = trials.models(
            arguments.models, arguments.reference, arguments.evaluations, arguments.problems
        )
    else:
        problems = getattr(trials, name)()
    found = attempts(problems, variants, arguments)
    if not found:
        return []
    if name == "shifted":
        return [{"set": name, "measure": "mean rank"} | report_errors(name, found, variants)]
    return [{"set": name, "measure": "runs solved (%)"} | report_successes(name, found, variants)]


def parse():
    parser = argparse.ArgumentParser(prog="python -m experiments.ablation", description=__doc__)
    add = parser.add_argument
    add("--sets", nargs="+", choices=SETS, help="default: all; models only with --models")
    add("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    add("--problems", nargs="+", metavar="NAME", help="only these, such as case3 or RC14")
    add("--runs", type=int, help="default: 50; 25 for cec2020 and 3 for models")
    add("--instances", type=int, default=1, help="of each COCO function (default: 1)")
    add("--coco-evaluations", type=int, default=20_000, metavar="N", help="default: 20,000")
    add("--models", metavar="FOLDER", help="a folder of .nl files")
    add("--reference", metavar="CSV", help="the models' columns `name` and `best_known`")
    add("--evaluations", type=int, default=100_000, help="for each model (default: 100,000)")
    arguments = parser.parse_args()
    arguments.sets = arguments.sets or [s for s in SETS if s != "models" or arguments.models]
    if "models" in arguments.sets and not (arguments.models and arguments.reference):
        parser.error("the models need --models and --reference")
    if arguments.instances < 1 or (arguments.runs is not None and arguments.runs < 1):
        parser.error("--runs and --instances must be at least 1")
    if set(coco.SUITES) & set(arguments.sets):
        require(parser, "cocoex")
    return arguments


def main():
    arguments = parse()
    jax.config.update("jax_enable_x64", True)
    variants, rows = {name: VARIANTS[name] for name in arguments.variants}, []
    for name in arguments.sets:
        print(f"{name}:", file=sys.stderr)
        rows += summarise(name, variants, arguments)
    if not rows:
        sys.exit("No problem of these sets has such a name.")
    show("Summary", rows)


if __name__ == "__main__":
    main()
