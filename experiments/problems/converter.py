"""An ammonia converter in Cantera: adiabatic catalyst beds, with cooling between them.

The Ru/Ba-YSZ kinetics come with Cantera (Zhang et al., 2019), and the prices are invented. Nothing
is added to the outputs: their noise and their failures are those of the integrator.
"""

from functools import cache
from typing import NamedTuple

import numpy as np


class Design(NamedTuple):
    beds: int
    first_inlet: float
    """The temperature at which the gas enters the first bed, in K."""
    last_inlet: float
    pressure: float
    """In bar."""
    feed_ratio: float
    """Moles of hydrogen to one of nitrogen."""
    length: float
    """Of all beds together, in m."""
    growth: float
    """The length of a bed over that of the one before."""


class Outlet(NamedTuple):
    cost: float
    """The price of the plant over the mass fraction of ammonia that it makes."""
    ammonia: float
    """The mole fraction."""
    hottest: float
    """The highest temperature at the end of a bed, in K."""

    @property
    def ineq(self):
        """At least 14% ammonia, and at most 800 K."""
        return [1 - self.ammonia / 0.14, (self.hottest - 800) / 100]


LOWER = Design(1, 600.0, 600.0, 30.0, 1.0, 0.2, 0.5)
UPPER = Design(5, 780.0, 780.0, 150.0, 3.5, 6.0, 2.5)
START = Design(3, 690.0, 690.0, 90.0, 2.25, 3.1, 1.5)
OPTIMUM = 35.27964
"""The best known cost, near (2, 675.49, 691.96, 150, 3.5, 2.753, 2.057). Three beds give 35.570."""

_CONTACT = 2e4
"""The seconds of contact for each metre of bed, at 100 m² of catalyst to a kilogram of gas."""


@cache
def _catalyst():
    import cantera

    return cantera.Interface("example_data/ammonia-Ru-Ba-YSZ-CSM-2019.yaml", "Ru_surface")


def _react(surface, gas, length, rtol):
    """Carry the gas through one bed, as a parcel in plug flow."""
    import cantera

    surface.TP = gas.TP
    surface.coverages = {"Ru(s)": 0.01, "N(s)": 0.5, "H(s)": 0.49}
    parcel = cantera.IdealGasConstPressureReactor(gas, clone=False)
    _wall = cantera.ReactorSurface(surface, parcel, A=100 * parcel.mass, clone=False)
    network = cantera.ReactorNet([parcel])
    network.rtol, network.atol, network.max_steps = rtol, 1e-5 * rtol, 3000
    network.advance(_CONTACT * length)
    gas.TPY = parcel.phase.TPY


def simulate(design, rtol=1e-4):
    """The outlet of a design. Raises `cantera.CanteraError` where the integrator gives up.

    It changes one Cantera object for each process, so spread calls over processes, not threads.
    """
    surface, beds, pascal = _catalyst(), round(design.beds), 1e5 * design.pressure
    gas, ratio, hottest = surface.adjacent["gas"], design.feed_ratio, 0.0
    gas.TPX = design.first_inlet, pascal, {"H2": ratio, "N2": 1, "NH3": 0.02 * (1 + ratio)}
    shares = design.growth ** np.arange(beds)
    inlets = np.linspace(design.first_inlet, design.last_inlet, beds)
    for inlet, share in zip(inlets, shares / shares.sum(), strict=True):
        gas.TP = inlet, pascal
        _react(surface, gas, design.length * share, rtol)
        hottest = max(hottest, gas.T)
    vessels = 0.5 * beds + design.length * (0.6 + design.pressure / 150)
    price = vessels + 2 * np.log(design.pressure / 20)
    return Outlet(float(price / max(gas["NH3"].Y[0], 1e-3)), float(gas["NH3"].X[0]), hottest)
