"""Solvers by label: a name, and after a colon any options, as in `gpso:population=100`."""

import dataclasses

import gpso_jax as gpso
from experiments.ablation import VARIANTS

PEERS = {
    "cma": "cma",
    "fcmaes": "fcmaes",
    "ARRDE": "minionpy",
    "LSRTDE": "minionpy",
    "CMA_ES": "evosax",
    "Sep_CMA_ES": "evosax",
    "SNES": "evosax",
    "Open_ES": "evosax",
}
"""The module that each peer needs."""
_OF_SOLVE = ("population", "lanes")


def parse(label):
    """The name and the options. These are Python, and may use our names: `search=CMAES()`."""
    name, _, text = label.partition(":")
    return name, eval(f"dict({text})", {name: getattr(gpso, name) for name in _classes()})


def arguments_of(label):
    """The arguments of `solve` that one of our labels stands for."""
    name, options = parse(label)
    known = {"gpso": gpso.Hybrid(), **VARIANTS}
    if name not in (*known, *_classes()):
        raise ValueError(f"there is no solver {name!r}, only {[*known, *_classes(), *PEERS]}")
    algorithm = known[name] if name in known else getattr(gpso, name)()
    arguments = {key: options.pop(key) for key in _OF_SOLVE if key in options}
    return arguments | {"algorithm": dataclasses.replace(algorithm, **options)}


def _classes():
    public = {name: getattr(gpso, name) for name in gpso.__all__ if name[0].isupper()}
    return [name for name, cls in public.items() if gpso.Algorithm in cls.__mro__[1:]]
