"""Where the unforced population exists and where it cycles: the paper's figure 1."""

import numpy as np
from common import Experiment
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxpop as jp
from daphnia_parts import CAPACITY, MODEL

#: Without forcing, any length of year has the same steady states. A short one is cheap.
DAYS = 0.1
SHORT_YEARS = jp.models.daphnia(cells=300, steps=4)
MORTALITY = (0.02, 0.3)


def unforced(experiment: Experiment) -> None:
    """Without forcing."""
    settled = jp.orbit(MODEL, 1, params={"K": CAPACITY["A"]}, discard=100).isel(year=0)
    steady = {name: settled[name].values for name in MODEL.state}
    year = {"T_f": DAYS}
    hopf = jp.threshold(SHORT_YEARS, "K", (0.5, 1), params=year, initial=steady)
    invasion = jp.threshold(SHORT_YEARS, "K", (0.1, 0.5), params=year, initial={"n": 0, "F": 0.1})
    print(hopf, invasion, flush=True)
    existence = jp.follow(invasion, "mu", MORTALITY)
    print(existence.mu.values, existence.K.values, existence.ends, flush=True)
    cycling = jp.follow(hopf, "mu", MORTALITY, within=(0, 1))
    print(
        np.c_[
            cycling.mu.values,
            cycling.K.values,
            DAYS / cycling.rotation.values,
            cycling.stable.values,
        ],
        cycling.event.values,
        cycling.ends,
        flush=True,
    )
    cycling.to_netcdf("/tmp/cycling.nc")
    existence.to_netcdf("/tmp/existence.nc")
    print(least_capacity(0.25), hopf.elasticity)


def least_capacity(mu: float) -> float:
    """The food at which a newborn just replaces itself, by quadrature over its life."""
    p = MODEL.params

    def surplus(food: float) -> float:
        h = food / (p["Fh"] + food)
        longest, x0 = p["xm"] * h, p["x0"]
        maturity = np.log((longest - x0) / (longest - p["xj"])) / p["gamma"]

        def births(age: float) -> float:
            length = longest - (longest - x0) * np.exp(-p["gamma"] * age)
            return p["rm"] * h * length**2 * np.exp(-mu * age)

        return quad(births, maturity, np.inf)[0] - 1

    starving = p["Fh"] * p["xj"] / (p["xm"] - p["xj"])
    return brentq(surplus, starving * (1 + 1e-12), 10)
