"""The functions of one argument that a lifted model is made of, with their derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

Elementwise = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes the arguments and their exponents, which only powers use."""

_KINK = 1e-300
"""Stands for the curvature of `abs`, of which only the sign is of use."""


class Function(NamedTuple):
    """Unless it has a period, it can turn, inflect or have a pole only at zero."""

    value: Elementwise
    slope: Elementwise
    curvature: Elementwise
    domain: tuple[float, float] = (-np.inf, np.inf)
    periodic: bool = False


def _power(domain: tuple[float, float]) -> Function:
    return Function(
        np.power, lambda u, p: p * u ** (p - 1), lambda u, p: p * (p - 1) * u ** (p - 2), domain
    )


def _plain(*parts: Callable[[np.ndarray], np.ndarray]) -> Function:
    value, slope, curvature = parts
    return Function(lambda u, _: value(u), lambda u, _: slope(u), lambda u, _: curvature(u))


FUNCTIONS = {
    "power": _power((-np.inf, np.inf)),
    "root": _power((0, np.inf)),
    "signpow": Function(
        lambda u, p: np.sign(u) * abs(u) ** p,
        lambda u, p: p * abs(u) ** (p - 1),
        lambda u, p: np.sign(u) * p * (p - 1) * abs(u) ** (p - 2),
    ),
    "exp": _plain(np.exp, np.exp, np.exp),
    "log": _plain(np.log, np.reciprocal, lambda u: -(u**-2))._replace(domain=(0, np.inf)),
    "abs": _plain(np.abs, np.sign, lambda u: np.full_like(u, _KINK)),
    "logistic": _plain(
        expit, lambda u: expit(u) * expit(-u), lambda u: -np.tanh(u / 2) * expit(u) * expit(-u)
    ),
    "sin": _plain(np.sin, np.cos, lambda u: -np.sin(u))._replace(periodic=True),
    "arctan": _plain(np.arctan, lambda u: 1 / (1 + u**2), lambda u: -2 * u / (1 + u**2) ** 2),
    "arcsin": _plain(
        np.arcsin, lambda u: (1 - u**2) ** -0.5, lambda u: u * (1 - u**2) ** -1.5
    )._replace(domain=(-1, 1)),
}
""""power" has a whole exponent, and "root" any other."""
