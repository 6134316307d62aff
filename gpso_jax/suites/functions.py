"""The paper's unconstrained functions, in any dimension. Each takes an optional shift."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import by_back_end
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.pytree import float_type
from gpso_jax.problem.variables import Real
from gpso_jax.suites.trigonometry import sine, versine

Shift = jax.Array | None
Pair = tuple[jax.Array, jax.Array]

_SCHWEFEL_CONSTANT = 418.9829
_SCHWEFEL_PEAK = 418.9828872724337
"""The largest x·sin √|x| from −525 to 666, at x = 420.9687. The paper's constant rounds it up."""


def _shifted(x: jax.Array, shift: Shift) -> jax.Array:
    x = jnp.asarray(x, float)
    return x if shift is None else x - shift


def sphere(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f1 = Σ x²."""
    return jnp.sum(_shifted(x, shift) ** 2)


def rosenbrock(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f2 = Σ 100(xᵢ₊₁ − xᵢ²)² + (xᵢ − 1)², for i up to N − 1."""
    x = _shifted(x, shift)
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rastrigin(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f3 = Σ x² − 10 cos 2πx + 10."""
    x = _shifted(x, shift)
    return jnp.sum(x**2 + 10 * versine(x))


def griewank(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f4 = Σ x²/4000 − Π cos(xᵢ/√i) + 1."""
    x = _shifted(x, shift)
    frequency = (1 / (math.tau * np.sqrt(np.arange(1, len(x) + 1)))).astype(x.dtype)
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(1 - versine(x * frequency)))


def ackley(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f5 = 20 + e − 20 exp(−0.2 √mean x²) − exp(mean cos 2πx)."""
    x = _shifted(x, shift)
    radius, ripple = jnp.sqrt(jnp.mean(x**2)), jnp.mean(versine(x))
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-ripple)


def sum_and_product(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f6 = Σ |x| + Π |x|."""
    size = abs(_shifted(x, shift))
    return jnp.sum(size) + jnp.prod(size)


def absolute_sum(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f6-sum = Σ |x|."""
    return jnp.sum(abs(_shifted(x, shift)))


def schwefel(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f7 = Σ 418.9829 − x·sin √|x|."""
    x = _shifted(x, shift)
    return jnp.sum(_SCHWEFEL_CONSTANT - x * sine(jnp.sqrt(abs(x)) * (1 / math.tau)))


def partial_sums(x: jax.Array, shift: Shift = None) -> jax.Array:
    """f8 = Σᵢ (x₁ + … + xᵢ)²."""

    def looped(x: jax.Array) -> jax.Array:
        def add(sums: Pair, term: jax.Array) -> tuple[Pair, None]:
            partial = sums[0] + term
            return (partial, sums[1] + partial**2), None

        zero = jnp.zeros_like(x[0])
        return jax.lax.scan(add, (zero, zero), x, unroll=10)[0][1]

    # On a CPU the loop is several times faster than `cumsum`; an accelerator prefers one kernel.
    x = _shifted(x, shift)
    return by_back_end(lambda: looped(x), lambda: jnp.sum(jnp.cumsum(x) ** 2))


_FUNCTIONS: dict[str, tuple[Callable[..., jax.Array], int]] = {
    "f1": (sphere, 100),
    "f2": (rosenbrock, 100),
    "f3": (rastrigin, 10),
    "f4": (griewank, 600),
    "f5": (ackley, 32),
    "f6": (sum_and_product, 100),
    "f6-sum": (absolute_sum, 100),
    "f7": (schwefel, 500),
    "f8": (partial_sums, 100),
}
FUNCTIONS = tuple(_FUNCTIONS)


def function(name: str, dimensions: int = 100, shifted: bool = False) -> Problem:
    """One of `FUNCTIONS`, over a flat vector in the paper's box.

    With `shifted`, the function moves by the fixed vector `problem.args[0]` and the box stays.
    `f6` overflows float32 beyond about 20 dimensions; `f6-sum` leaves out its product.

    >>> function("f3", dimensions=10, shifted=True).name
    'f3-shifted'
    """
    if name not in FUNCTIONS:
        raise ValueError(f"There is no function {name!r}, only {FUNCTIONS}.")
    dimensions = count_of("dimensions", dimensions, least=2 if name == "f2" else 1)
    fun, bound = _FUNCTIONS[name]
    return Problem(
        fun,
        Real(-bound, bound, shape=(dimensions,)),
        args=(_shift(name, bound, dimensions),) if shifted else (),
        name=f"{name}-shifted" if shifted else name,
        optimum=dimensions * (_SCHWEFEL_CONSTANT - _SCHWEFEL_PEAK) if name == "f7" else 0.0,
    )


def _shift(name: str, bound: float, dimensions: int) -> np.ndarray:
    """From 20% to 80% of the way to either bound, in each coordinate."""
    # NumPy guarantees this generator's stream for all releases.
    draw = np.random.RandomState(0).uniform(-1, 1, dimensions)
    if name == "f7":  # A wider shift would bring a deeper valley into the box.
        return (-100 + 60 * draw).astype(float_type())
    return (bound * (0.2 * np.sign(draw) + 0.6 * draw)).astype(float_type())
