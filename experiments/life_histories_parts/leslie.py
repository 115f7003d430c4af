"""All age-structured models of up to ten classes, as one model.

`jp.models.leslie(classes, first_fertile)` compiles anew for each of the 55 pairs. Here both are
parameters, and the classes past the last one stay empty, so one compilation serves them all.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpop as jp

MOST_CLASSES = 10
AGES = np.arange(1, MOST_CLASSES + 1)


def step(s: Any, p: Any) -> Any:
    born = p.F * jnp.exp(-s.x.sum()) * jnp.where(p.first_fertile <= AGES, s.x, 0).sum()
    return jnp.append(born, jnp.where(AGES[1:] <= p.classes, p.P * s.x[:-1], 0))


def survivors(p: Any) -> Any:
    """The share of the newborn that reaches each class."""
    return jnp.where(p.classes >= AGES, p.P ** (AGES - 1), 0)


def fecundity(p: Any) -> Any:
    """The F whose steady state has the total X, from the paper's (18)."""
    return jnp.exp(p.X) / jnp.where(p.first_fertile <= AGES, survivors(p), 0).sum()


def steady_state(p: Any) -> Any:
    return p.X * survivors(p) / survivors(p).sum()


LESLIE = jp.Map(
    step,
    state={"x": 0.6**AGES},
    params={"X": 1.0, "P": 0.5, "classes": 2, "first_fertile": 1, "F": fecundity},
    populations=("x",),
    name="age classes",
)


@functools.cache
def threshold(classes: int, first_fertile: int, P: float) -> jp.Threshold:
    """The least X* at which the steady state loses its stability."""
    params = {"classes": classes, "first_fertile": first_fertile, "P": P}
    return jp.threshold(LESLIE, "X", (1e-3, 14), params=params, initial={"x": steady_state})


def end_of_flips(classes: int, first_fertile: int) -> float:
    """The P at which a complex pair overtakes the multiplier −1, for an even number of classes."""
    curve = jp.follow(threshold(classes, first_fertile, 0.3), "P", (0.3, 0.9), steps=20)
    return curve.P[np.isin(curve.event, ("double", "1:2"))].min().item()


def radius(classes: int, first_fertile: int, P: float, X: float) -> float:
    """The largest root of the paper's eigenvalue equation (19), as a check apart from jaxpop."""
    alive = P ** np.arange(classes)
    fertile = alive * (AGES[:classes] >= first_fertile)
    return np.abs(np.roots([1, *(X * alive / alive.sum() - fertile / fertile.sum())])).max()


def flip_formula(n: int, i: int, P: Any) -> Any:
    """The X* at which a multiplier is −1: the paper's (22) and (23), which include (16)."""
    if n % 2 == 0 and i % 2 == 1:
        return 2 / (1 - P)
    if n % 2 == 0:
        return 2 * P * (1 - P ** (n - i)) / ((1 - P) * (1 - P ** (n - i + 1)))
    K = (1 - P**n) / (1 - P)
    if i % 2 == 1:
        return 2 * K * (1 - P ** (n - i + 2)) / ((1 + P**n) * (1 - P ** (n - i + 1)))
    return 2 * P * K / (1 + P**n)
