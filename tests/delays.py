"""Delay equations, and their solution by SciPy."""

import bisect

import jax.numpy as jnp
import numpy as np
from scipy.integrate import DOP853

import jaxpop as jp

BLOWFLIES, SEASONAL = jp.models.blowflies(), jp.models.blowflies(seasonal=True)
HUTCHINSON = jp.Flow(
    lambda s, p, past: p.r * s.x * (1 - past(p.tau).x),
    memory="tau",
    state={"x": 0.5},
    params={"r": 1.0, "tau": 1.0},
    populations="x",
)
MACKEY_GLASS = jp.Flow(
    lambda s, p, past: 0.2 * past(p.tau).x / (1 + past(p.tau).x ** 10) - 0.1 * s.x,
    memory="tau",
    state={"x": 1.1},
    params={"tau": 17.0},
    populations="x",
)


def seasonal(field, state, length=1.0, **keywords):
    """`field(library, t, x, past)` serves SciPy too. There `x` and `past(lag)` are sequences."""
    return jp.SeasonalODE(
        lambda t, s, p, past: field(jnp, t, s, past), length, state=state, **keywords
    )


def by_scipy(field, start, end, least_lag, history=None, length=np.inf):
    """Return the solution as a function of the time. A step reads the steps before it."""
    start, ends, pieces = np.atleast_1d(start).astype(float), [], []

    def at(t):
        if t <= 0 or not pieces:
            return start if history is None else np.atleast_1d(history(t))
        return pieces[min(bisect.bisect_left(ends, t), len(ends) - 1)](t)

    def slope(t, x):
        return np.atleast_1d(field(np, t % length, x, lambda lag: at(t - lag)))

    solver = DOP853(
        slope, 0, start, end, max_step=least_lag, rtol=1e-11, atol=1e-30, first_step=1e-4
    )
    while solver.status == "running":
        solver.step()
        ends.append(solver.t)
        pieces.append(solver.dense_output())
    return lambda times: np.array([at(t) if t else start for t in times]).T


def flies(tau, eps=0.0, P=8.0):
    def field(m, t, x, past):
        (parents,) = past(tau)
        return P * (1 + eps * m.cos(2 * np.pi * t / 40)) * parents * m.exp(-parents) - 0.175 * x[0]

    return field
