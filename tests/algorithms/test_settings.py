"""Algorithms as frozen pytrees of hyperparameters."""

import dataclasses
import pickle

import jax
import numpy as np
import optax
import pytest

import gpso_jax as gpso

pytestmark = pytest.mark.core


def test_numbers_are_data_and_the_rest_is_structure():
    structure = jax.tree.structure
    assert structure(gpso.PSO(c1=1.0)) == structure(gpso.PSO(c1=0.3))
    assert structure(gpso.PSO()) != structure(gpso.PSO(per_particle=True))
    assert structure(gpso.SHADE()) != structure(gpso.SHADE(history=3))
    assert jax.tree.leaves(gpso.PSO(1.0, 2.0, optax.constant_schedule(0.5), 0.1)) == [1, 2, 0.1]
    assert jax.tree.map(lambda x: 2 * x, gpso.PSO(1.0, 2.0, 0.25)) == gpso.PSO(2.0, 4.0, 0.5)


def test_options_are_those_of_older_checkpoints_and_of_other_processes():
    assert gpso.PSO().options() == {"max_velocity": "None", "per_particle": "False"}
    assert gpso.PSO(topology="ring").options()["topology"] == "'ring'"
    adam = gpso.ES(optax.adam(0.1)).options()
    assert adam == gpso.ES(optax.adam(0.1)).options() != gpso.ES(optax.sgd(0.1)).options()


def test_algorithms_are_frozen_values():
    algorithm = gpso.Hybrid(gpso.GPSO(c1=1.0), repair=2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        algorithm.repair = 3
    assert pickle.loads(pickle.dumps(algorithm)) == algorithm != gpso.Hybrid()
    assert len({gpso.GPSO(), gpso.GPSO(), gpso.GPSO(c1=1.0)}) == 2


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (gpso.GPSO, {"c1": -1}),
        (gpso.PSO, {"topology": "star"}),
        (gpso.CMAES, {"sigma": 0}),
        (gpso.CMAES, {"diagonal": 1}),
        (gpso.DE, {"crossover": 2}),
        (gpso.GPSO, {"c1": None}),
        (gpso.GPSO, {"c2": [1, 2]}),
        (gpso.GPSO, {"mutation_rate": 1.5}),
        (gpso.PSO, {"inertia": np.nan}),
        (gpso.BBPSO, {"max_velocity": "0.1"}),
        (gpso.SHADE, {"elite": 2}),
        (gpso.Hybrid, {"repair": -1}),
    ],
)
def test_a_bad_hyperparameter_is_named(kind, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        kind(**settings)


def test_grid_gives_every_combination():
    grid = gpso.grid(gpso.PSO(inertia=0.5), c1=[1, 2], c2=np.array([0.5, 1.5]))
    assert list(grid.values()) == [gpso.PSO(a, b, 0.5) for a in (1, 2) for b in (0.5, 1.5)]
    assert next(iter(grid)) == "PSO(c1=1, c2=0.5)"
    with pytest.raises(ValueError, match="no hyperparameter 'c3'"):
        gpso.grid(gpso.PSO(), c3=[1])
    with pytest.raises(ValueError, match="c1 needs a list"):
        gpso.grid(gpso.PSO(), c1=1.0)
