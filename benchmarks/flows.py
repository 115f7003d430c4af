"""Autonomous flows of three variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jaxpop as jp
from benchmarks.maps import Problem


@dataclass(frozen=True, kw_only=True)
class Autonomous(Problem):
    """`equations(library)` gives `field(x, y, z, first, second)`."""

    #: What a loop of one's own must be told: an RK4 step, and about how long a loop takes.
    step: float
    loop_time: float

    def model(self) -> "jp.Model":
        field = self.equations(None)
        return jp.Flow(
            lambda s, p: field(*s, *p),
            state=dict(zip("xyz", self.start)),
            params={name: low for name, (low, _) in self.window.items()},
            populations=("x", "y", "z") if self.populations else (),
        )


def _rossler(m: Any) -> Callable[..., Any]:
    return lambda x, y, z, a, c: (-y - z, x + a * y, 0.2 + z * (x - c))


def _hastings_powell(m: Any) -> Callable[..., Any]:
    def field(x: Any, y: Any, z: Any, b1: Any, d2: Any) -> Any:
        grazed, hunted = 5 * x * y / (1 + b1 * x), 0.1 * y * z / (1 + 2 * y)
        return x * (1 - x) - grazed, grazed - hunted - 0.4 * y, hunted - d2 * z

    return field


FLOWS = (
    Autonomous(
        "rossler", _rossler, {"a": (0.1, 0.3), "c": (2, 12)}, (1, 1, 0), step=0.05, loop_time=6
    ),
    Autonomous(
        "hastings_powell",
        _hastings_powell,
        {"b1": (2, 6), "d2": (0.006, 0.014)},
        (0.8, 0.2, 8),
        True,
        step=0.2,
        loop_time=40,
    ),
)
