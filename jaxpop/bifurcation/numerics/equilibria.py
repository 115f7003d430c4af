"""A flow's equilibria, as the fixed points of a map with the same bifurcations.

The map is one linearly implicit step, x + τ (1 − τA/2)⁻¹ f(x). It turns each eigenvalue λ of the
Jacobian A into the multiplier (2 + τλ)/(2 − τλ), which crosses the unit circle exactly when λ
crosses the imaginary axis, however stiff the flow. No ODE is solved.
"""

import copy
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.numerics.derivatives import Function
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import MatrixJet, Site, solve_matrices
from jaxpop.dynamics.flat import FlatSystem, hair
from jaxpop.model.base import Model
from jaxpop.model.setting import Setting
from jaxpop.runtime.threads import interruptible

#: The steps are implicit, and settle in far fewer than an orbit's years.
_MOST_STEPS = 64
#: Beside the fastest rate, no slower one than this shortens the step.
_SLOWEST = 1e-4


class Equilibria(Family):
    """The step solves with the whole Jacobian, so that is formed at any size."""

    is_field = True

    def __init__(
        self, system: FlatSystem, setting: Setting[Model], step_time: float, is_gpu: bool = False
    ) -> None:
        super().__init__(system, setting, is_gpu)
        self.step_time = step_time
        self._key += "field"
        self.tolerance, self.bracket, self.noise, self.is_costly = 1e-9, 1e-4, 0.0, False
        self.is_limit_cycle = False

    @property
    def _derivatives_name(self) -> str:  # type: ignore[override]
        # Only the pull along neutral directions has the step compiled in.
        return f"derivatives {self.step_time if self.system.neutral.dimension else ''}"

    def retimed(self, step_time: float) -> Self:
        twin = copy.copy(self)
        twin.step_time = float(step_time)
        vars(twin).pop("derivatives", None)
        return twin

    def survey(self, x: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """At rest, a unit of time stands for the year."""

        def surveyed(x: jax.Array, values: jax.Array) -> list[jax.Array]:
            system, theta = self.system, self._theta(values)
            rates = system.rate(x + hair() * (system.is_population & (x == 0)), theta)
            return [x + jnp.where(rates**2 < hair(), 0, rates), system.measure(x, theta, True)]

        count = len(self.system.quantities) + 2 * len(self.model.angles)
        following, measures = self._kernel("survey", surveyed, [self.size, count])(x, values)
        return [following, measures, measures, measures]

    def iterate(self, x: np.ndarray, values: np.ndarray, years: np.ndarray) -> np.ndarray:
        no_axes = np.zeros((len(x), 0, len(self.names)))
        for count in range(min(years.max(initial=0), _MOST_STEPS)):
            terms = self._matrices(Site(x, values, years, np.ones_like(x), no_axes))
            step = solve_matrices(self._implicit(terms), terms.gap[:, None])[:, 0]
            # Rounding in the solution must not bring an absent population back.
            is_absent = self.system.is_population & (x == 0) & (terms.gap == 0)
            x = np.where(is_absent | (count >= years[:, None]), x, self.wrapped(x + step))
        return x

    def jet(self, site: Site, directions: np.ndarray | None = None) -> MatrixJet:
        """Terms that vanish at an equilibrium are left out."""
        terms, size = self._matrices(site), self.size
        implicit = self._implicit(terms)
        changes = solve_matrices(implicit, np.concatenate([terms.gap[:, None], terms.slopes], 1))
        gap, changes, bends = changes[:, 0], changes[:, 1:], None
        if directions is not None:
            middles = directions.copy()
            middles[..., :size] += directions @ changes / 2
            bends = self._matrices(site, middles).bends
        if bends is not None:
            bends = solve_matrices(implicit, bends.reshape(len(gap), -1, size)).reshape(bends.shape)
        return MatrixJet(gap, changes + np.eye(*changes.shape[1:]), bends)

    def eigenvalues(self, multipliers: np.ndarray) -> np.ndarray:
        return (2 / self.step_time) * (multipliers - 1) / (multipliers + 1)

    def multipliers(self, eigenvalues: np.ndarray) -> np.ndarray:
        return (2 + self.step_time * eigenvalues) / (2 - self.step_time * eigenvalues)

    def frequency(self, rotation: np.ndarray) -> np.ndarray:
        """In radians per unit time, of multipliers on the unit circle that turn so far."""
        return (2 / self.step_time) * np.tan(np.pi * rotation)

    def _matrices(self, site: Site, directions: np.ndarray | None = None) -> MatrixJet:
        terms = self.terms(site, directions)
        assert isinstance(terms, MatrixJet)
        return terms

    def _implicit(self, terms: MatrixJet) -> np.ndarray:
        return np.eye(self.size) / self.step_time - terms.slopes[:, : self.size] / 2

    def _gap(self, image: np.ndarray, site: Site) -> np.ndarray:
        return image / site.scale

    def _function(self) -> Function:
        return self._traced(self._field)

    def _field(self, x: jax.Array, values: jax.Array, years: jax.Array) -> jax.Array:
        """The flow's own, but that it leads back to the start's totals and ignores running ones."""
        system, neutral = self.system, self.system.neutral
        level = neutral.rebalanced(x, self._resolve(values)[-self.size :])
        is_absent = system.is_population & (jnp.abs(level) < hair())
        rates = system.rate(level + hair() * is_absent, self._theta(values))
        rates -= jax.lax.stop_gradient(jnp.where(is_absent & (rates**2 < hair()), rates, 0))
        held = jnp.where(neutral.accumulates, jax.lax.stop_gradient(x), level)
        return jnp.where(neutral.accumulates, 0, rates) + (held - x) * (2 / self.step_time)


def step_time(system: FlatSystem, x: np.ndarray, theta: np.ndarray) -> float:
    """Between the flow's time scales, and rounded so that like problems share compiled code."""
    inside = x + hair() * (system.is_population & (x == 0))
    jacobian = jax.jit(jax.jacfwd(system.rate))
    matrix = interruptible(jacobian, system.recording.has_open_loop)(inside, theta)
    eigenvalues = np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))
    return float(4.0 ** -np.ceil(np.log2(middle_rate(system, eigenvalues) or 1.0) / 2))


def middle_rate(system: FlatSystem, eigenvalues: np.ndarray) -> np.ndarray:
    """The geometric mean of the fastest and the slowest, along the last axis."""
    rates = np.sort(np.abs(eigenvalues))
    fastest, slowest = rates[..., -1], rates[..., system.neutral.dimension]
    return np.sqrt(fastest * np.maximum(slowest, _SLOWEST * fastest))
