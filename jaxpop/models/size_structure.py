"""A population structured by size: a transport equation, in finite volumes."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Named, NewState, Params, SeasonSolving
from jaxpop.model.base import Model
from jaxpop.model.odes import SeasonalODE

#: A year is thousands of evaluations of the field, so far fewer years are spent than on a map.
_BUDGETS = {"first_round": 16, "max_period": 32, "chaos_steps": 400, "max_steps": 2048}


def daphnia(cells: int = 300, **solving: Unpack[SeasonSolving]) -> Model:
    """Daphnia of length x, at density n(x), that graze seasonally growing algae F.

    With h = F/(Fh + F) and the growth g = gamma (xm h − x), for x from x0 to xm:

        ∂n/∂t + ∂(g n)/∂x = −mu n,     g n at x0 = B = rm h ∫ x² n dx over x ≥ xj
        F' = alpha0 (1 + a_f sin(2πt/T_f)) F (1 − F/K) − nu h ∫ x² n dx

    x0, xj and xm are the lengths at birth, at maturity and at most (mm); Fh is the food at half
    intake, gamma the growth rate, rm the birth rate, mu the death rate and nu the intake; alpha0
    and K are the algae's growth rate and capacity. One year is T_f days, and a_f is the forcing.
    The paper's case A is K = 0.5, and case B is K = 0.7.

    n holds the mean density in each of `cells` equal cells, with upwind fluxes between them. The
    observable `births` is B, and `abundance` is ∫ n dx. Other keywords (solver, rtol, atol,
    steps, max_steps) go to `SeasonalODE`; rtol is 1e-6, far below the error of the cells.

    A year is thousands of evaluations of the field. So a scan spends at most 2,048 years on a
    point, looks for periods up to 32, and calls chaos after 400 years.

    Source: Heilmann, Starke, Andersen, Thygesen and Sørensen, Ecological Complexity 28 (2016).
    """
    cells = whole_number("cells", cells, least=2)
    faces, centres = np.arange(cells + 1), np.arange(cells) + 0.5

    def width(p: Params) -> Array:
        return (p.xm - p.x0) / cells

    def surface(n: Array, p: Params) -> Array:
        return jnp.sum((p.x0 + centres * width(p)) ** 2 * n) * width(p)

    def births(s: Named, p: Params) -> Array:
        mature = jnp.clip(faces[1:] - (p.xj - p.x0) / width(p), 0, 1)
        return p.rm * s.F / (p.Fh + s.F) * surface(mature * s.n, p)

    def field(t: Array, s: Named, p: Params) -> NewState:
        n, F = s
        h = F / (p.Fh + F)
        g = p.gamma * (p.xm * h - (p.x0 + faces[1:-1] * width(p)))
        flux = jnp.hstack([births(s, p), g * jnp.where(g > 0, n[:-1], n[1:]), 0])
        growth = p.alpha0 * (1 + p.a_f * jnp.sin(2 * jnp.pi * t / p.T_f))
        return (
            (flux[:-1] - flux[1:]) * (1 / width(p)) - p.mu * n,
            growth * F * (1 - F / p.K) - p.nu * h * surface(n, p),
        )

    forcing = {"a_f": 0.0, "T_f": 30.0, "K": 0.7, "mu": 0.25}
    lengths = {"x0": 0.6, "xj": 1.4, "xm": 3.5}
    rates = {"Fh": 0.164, "gamma": 0.11, "rm": 1.0, "nu": 0.007, "alpha0": 0.5}
    defaults: SeasonSolving = {} if "steps" in solving else {"rtol": 1e-6, "max_steps": 16_384}
    return SeasonalODE(
        field,
        "T_f",
        state={"n": 20 * np.exp(-8 * centres / cells), "F": 0.3},
        params=forcing | lengths | rates,
        populations=("n",),
        observables={"births": births, "abundance": lambda s, p: s.n.sum() * width(p)},
        criteria=_BUDGETS,
        name="daphnia",
        **(defaults | solving),
    )
