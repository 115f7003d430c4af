"""Forced ODEs. Time is in forcing periods, and `c` is cos 2πt."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jaxpop as jp
from benchmarks.maps import Problem

TAU = 2 * math.pi


@dataclass(frozen=True)
class Forced(Problem):
    """`equations(library)` gives `field(c, x, y, first, second)`."""

    #: The RK4 steps in a year that its labels need.
    steps: int = 128

    def model(self) -> "jp.Model":
        import jax.numpy as jnp

        field = self.equations(jnp)
        return jp.SeasonalODE(
            lambda t, s, p: field(jnp.cos(TAU * t), *s, *p),
            state=dict(zip("xy", self.start)),
            params={name: low for name, (low, _) in self.window.items()},
            populations=("x", "y") if self.populations else (),
        )


def _predator_prey(m: Any) -> Callable[..., Any]:
    def field(c: Any, x: Any, y: Any, eps: Any, b0: Any) -> Any:
        eaten = 2 * TAU * x * y / (b0 * (1 + eps * c) + x)
        return TAU * x * (1 - x) - eaten, eaten - TAU * y

    return field


def _duffing(m: Any) -> Callable[..., Any]:
    T = TAU / 1.2
    return lambda c, x, y, force, damping: (T * y, T * (x - x**3 - damping * y + force * c))


def _epidemic(m: Any) -> Callable[..., Any]:
    def field(c: Any, S: Any, infected: Any, seasonality: Any, R0: Any) -> Any:
        cases = 26 * R0 * (1 + seasonality * c) * S * infected
        return 0.03 * (1 - S) - cases, cases - 26 * infected

    return field


def _brusselator(m: Any) -> Callable[..., Any]:
    def field(c: Any, x: Any, y: Any, force: Any, omega: Any) -> Any:
        T = TAU / omega
        return T * (0.4 + x * x * y - 2.2 * x + force * c), T * (1.2 * x - x * x * y)

    return field


def _van_der_pol(m: Any) -> Callable[..., Any]:
    def field(c: Any, x: Any, y: Any, force: Any, omega: Any) -> Any:
        return TAU / omega * y, TAU / omega * ((1 - x * x) * y - x + force * c)

    return field


PREDATOR_PREY = Forced(
    "predator_prey", _predator_prey, {"eps": (0, 0.8), "b0": (0.2, 0.45)}, (0.5, 0.2), True
)
FORCED = (
    PREDATOR_PREY,
    Forced("duffing", _duffing, {"force": (0.2, 0.7), "damping": (0.15, 0.45)}, (1, 0)),
    Forced(
        "epidemic",
        _epidemic,
        {"seasonality": (0, 0.4), "R0": (5, 20)},
        (0.1, 1e-3),
        True,
        steps=512,
    ),
    Forced("brusselator", _brusselator, {"force": (0, 0.2), "omega": (0.4, 1.2)}, (0.4, 3), True),
    Forced("van_der_pol", _van_der_pol, {"force": (0, 2), "omega": (0.6, 2.5)}, (1, 0)),
)
