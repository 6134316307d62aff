"""Random numbers that are cheap enough to draw for every coordinate of a swarm.

With `jax.random`, nearly all of a swarm's time goes into random bits. Here a run's key gives 64
bits per step, those give 64 bits per particle, and a keyed 32-bit mixer expands them along the
coordinates. XLA fuses the mixer into the update that uses it, so the numbers never reach memory.
It is integer arithmetic, so the bits are the same on every back end. It is not cryptographic.
"""

import copy
import hashlib
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Shape = tuple[int, ...]
Words = tuple[jax.Array, jax.Array]

_LONGEST_CONSTANT = 1024
"""The most indices that are written into a program."""


def _mix(words: Words, index: Any) -> jax.Array:
    # The multipliers and shifts are those of the "lowbias32" permutation by Chris Wellons.
    x = words[0] + index * np.uint32(0x9E3779B9)
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D) + words[1]
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def _derive(words: Words, index: Any) -> Words:
    return _mix(words, index), _mix((~words[1], words[0]), index)


def seed_of(key: jax.Array) -> jax.Array:
    """The two words that start a run, from the data of a JAX key."""
    words = (jnp.uint32(0x243F6A88), jnp.uint32(0x85A308D3))
    for word in key:
        words = _derive(words, word)
    return next_seed(jnp.stack(words))


def next_seed(seed: jax.Array) -> jax.Array:
    """The seed of the following step."""
    return jnp.stack(_derive((seed[0], seed[1]), np.uint32(1)))


@partial(jax.jit, static_argnums=2, inline=True)
def _words(seed: jax.Array, salt: Words, shape: Shape) -> jax.Array:
    words = (seed[0] ^ salt[0], seed[1] ^ salt[1])
    if len(shape) < 2:
        return _mix(words, _count(math.prod(shape))).reshape(shape)
    rows = _derive(words, _count(shape[0])[:, None])
    return _mix(rows, _count(math.prod(shape[1:]))[None]).reshape(shape)


def _count(size: int) -> Any:
    # XLA moves each copy of an iota's product out of a loop, and then misses that draws are equal.
    return np.arange(size, dtype="u4") if size <= _LONGEST_CONSTANT else lax.iota(np.uint32, size)


def _fraction(bits: jax.Array, count: int, dtype: Any = float) -> jax.Array:
    # Signed conversion is a single instruction; the half centres the value in its cell.
    return (bits.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-count


class Draws:
    """The random numbers of one step. Every call gives new ones.

    Shapes default to the swarm's: (particles, coordinates).
    """

    def __init__(self, seed: jax.Array, shape: Shape, purpose: str = "move") -> None:
        self.seed, self.shape = seed, shape
        self._purpose, self._calls = purpose, 0
        self._lone_event: Draws | None = None

    def stream(self, purpose: str | None = None, shape: Shape = ()) -> "Draws":
        """The same step's numbers for another purpose, or for this one from their beginning."""
        return type(self)(self.seed, shape, purpose or self._purpose)

    def fold(self, number: jax.Array) -> "Draws":
        """Independent numbers for the same purpose, one set for each `number`."""
        words = (self.seed[0] ^ np.uint32(0xB7E15162), self.seed[1])
        seed = jnp.stack(_derive(words, number.astype(jnp.uint32)))
        return type(self)(seed, self.shape, self._purpose)

    def _salt(self) -> np.ndarray:
        self._calls += 1
        digest = hashlib.sha256(f"{self._purpose} {self._calls}".encode()).digest()
        return np.frombuffer(digest[:8], "<u4")

    def bits(self, shape: Shape | None = None) -> jax.Array:
        """Unsigned 32-bit words."""
        salt = tuple(self._salt())  # As plain numbers, so that XLA finds equal draws equal.
        return _words(self.seed, salt, self.shape if shape is None else tuple(shape))

    def key(self) -> jax.Array:
        """A key for `jax.random`, for distributions that are not offered here."""
        return jax.random.wrap_key_data(self.bits((2,)), impl="threefry2x32")

    def uniform(self, shape: Shape | None = None) -> jax.Array:
        """Uniform on (0, 1), with 23 random bits."""
        return _fraction(self.bits(shape) >> 9, 23)

    def precise(self, shape: Shape | None = None) -> jax.Array:
        """Uniform on (0, 1), in full precision. For starting points."""
        coarse = self.uniform(shape)
        if coarse.dtype == np.float32:
            return coarse
        return coarse + (_fraction(self.bits(shape) >> 3, 29) - 0.5) * 2.0**-23

    def pair(self, shape: Shape | None = None) -> tuple[jax.Array, jax.Array]:
        """Two independent uniforms with 16 bits each, for the price of one."""
        bits = self.bits(shape)
        return _fraction(bits >> 16, 16), _fraction(bits & 0xFFFF, 16)

    def normal(self, shape: Shape | None = None) -> jax.Array:
        """Standard normal, to the accuracy of float32 and out to 5.3 standard deviations."""
        uniform = _fraction(self.bits(shape) >> 9, 23, np.float32)
        return (lax.erf_inv(2 * uniform - 1) * math.sqrt(2)).astype(float)

    def event(self, rate: Any, shape: Shape | None = None) -> tuple[jax.Array, jax.Array]:
        """Where an event of probability `rate` happens, and a uniform factor for those places.

        The factor is the gate's own draw, rescaled, so it has about 2³¹·`rate` distinct values.
        """
        # Events come in couples. The second repeats the first's call, which XLA computes once, and
        # takes one step of a congruential generator: such pairs fill the square to about 2⁻¹⁶.
        if self._lone_event is None:
            self._lone_event = copy.copy(self)
            bits = self.bits(shape)
        else:
            bits, self._lone_event = self._lone_event.bits(shape) * np.uint32(747796405), None
        draw = (bits >> 1).astype(jnp.int32).astype(float)
        limit = rate * 2.0**31
        return draw < jnp.where(rate < 1, limit, jnp.inf), draw * (1 / jnp.maximum(limit, 1))

    def integers(self, count: Any, shape: Shape | None = None) -> jax.Array:
        """Uniform on 0 … `count` − 1."""
        return lax.rem(self.bits(shape), jnp.asarray(count).astype(jnp.uint32)).astype(jnp.int32)

    def donors(self, count: int, others: bool = False) -> list[jax.Array]:
        """For each particle, `count` different particles; with `others`, never itself."""
        population = self.shape[0]
        taken = [jnp.arange(population, dtype=jnp.int32)] if others else []
        if population < count + others:
            raise ValueError(f"population must be at least {count + others}, not {population}.")
        donors = []
        for _ in range(count):
            index = self.integers(population - len(taken), (population,))
            for earlier in taken:  # In rising order: step over each index that is taken.
                index += (index >= earlier).astype(jnp.int32)
            donors.append(index)
            merged = []
            for earlier in taken:
                merged.append(jnp.minimum(earlier, index))
                index = jnp.maximum(earlier, index)
            taken = [*merged, index]
        return donors


class JaxDraws(Draws):
    """The same draws from `jax.random`, each in full precision. Several times slower."""

    def key(self) -> jax.Array:
        return jax.random.wrap_key_data(self.seed ^ self._salt(), impl="threefry2x32")

    def bits(self, shape: Shape | None = None) -> jax.Array:
        return jax.random.bits(self.key(), self.shape if shape is None else shape, jnp.uint32)

    def uniform(self, shape: Shape | None = None) -> jax.Array:
        return jax.random.uniform(self.key(), self.shape if shape is None else shape)

    def precise(self, shape: Shape | None = None) -> jax.Array:
        return self.uniform(shape)

    def pair(self, shape: Shape | None = None) -> tuple[jax.Array, jax.Array]:
        return self.uniform(shape), self.uniform(shape)

    def normal(self, shape: Shape | None = None) -> jax.Array:
        return jax.random.normal(self.key(), self.shape if shape is None else shape)

    def event(self, rate: Any, shape: Shape | None = None) -> tuple[jax.Array, jax.Array]:
        return self.uniform(shape) < rate, self.uniform(shape)
