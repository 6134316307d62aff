"""The evidence for docs/reproduction.md: what the paper's results depend on.

Prints Markdown tables. The settings are the paper's, and the seed is that of `gpso paper`.
"""

import os
from dataclasses import replace

import jax

import gpso_jax as gpso
from experiments.runner.arguments import positive
from gpso_jax import report, suites

FUNCTIONS = [name for name in suites.FUNCTIONS if name != "f6"]
BASELINES = [gpso.PSOT7(), gpso.PSOT8(), gpso.BBPSO(), gpso.BBPSOGJ()]
LIMITED = "GPSO, limited"
SLIP = "GPSO, inertia on the position"


class InertiaOnPosition(gpso.GPSO):
    """GPSO with a slip: x ← ω·x + c1·r1·(p − x) + c2·r2·(g − x), and no velocity."""

    def move(self, swarm, memory, draw):
        (r1, r2), x = draw.pair(), swarm.position
        pull = self.c1 * r1 * (swarm.personal_best - x) + self.c2 * r2 * (swarm.leader - x)
        x = self.mutate(swarm, self.inertia_at(swarm) * x + pull, draw)
        return self.perturb(swarm, x, draw), memory


class Still(gpso.Algorithm):
    """Stays at the starting points."""

    def move(self, swarm, memory, draw):
        return swarm.position, memory


def ablations(full):
    """GPSO with each of its three operators removed. 0.5 is the cosine's mean."""
    return {
        "constant inertia 0.5": replace(full, inertia=0.5),
        "no mutation": replace(full, min_mutation_rate=0.0, max_mutation_rate=0.0),
        "no perturbation": replace(full, perturbation_rate=0.0),
    }


def variants():
    limited = gpso.GPSO(max_velocity=0.1)
    return {
        "Best starting point": Still(),
        "GPSO, as printed": gpso.GPSO(),
        SLIP: InertiaOnPosition(),
        **{rule.label: rule for rule in BASELINES},
        **{f"{rule.label}, limited": replace(rule, max_velocity=0.1) for rule in BASELINES},
        LIMITED: limited,
        **{f"{LIMITED}, {name}": rule for name, rule in ablations(limited).items()},
    }


def means(sweep, suffix):
    """Mean values by algorithm and function, marked where they differ from the limited GPSO's."""
    marks = {"better": " (b)", "worse": " (w)"}
    verdicts = {(row["problem"], row["algorithm"]): row for row in report.compare(sweep, LIMITED)}
    rows = {label: {"algorithm": label} for label in sweep.algorithms}
    for row in sweep.summary():
        problem, label = row["problem"], row["algorithm"]
        if problem.endswith("-shifted") == bool(suffix):
            mark = marks.get(verdicts.get((problem, label), {}).get("verdict"), "")
            rows[label][problem.removesuffix(suffix)] = short(row["mean"]) + mark
    return report.Table(rows.values())


def short(value):
    return f"{value:.3g}".replace("e+0", "e").replace("e+", "e")


def ratios(sweep):
    """Measured means over published ones, for the algorithms of `gpso paper`."""
    measured = {(row["problem"][:2], row["algorithm"]): row for row in centred(sweep)}
    rows = {}
    for paper in suites.published(1):
        label = LIMITED if paper["algorithm"] == "GPSO" else paper["algorithm"]
        row = measured[paper["problem"], label]
        rows.setdefault(label, {"algorithm": label})[row["problem"]] = row["mean"] / paper["mean"]
    return report.Table(rows.values(), digits=3)


def centred(sweep):
    return [row for row in sweep.summary() if row["problem"] in FUNCTIONS]


def signature(sweep):
    """The range of the slip's runs beside that of the published GPSO's."""
    published = {row["problem"]: row for row in suites.published(1) if row["algorithm"] == "GPSO"}
    slip = {row["problem"]: row for row in centred(sweep) if row["algorithm"] == SLIP}
    return report.Table(
        {
            "function": name,
            "published min": short(published[name[:2]]["min"]),
            "slip min": short(slip[name]["best"]),
            "published mean": short(published[name[:2]]["mean"]),
            "slip mean": short(slip[name]["mean"]),
            "published max": short(published[name[:2]]["max"]),
            "slip max": short(slip[name]["worst"]),
        }
        for name in FUNCTIONS
    )


def solved(sweep):
    counts = sweep.solved().sum(-1)
    return report.Table(
        {"algorithm": label, **dict(zip(sweep.problems, counts[:, a], strict=True))}
        for a, label in enumerate(sweep.algorithms)
    )


def add_arguments(parser):
    parser.add_argument("--runs", type=positive, default=50)
    parser.add_argument("--seed", type=int, default=0)


def main(arguments):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
    size = {"key": arguments.seed, "runs": arguments.runs, "iterations": 100}

    def show(title, table):
        print(f"## {title}\n\n{table.to_markdown()}\n", flush=True)

    problems = [suites.function(name, 100, s) for s in (False, True) for name in FUNCTIONS]
    functions = gpso.sweep(problems, variants(), population=40, **size)
    show("Measured means over published means", ratios(functions))
    print(f"(b), (w): better or worse than {LIMITED} (rank-sum, 5%, Holm over both tables)\n")
    show("Means on centred functions", means(functions, ""))
    show("Means on shifted functions", means(functions, "-shifted"))
    show("Inertia on the position, against the published GPSO", signature(functions))

    cases = [suites.example(name) for name in ("1", "2*", "3*", "4")]
    parts = {f"GPSO, {name}": rule for name, rule in ablations(gpso.GPSO()).items()}
    rules = [*BASELINES, gpso.GPSO(), parts]
    show("Runs that solve each case", solved(gpso.sweep(cases, rules, population=80, **size)))
