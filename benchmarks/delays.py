"""Delay equations of one variable, x' = gain(x(t − τ)) − loss x."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jaxpop as jp
from benchmarks.maps import Problem


@dataclass(frozen=True, kw_only=True)
class Delayed(Problem):
    """`equations(library)` gives `field(c, x, late, second)`. The first parameter is the delay.

    `c` is the cosine of the season.
    """

    #: The length of a year; for a flow, about how long a loop takes.
    year: float
    is_forced: bool
    #: What a loop of one's own must be told: its RK4 steps in that time.
    steps: int

    def model(self) -> "jp.Model":
        import jax.numpy as jnp

        field, (delay, _) = self.equations(jnp), self.window

        def forced(t: Any, s: Any, p: Any, past: Any) -> Any:
            return field(jnp.cos(math.tau / self.year * t), s.x, past(p[0]).x, p[1])

        keywords: dict[str, Any] = {
            "memory": delay,
            "state": {"x": self.start[0]},
            "params": {name: low for name, (low, _) in self.window.items()},
            "populations": "x",
        }
        if self.is_forced:
            return jp.SeasonalODE(forced, self.year, **keywords)
        return jp.Flow(lambda s, p, past: field(0, s.x, past(p[0]).x, p[1]), **keywords)


def _mackey_glass(m: Any) -> Callable[..., Any]:
    return lambda c, x, late, beta: beta * late / (1 + late**10) - 0.1 * x


def _blowflies(m: Any) -> Callable[..., Any]:
    return lambda c, x, late, eps: 8 * (1 + eps * c) * late * m.exp(-late) - 0.175 * x


DELAYED = (
    Delayed(
        "mackey_glass",
        _mackey_glass,
        {"tau": (2, 30), "beta": (0.15, 0.3)},
        (1.1,),
        True,
        year=50,
        is_forced=False,
        steps=100,
    ),
    Delayed(
        "blowflies",
        _blowflies,
        {"tau": (2, 25), "eps": (0, 0.9)},
        (1.0,),
        True,
        year=40,
        is_forced=True,
        steps=64,
    ),
)
