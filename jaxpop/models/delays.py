"""Populations with a maturation delay."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array

from jaxpop.inputs.types import Named, NewState, Params, Past, Solving
from jaxpop.model.base import Keywords, Model
from jaxpop.model.flows import Flow
from jaxpop.model.odes import SeasonalODE


def blowflies(seasonal: bool = False, **solving: Unpack[Solving]) -> Model:
    """Nicholson's blowflies: adults n, whose eggs take the time tau to become adults.

        n' = P n(t − tau) exp(−n(t − tau)) − delta n

    P is the most eggs that an adult lays in a day, and delta the adults' death rate. n counts in
    the number at which most eggs are laid. The flies persist if P > delta, and at the defaults they
    cycle above tau = 4.185 days. If it is `seasonal`, P is multiplied by 1 + eps cos(2πt/T), and a
    year is T days. Keywords (nodes, solver, rtol, atol, max_steps) go to `Flow` or `SeasonalODE`.

    Source: Gurney, Blythe and Nisbet (1980), Nature 287, 17–21, without the seasons.
    """

    def field(s: Named, p: Params, past: Past, season: Array | float = 1.0) -> NewState:
        parents = past(p.tau).n
        return season * p.P * parents * jnp.exp(-parents) - p.delta * s.n

    def forced(t: Array, s: Named, p: Params, past: Past) -> NewState:
        return field(s, p, past, 1 + p.eps * jnp.cos(2 * jnp.pi * t / p.T))

    params = {"tau": 15.0, "P": 8.0, "delta": 0.175} | ({"eps": 0.3, "T": 40.0} if seasonal else {})
    shared = Keywords(state={"n": 1.0}, params=params, populations="n", name="blowflies")
    if seasonal:
        return SeasonalODE(forced, "T", memory="tau", **shared, **solving)
    return Flow(field, memory="tau", **shared, **solving)
