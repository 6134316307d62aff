"""Test functions in JAX."""

import jax.numpy as jnp
import numpy as np


def rastrigin(z):
    return (z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z)).sum()


def ellipsoid(z):
    return z**2 @ np.logspace(0, 6, len(z))


def rotated(function, size):
    """`function` turned, and moved to a random point."""
    generator = np.random.default_rng(size)
    rotation = np.linalg.qr(generator.normal(size=(size, size)))[0]
    centre = generator.uniform(-4, 4, size)
    return lambda x: function((x - centre) @ rotation)


def lennard_jones(x):
    first, second = np.triu_indices(len(x) // 3, 1)
    pairs = np.eye(len(x) // 3)[:, first] - np.eye(len(x) // 3)[:, second]
    attraction = sum((x[axis::3] @ pairs) ** 2 for axis in range(3)) ** -3
    return 4 * (attraction**2 - attraction).sum()


def keane(x):
    squares = jnp.cos(x) ** 2
    return -abs((squares**2).sum() - 2 * squares.prod()) / jnp.sqrt(x**2 @ np.arange(1, len(x) + 1))
