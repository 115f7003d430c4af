"""Small models with drivers."""

import jax.numpy as jnp

import jaxpop as jp

NORMAL = {"z": jp.Noise()}
RICKER = jp.Map(
    lambda s, p: s.x * jnp.exp(p.r * (1 - s.x) + p.sigma * p.z),
    state={"x": 0.5},
    params={"r": 1.5, "sigma": 0.2},
    populations="x",
    drivers=NORMAL,
    name="noisy ricker",
)
#: log x is a random walk with drift m.
WALK = jp.Map(
    lambda s, p: s.x * jnp.exp(p.m + p.sigma * p.z),
    state={"x": 1.0},
    params={"m": -0.1, "sigma": 0.5},
    populations="x",
    drivers=NORMAL,
)
CAPACITIES = [1.0, 1.3, 0.8]
RECORDED = jp.Map(
    lambda s, p: s.x * jnp.exp(p.r * (1 - s.x / p.K**p.a)),
    state={"x": 0.5},
    params={"r": 1.5, "a": 1.0},
    populations="x",
    drivers={"K": jp.Record(CAPACITIES)},
)
