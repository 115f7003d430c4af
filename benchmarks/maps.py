"""Maps, as a user would write them for jaxpop and for Numba."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxpop as jp

LABELS = Path(__file__).parent.parent / "tests" / "data" / "labels"


@dataclass(frozen=True)
class Problem:
    """A map over a window of two parameters."""

    name: str
    #: `equations(library)` gives `step(x, y, first, second)`, in `math` or in `jax.numpy`.
    equations: Callable[[Any], Callable[..., Any]]
    window: dict[str, tuple[float, float]]
    start: tuple[float, ...]
    populations: bool = False
    angle: bool = False

    def model(self) -> "jp.Model":
        import jax.numpy as jnp  # The Numba loop's first result must not wait for this.

        step, names = self.equations(jnp), "xy"[: len(self.start)]
        return jp.Map(
            lambda s, p: step(s[0], s[-1], *p)[: len(names)],
            state=dict(zip(names, self.start)),
            params={name: low for name, (low, _) in self.window.items()},
            populations=tuple(names) if self.populations else (),
            angles={"x": 1.0} if self.angle else None,
        )

    def axes(self, side: int) -> dict[str, np.ndarray]:
        return {name: np.linspace(*limits, side) for name, limits in self.window.items()}

    def points(self, side: int) -> list[np.ndarray]:
        return [mesh.ravel() for mesh in np.meshgrid(*self.axes(side).values(), indexing="ij")]

    def sample(self, side: int, count: int) -> list[np.ndarray]:
        """Some of the grid's points, at random, for a program too slow to do them all."""
        chosen = np.random.default_rng(0).permutation(side**2)[:count]
        return [values[chosen] for values in self.points(side)]

    def errors(self, classify: Callable[..., Any], most: int | None = None) -> str:
        """How often `classify(first, second)`, which gives kinds and periods, misses the labels."""
        if not (LABELS / f"{self.name}.csv").exists():
            kinds = classify(*self.sample(512, 2000))[0]
            return f"{np.mean(kinds == jp.Kind.UNRESOLVED):.2%} unresolved"
        with (LABELS / f"{self.name}.csv").open() as file:
            rows = list(csv.DictReader(file))[:most]
        kinds, periods = classify(*(np.array([float(r[n]) for r in rows]) for n in self.window))
        unresolved = kinds == jp.Kind.UNRESOLVED
        right = (kinds == [jp.Kind[row["kind"].upper()] for row in rows]) & (
            periods == [int(row["period"]) for row in rows]
        )
        return f"{np.mean(~right & ~unresolved):.2%} wrong, {np.mean(unresolved):.2%} unresolved"


def _consumer(m: Any) -> Callable[..., Any]:
    def step(j: Any, a: Any, load: Any, delta: Any) -> Any:
        alpha = delta / 40
        beta = delta - alpha * a - 0.01
        growth = m.exp(beta)
        D = 1 + alpha * j * (growth - 1) / beta
        return 0.5 * a * (beta - m.log(D)), 0.5 * (a + load / (delta - 0.01) * j * growth / D)

    return step


def _survival(m: Any) -> Callable[..., Any]:
    return lambda x, y, F, P: (F * y, P * m.exp(-(x + y)) * x)


def _circle(m: Any) -> Callable[..., Any]:
    return lambda x, y, omega, K: (x + omega - K * m.sin(2 * math.pi * x) / (2 * math.pi), 0.0)


def _henon(m: Any) -> Callable[..., Any]:
    return lambda x, y, a, b: (1 - a * x * x + y, b * x)


SHOWCASE = Problem("consumer", _consumer, {"load": (7.6, 9.6), "delta": (0.15, 1)}, (1, 1), True)
PROBLEMS = (
    SHOWCASE,
    Problem("survival", _survival, {"F": (5, 60), "P": (0.2, 1)}, (1, 0.5), populations=True),
    Problem("circle", _circle, {"omega": (0, 1), "K": (0, 2)}, (0.1,), angle=True),
    Problem("henon", _henon, {"a": (0, 1.6), "b": (-0.4, 0.4)}, (0.1, 0.1)),
)


def _ikeda(m: Any) -> Callable[..., Any]:
    def step(x: Any, y: Any, gain: Any, phase: Any) -> Any:
        t = phase - 6 / (1 + x * x + y * y)
        return 1 + gain * (x * m.cos(t) - y * m.sin(t)), gain * (x * m.sin(t) + y * m.cos(t))

    return step


def _delayed(m: Any) -> Callable[..., Any]:
    return lambda x, y, lag, r: (x * m.exp(r * (1 - (1 - lag) * x - lag * y)), x)


def _hassell(m: Any) -> Callable[..., Any]:
    return lambda x, y, R, b: (R * x * (1 + x) ** -b, 0.0)


def _parasitoid(m: Any) -> Callable[..., Any]:
    return lambda x, y, r, c: (x * m.exp(r * (1 - x) - y), c * x * (1 - m.exp(-y)))


def _neurons(m: Any) -> Callable[..., Any]:
    return lambda x, y, a, b: (m.tanh(a * x - b * y + 0.2), m.tanh(1.5 * x))


#: These have no labels, and played no part in any tuning.
OTHERS = (
    Problem("Ikeda", _ikeda, {"gain": (0.3, 0.95), "phase": (0, 1)}, (0.1, 0.1)),
    Problem("delayed Ricker", _delayed, {"lag": (0, 1), "r": (0.5, 3)}, (0.5, 0.4), True),
    Problem("Hassell", _hassell, {"R": (2, 100), "b": (1, 8)}, (0.3,), True),
    Problem("host and parasitoid", _parasitoid, {"r": (0.5, 3), "c": (1, 5)}, (0.5, 0.3), True),
    Problem("two neurons", _neurons, {"a": (-2, 3), "b": (0, 4)}, (0.1, 0.2)),
)
#: What puts the catalogue's `consumer_resource` on the showcase's axes.
THETA = {"theta": lambda p: p.load / (p.delta - p.q)}
