"""Textbook maps, whose known results make them good first examples and tests."""

import jax.numpy as jnp

from jaxpop.inputs.types import Named, NewState, Params
from jaxpop.model.maps import Map


def logistic() -> Map:
    """The logistic map.

        x ← r x (1 − x)

    r is the growth factor at low density. The period doubles at r = 3, 3.4494897, 3.5440904, …

    Source: May (1976), Nature 261, 459–467.
    """

    def step(s: Named, p: Params) -> NewState:
        return p.r * s.x * (1 - s.x)

    return Map(step, state={"x": 0.3}, params={"r": 3.2}, populations=("x",), name="logistic")


def ricker() -> Map:
    """Ricker's stock and recruitment.

        x ← x exp(r (1 − x))

    r is the growth rate at low density. The steady state x = 1 is stable for 0 < r < 2.

    Source: Ricker (1954), Journal of the Fisheries Research Board of Canada 11, 559–623.
    """

    def step(s: Named, p: Params) -> NewState:
        return s.x * jnp.exp(p.r * (1 - s.x))

    return Map(step, state={"x": 0.3}, params={"r": 1.5}, populations=("x",), name="ricker")


def beverton_holt() -> Map:
    """Beverton and Holt's stock and recruitment.

        x ← R x / (1 + x)

    R is the growth factor at low density. The population persists, at R − 1, for R > 1.

    Source: Beverton and Holt (1957), On the Dynamics of Exploited Fish Populations.
    """

    def step(s: Named, p: Params) -> NewState:
        return p.R * s.x / (1 + s.x)

    return Map(step, state={"x": 0.3}, params={"R": 2.0}, populations=("x",), name="beverton_holt")


def nicholson_bailey() -> Map:
    """A host H with density dependence, and its parasitoid P.

        H ← H exp(r (1 − H/K) − a P)
        P ← c H (1 − exp(−a P))

    r and K are the host's growth rate and capacity, a the parasitoid's searching efficiency,
    and c the parasitoids that emerge from one host.

    Source: Schouten, MSc thesis (2018), equations 2.3 and 2.4, after Nicholson and Bailey.
    """

    def step(s: Named, p: Params) -> NewState:
        H, P = s
        return H * jnp.exp(p.r * (1 - H / p.K) - p.a * P), -p.c * H * jnp.expm1(-p.a * P)

    return Map(
        step,
        state={"H": 5.0, "P": 2.0},
        params={"r": 0.5, "K": 10.0, "a": 0.2, "c": 1.0},
        populations=("H", "P"),
        name="nicholson_bailey",
    )


def circle() -> Map:
    """Arnold's circle map, on an angle of period 1.

        x ← x + omega − K sin(2πx) / 2π

    omega is the bare rotation and K the coupling. There is no chaos for K < 1, and the 0/1
    tongue is |omega| ≤ K/2π.

    Source: Arnold (1961), Izvestiya Akademii Nauk SSSR, Seriya Matematicheskaya 25, 21–86.
    """

    def step(s: Named, p: Params) -> NewState:
        return s.x + p.omega - p.K * jnp.sin(2 * jnp.pi * s.x) / (2 * jnp.pi)

    return Map(
        step, state={"x": 0.1}, params={"omega": 0.3, "K": 0.8}, angles={"x": 1.0}, name="circle"
    )


def henon() -> Map:
    """The Hénon map.

        x ← 1 − a x² + y
        y ← b x

    a sets the fold and b the contraction. At the defaults the largest exponent is 0.41922.

    Source: Hénon (1976), Communications in Mathematical Physics 50, 69–77.
    """

    def step(s: Named, p: Params) -> NewState:
        x, y = s
        return 1 - p.a * x**2 + y, p.b * x

    return Map(step, state={"x": 0.1, "y": 0.1}, params={"a": 1.4, "b": 0.3}, name="henon")
