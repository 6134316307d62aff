"""Every built-in algorithm keeps the public contract, and the contract catches real mistakes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gpso_jax as gpso
from gpso_jax.testing import check_algorithm

PLAIN = [
    gpso.GPSO(),
    gpso.PSO(),
    gpso.PSOT7(),
    gpso.PSOT8(),
    gpso.BBPSO(),
    gpso.BBPSOGJ(),
    gpso.SHADE(),
    gpso.DE(),
    gpso.CMAES(),
    gpso.ES(),
]


@pytest.mark.parametrize(
    "algorithm",
    [PLAIN[0], *(pytest.param(a, marks=pytest.mark.slow) for a in [*PLAIN[1:], gpso.Hybrid()])],
    ids=lambda a: a.label,
)
def test_built_in_algorithms_keep_the_contract(algorithm):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        check_algorithm(algorithm)


def test_every_public_algorithm_is_put_through_the_contract():
    public = [getattr(gpso, name) for name in gpso.__all__ if name[0].isupper()]
    assert {type(a) for a in PLAIN} == {c for c in public if gpso.Algorithm in c.__mro__[1:]}


@pytest.mark.slow
def test_schedules_keep_the_contract_in_32_bits(float32):
    falling = optax.linear_schedule(0.9, 0.1, 40)
    check_algorithm(gpso.GPSO(inertia=falling, mutation_rate=falling, max_velocity=0.2))


def rule(move, init=lambda self, swarm: None):
    body = {"__annotations__": {"pull": float}, "pull": 0.5, "move": move, "init": init}
    return type("Mine", (gpso.Algorithm,), body)()


MISTAKES = {
    "instance": gpso.GPSO,
    "must define move": type("Mine", (gpso.Algorithm,), {})(),
    "must return a pair": rule(lambda a, s, m, d: s.position),
    r"positions of shape \(12, 3\), not \(3,\)": rule(lambda a, s, m, d: (s.leader, m)),
    "memory of shape None": rule(lambda a, s, m, d: (s.position, s.position)),
    "cut off the fractions": rule(lambda a, s, m, d: (s.position, m + 0.5), lambda a, s: 0),
    "cannot trace Mine.move": rule(lambda a, s, m, d: (s.position if a.pull > 0 else None, m)),
    "cannot trace Mine.init": rule(None, lambda a, s: np.asarray(s.position)),
    "NaN positions for an ordinary": rule(
        lambda a, s, m, d: ((s.position - s.low) / (s.high - s.low), m)
    ),
    "NaN positions for a swarm whose particles": rule(
        lambda a, s, m, d: (s.position + 0 / jnp.linalg.norm(s.position - s.leader), m)
    ),
    "NaN positions for a swarm that has found no": rule(
        lambda a, s, m, d: (s.position + s.score.cost.max() - s.score.cost.min(), m)
    ),
    "two different ways": rule(
        lambda a, s, m, d, outside=np.random.default_rng(0): (s.leader + outside.random((12, 3)), m)  # noqa: B008
    ),
    "does not search": rule(lambda a, s, m, d: (s.position, m)),
}


@pytest.mark.parametrize("complaint", MISTAKES)
def test_the_contract_names_the_mistake(complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_algorithm(MISTAKES[complaint])


class Bare(gpso.Algorithm):
    pull: float = 0.5

    def move(self, swarm, memory, draw):
        gap = swarm.leader - swarm.position
        return swarm.position + gap * (self.pull + draw.normal()), memory


@dataclasses.dataclass(frozen=True)
class Decorated(gpso.Algorithm):
    pull: float = 0.5
    repeats: int = dataclasses.field(default=1, metadata={"static": True})

    def move(self, swarm, memory, draw):
        assert type(self.repeats) is int
        return Bare.move(self, swarm, memory, draw)


def test_a_subclass_works_with_or_without_the_dataclass_decorator():
    assert jax.tree.leaves(Decorated(0.7, repeats=3)) == [0.7]
    bowl = gpso.Problem(lambda x: (x**2).sum(), gpso.Real(-3, 5, shape=2))
    runs = gpso.sweep(bowl, [Bare(0.7), Decorated(0.7)], key=0, runs=2, iterations=30)
    assert runs.algorithms == ("Bare", "Decorated")
    np.testing.assert_allclose(runs.fun[0, 0], runs.fun[0, 1], rtol=1e-6)
    assert runs.fun.max() < 1e-3
