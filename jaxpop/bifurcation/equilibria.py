"""A flow's equilibria, as the fixed points of a map with the same bifurcations.

The map is one linearly implicit step, x + τ (1 − τA/2)⁻¹ f(x). It turns each eigenvalue λ of the
Jacobian A into the multiplier (2 + τλ)/(2 − τλ), which crosses the unit circle exactly when λ
crosses the imaginary axis, however stiff the flow. No ODE is solved.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.family import Family
from jaxpop.systems.flat import FlatSystem, hair
from jaxpop.systems.setting import Setting

#: Beside the fastest rate, no slower one than this shortens the step.
_SLOWEST = 1e-4


class Equilibria(Family):
    def __init__(self, system: FlatSystem, setting: Setting, step_time: float) -> None:
        super().__init__(system, setting)
        self.step_time = step_time
        self._key += repr(step_time)
        self.tolerance, self.bracket, self.is_costly = 1e-9, 1e-4, False
        self.is_limit_cycle = False

    def field(self, x: jax.Array, values: jax.Array) -> jax.Array:
        """The flow's own, but that it leads back to the start's totals and ignores running ones."""
        system, neutral = self.system, self.system.neutral
        level = neutral.rebalanced(x, self._resolve(values)[-self.size :])
        is_absent = system.is_population & (jnp.abs(level) < hair())
        rates = system.rate(level + hair() * is_absent, self.theta(values))
        rates -= jax.lax.stop_gradient(jnp.where(is_absent & (rates**2 < hair()), rates, 0))
        held = jnp.where(neutral.accumulates, jax.lax.stop_gradient(x), level)
        return jnp.where(neutral.accumulates, 0, rates) + (held - x) * (2 / self.step_time)

    def iterate(self, x: jax.Array, values: jax.Array, years: Any) -> jax.Array:
        """One step: an equilibrium has no period."""
        matrix = jnp.eye(self.size) / self.step_time - jax.jacfwd(self.field)(x, values) / 2
        rates = self.field(x, values)
        step = jnp.linalg.solve(matrix, rates)
        # Rounding in the solution must not bring an absent population back.
        is_absent = self.system.is_population & (x == 0) & (rates == 0)
        return self.system.wrapped(x + step - jax.lax.stop_gradient(jnp.where(is_absent, step, 0)))

    def eigenvalues(self, multipliers: Any) -> Any:
        return (2 / self.step_time) * (multipliers - 1) / (multipliers + 1)

    def frequency(self, rotation: Any) -> Any:
        """In radians per unit time, of multipliers on the unit circle that turn so far."""
        tan = jnp.tan if isinstance(rotation, jax.Array) else np.tan
        return (2 / self.step_time) * tan(np.pi * rotation)


def step_time(system: FlatSystem, x: np.ndarray, theta: np.ndarray) -> float:
    """Between the flow's time scales, and rounded so that like problems share compiled code."""
    matrix = jax.jacfwd(system.rate)(x + hair() * (system.is_population & (x == 0)), theta)
    rates = np.sort(np.abs(np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))))
    fastest, slowest = rates[-1] or 1.0, rates[system.neutral.dimension]
    middle = np.sqrt(fastest * max(slowest, _SLOWEST * fastest))
    return float(4.0 ** -np.ceil(np.log2(middle) / 2))
