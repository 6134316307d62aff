"""Our solvers by label: a name, and after a colon any options, as in `gpso:population=100`."""

import dataclasses

import jax

import gpso_jax as gpso


class Sampling(gpso.Algorithm):
    """Uniform points in the box: a population that learns nothing."""

    def move(self, swarm, memory, draw):
        return swarm.low[None] + (swarm.high - swarm.low)[None] * draw.precise(), memory


def _without(part):
    def make():
        from experiments.internals import Without

        return Without(part=part)

    return make


_PARTS = ("covariance", "population", "descent", "coordinates", "sharing")
VARIANTS = {
    **{f"no-{part}": _without(part) for part in _PARTS},
    "no-polish": lambda: gpso.Hybrid(polish=False),
    "no-restarts": lambda: gpso.Hybrid(restarts=False),
    "with-repair": lambda: gpso.Hybrid(repair=3),
    "gpso-search": lambda: gpso.Hybrid(gpso.GPSO()),
    "random-search": lambda: gpso.Hybrid(Sampling()),
    "gpso-repair": lambda: gpso.Hybrid(gpso.GPSO(), polish=False, restarts=False, repair=3),
}
"""The recommended solver with a part left out or replaced."""
_PUBLIC = {name: getattr(gpso, name) for name in gpso.__all__ if name[0].isupper()}
_ALGORITHMS = {name: cls for name, cls in _PUBLIC.items() if gpso.Algorithm in cls.__mro__[1:]}
if "Surrogate" in _PUBLIC:  # An older release may be under test.
    _ALGORITHMS["Surrogate"] = _PUBLIC["Surrogate"]
_OF_SOLVE = ("population", "lanes")


def parse(label):
    """The name and the options. These are Python, and may use our names: `search=CMAES()`."""
    name, _, text = label.partition(":")
    return name, eval(f"dict({text})", dict(_ALGORITHMS))


def arguments_of(label):
    """The arguments of `solve` that one of our labels stands for."""
    name, options = parse(label)
    known = {"gpso": gpso.Hybrid, **VARIANTS, **_ALGORITHMS}
    if name not in known:
        raise ValueError(f"there is no solver {name!r}, only {', '.join(known)}")
    arguments = {key: options.pop(key) for key in _OF_SOLVE if key in options}
    if name == "gpso" and not options:
        return arguments
    return arguments | {"algorithm": dataclasses.replace(known[name](), **options)}


def jit_like_solve(function):
    """`jax.jit`, with the option that `solve` compiles its own loop with."""
    from gpso_jax.backend.compiling import OLDER_EMITTERS, options_of

    return jax.jit(function, compiler_options=options_of(OLDER_EMITTERS))
