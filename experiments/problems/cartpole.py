"""A network swings up a pole on a cart, and balances it near the middle of the track."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

_TICKS, _TICK = 125, 0.04
_CART, _POLE, _HALF_LENGTH, _GRAVITY, _FORCE = 1.0, 0.1, 0.5, 9.8, 15.0
_SCATTER = 0.5
"""The standard deviation of each part of a random start."""


def swing_up(hidden):
    """The cost of a tanh network with these hidden layers, and its number of weights.

    The cost is minus the mean reward, which is from 0 to 1. With a key, the start is random.
    """
    shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise((5, *hidden, 1))]
    ends = np.cumsum([rows * columns for rows, columns in shapes])

    def cost(weights, key=None):
        layers = list(map(jnp.reshape, jnp.split(weights, ends[:-1]), shapes))
        start = jnp.array([0, 0, jnp.pi, 0])
        if key is not None:
            start += _SCATTER * jax.random.normal(key, (4,))
        rewards = jax.lax.scan(lambda now, _: _tick(layers, *now), tuple(start), length=_TICKS)[1]
        return -rewards.mean()

    return cost, int(ends[-1])


def _tick(layers, place, speed, angle, spin):
    sin, cos, mass = jnp.sin(angle), jnp.cos(angle), _CART + _POLE
    signal = jnp.stack([place, speed / 3, sin, cos, spin / 6])
    for layer in layers:
        weighted = (signal[:, None] * layer[:-1]).sum(0) / len(signal) ** 0.5
        signal = jnp.tanh(weighted + 0.3 * layer[-1])
    push = (_FORCE * signal[0] + _POLE * _HALF_LENGTH * spin**2 * sin) / mass
    turn = (_GRAVITY * sin - cos * push) / (_HALF_LENGTH * (4 / 3 - _POLE * cos**2 / mass))
    speed += _TICK * (push - _POLE * _HALF_LENGTH * turn * cos / mass)
    spin += _TICK * turn
    reward = (1 + cos) / 2 * jnp.exp(-((place / 2) ** 2))
    return (place + _TICK * speed, speed, angle + _TICK * spin, spin), reward
