"""Food chains with no seasons."""

from typing import Unpack

from jaxpop.inputs.types import FlowSolving, Named, NewState, Params
from jaxpop.model.base import Model
from jaxpop.model.flows import Flow


def rosenzweig_macarthur(**solving: Unpack[FlowSolving]) -> Model:
    """Logistic prey x and a predator y that saturates, as a flow in scaled units.

        x' = x (1 − x/K) − x y/(1 + x)
        y' = y (x/(1 + x) − m)

    K is the prey's capacity and m the predator's death rate. The predator persists above
    K = m/(1 − m), and cycles begin at K = (1 + m)/(1 − m). Keywords (section, solver, rtol, atol,
    max_steps) go to `Flow`.

    Source: Rosenzweig and MacArthur (1963), American Naturalist 97, 209–223.
    """

    def field(s: Named, p: Params) -> NewState:
        eaten = s.x * s.y / (1 + s.x)
        return s.x * (1 - s.x / p.K) - eaten, eaten - p.m * s.y

    return Flow(
        field,
        state={"x": 1.0, "y": 0.5},
        params={"K": 4.0, "m": 0.5},
        populations=("x", "y"),
        name="rosenzweig_macarthur",
        **solving,
    )


def hastings_powell(**solving: Unpack[FlowSolving]) -> Model:
    """A chain of a resource x, a consumer y and a top predator z, as a flow in scaled units.

        x' = x (1 − x) − f1(x) y,          fi(u) = ai u/(1 + bi u)
        y' = f1(x) y − f2(y) z − d1 y
        z' = f2(y) z − d2 z

    a1 and a2 are attack rates, b1 and b2 saturations, and d1 and d2 death rates. The defaults give
    the chaotic "teacup". Keywords (section, solver, rtol, atol, max_steps) go to `Flow`.

    Source: Hastings and Powell (1991), Ecology 72, 896–903.
    """

    def field(s: Named, p: Params) -> NewState:
        grazed = p.a1 * s.x * s.y / (1 + p.b1 * s.x)
        hunted = p.a2 * s.y * s.z / (1 + p.b2 * s.y)
        return s.x * (1 - s.x) - grazed, grazed - hunted - p.d1 * s.y, hunted - p.d2 * s.z

    return Flow(
        field,
        state={"x": 0.8, "y": 0.2, "z": 8.0},
        params={"a1": 5.0, "b1": 3.0, "a2": 0.1, "b2": 2.0, "d1": 0.4, "d2": 0.01},
        populations=("x", "y", "z"),
        name="hastings_powell",
        **solving,
    )
