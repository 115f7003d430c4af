"""A flow's equilibria, as the fixed points of a map with the same bifurcations.

The map is one linearly implicit step, x + τ (1 − τA/2)⁻¹ f(x). It turns each eigenvalue λ of the
Jacobian A into the multiplier (2 + τλ)/(2 − τλ), which crosses the unit circle exactly when λ
crosses the imaginary axis, however stiff the flow. No ODE is solved.

A rate far from 1/τ gives a multiplier so near ±1 that its digits are lost: a slow Hopf point then
looks like a fold. So each equilibrium is given a time step τ that suits its own rates.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.derivatives import Derivatives
from jaxpop.bifurcation.numerics.family import Family, Period, Value
from jaxpop.bifurcation.numerics.jets import (
    BasePoint,
    MatrixJet,
    Variation,
    by_falling_modulus,
    solve_matrices,
)
from jaxpop.bifurcation.numerics.nearest_equilibrium import nearest_equilibrium
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import infinitesimal
from jaxpop.model.base import Model
from jaxpop.model.setting import Setting
from jaxpop.runtime.threads import interruptible

#: The steps are implicit, and settle in far fewer than an orbit's years.
_MOST_STEPS = 64
#: Beside the fastest rate, no slower one than this shortens the step.
_SLOWEST = 1e-4
#: Time steps differ by powers of this, so that like rows share a batch.
_STEP_FACTOR = 16.0


class Equilibria(Family):
    pair_kind = Bifurcation.HOPF
    double_one_name = "Bogdanov–Takens"
    # A flow that has only slowed down comes to the sum 2 by rounding, but goes no further.
    double_one_margin = 1e-12
    # The multiplier −1 belongs to an infinite eigenvalue.
    can_flip = False
    has_resonances = False
    own_columns = ("frequency", "growth")
    # The step solves with the whole Jacobian, so that is formed at any size.
    _is_always_dense = True
    _is_at_rest = True

    def __init__(
        self, system: FlatSystem, setting: Setting[Model], step_time: float, is_gpu: bool = False
    ) -> None:
        super().__init__(system, setting, is_gpu)
        self.step_time = step_time
        self.tolerance, self.bracket, self.noise, self.is_costly = 1e-9, 1e-4, 0.0, False
        self.is_cheap, self.transient_rounds, self.damped_rounds = True, 6, 0

    @cached_property
    def derivatives(self) -> Derivatives:
        # Only the pull along neutral directions has the step compiled in.
        name = f"field {self.step_time}" if self.space.neutral.dimension else "field"
        return Derivatives(self.compiled, name, self._field)

    def retimed(self, step_time: float) -> Self:
        twin = copy.copy(self)
        twin.step_time = float(step_time)
        vars(twin).pop("derivatives", None)
        return twin

    def suited_to_states(
        self, x: np.ndarray, values: np.ndarray, least_sizes: np.ndarray
    ) -> Iterator[tuple[Self, np.ndarray]]:
        scale = np.maximum(self.sizes(x), least_sizes)
        nearest = nearest_equilibrium(self, x, values, np.where(scale > 0, scale, 1.0))
        return self._suited_to_rates(middle_rate(self.system, nearest.eigenvalues))

    def suited_to_multipliers(self, mu: np.ndarray) -> Iterator[tuple[Self, np.ndarray]]:
        """Suit the time step to the frequency of a complex pair."""
        return self._suited_to_rates(np.abs(self.eigenvalues(mu)) * (mu.imag != 0))

    def multipliers_from(self, other: Self, multipliers: np.ndarray) -> np.ndarray:
        if other is self:
            return multipliers
        scaled = self.step_time * other.eigenvalues(multipliers)
        return by_falling_modulus((2 + scaled) / (2 - scaled))

    def year_statistics(self, x: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """Let a unit of time stand for the year."""

        def statistics(x: jax.Array, values: jax.Array) -> list[jax.Array]:
            theta, is_absent = self.compiled.theta(values), self.space.is_population & (x == 0)
            rates = self.system.rate(x + infinitesimal() * is_absent, theta)
            following = x + jnp.where(rates**2 < infinitesimal(), 0, rates)
            return [following, self.system.measure(x, theta, True)]

        widths = [self.size, self.system.summary_size]
        following, measures = self.compiled.function("at rest", statistics, widths)(x, values)
        return [following, measures, measures, measures, np.ones_like(following[..., :1])]

    def iterate(self, x: np.ndarray, values: np.ndarray, years: np.ndarray) -> np.ndarray:
        no_axes = np.zeros((len(x), 0, len(self.names)))
        for count in range(min(years.max(initial=0), _MOST_STEPS)):
            jet = self._matrices(BasePoint(x, values, years, np.ones_like(x), no_axes))
            step = solve_matrices(self._implicit(jet), jet.residual[:, None])[:, 0]
            # Rounding in the solution must not bring an absent population back.
            is_absent = self.space.is_population & (x == 0) & (jet.residual == 0)
            x = np.where(is_absent | (count >= years[:, None]), x, self.wrapped(x + step))
        return x

    def jet(self, base: BasePoint, directions: np.ndarray | None = None) -> MatrixJet:
        """Return the jet of the implicit step, without terms that vanish at an equilibrium."""
        jet, size = self._matrices(base), self.size
        implicit = self._implicit(jet)
        changes = solve_matrices(implicit, np.concatenate([jet.residual[:, None], jet.jacobian], 1))
        residual, changes, hessian = changes[:, 0], changes[:, 1:], None
        if directions is not None:
            middles = directions.copy()
            middles[..., :size] += directions @ changes / 2
            hessian = self._matrices(base, middles).hessian
        if hessian is not None:
            hessian = solve_matrices(implicit, hessian.reshape(len(residual), -1, size)).reshape(
                hessian.shape
            )
        return MatrixJet(residual, changes + np.eye(*changes.shape[1:]), hessian)

    def second_variation(
        self, base: BasePoint, directions: np.ndarray, one: Variation, other: Variation
    ) -> np.ndarray:
        """Use the midpoint rule: a direction d has the image d + τ Df (d + image)/2."""

        def middles(directions: np.ndarray, images: np.ndarray) -> np.ndarray:
            of_state, of_parameters = np.split(directions, [self.size], axis=-1)
            return np.concatenate([(of_state + images) / 2, of_parameters], axis=-1)

        one, other = (v._replace(directions=middles(v.directions, v.images)) for v in (one, other))
        directions = middles(directions, self.jet(base).first(directions))
        of_field = super().second_variation(base, directions, one, other)
        sides = of_field.reshape(len(of_field), -1, self.size)
        return solve_matrices(self._implicit(self._matrices(base)), sides).reshape(of_field.shape)

    def eigenvalues(self, multipliers: np.ndarray) -> np.ndarray:
        return (2 / self.step_time) * (multipliers - 1) / (multipliers + 1)

    def normal_form_factors(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        return 0 * mu, 2 * self.eigenvalues(mu), 1

    def born_period(self, kind: np.ndarray, period: np.ndarray) -> np.ndarray:
        """A Hopf point, which solves the Neimark–Sacker equations, gives a cycle of one loop."""
        return np.where(kind == Bifurcation.NEIMARK_SACKER, 1, -1)

    def cycle_name(self, period: int) -> str:
        return "equilibrium"

    def reported_period(self, period: Period) -> Period:
        return period * 0

    def reported_multiplier(self, value: Value) -> Value:
        return value * np.nan

    def reported_columns(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        others = {name: column for name, column in columns.items() if name != "rotation"}
        return others | {"frequency": self.frequency(columns["rotation"])}

    def frequency(self, rotation: np.ndarray) -> np.ndarray:
        """Return the radians per unit time of multipliers on the unit circle that turn so far."""
        return (2 / self.step_time) * np.tan(np.pi * rotation)

    def frequency_derivatives(self, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tangent = np.tan(np.pi * rotation)
        first = (2 * np.pi / self.step_time) * (1 + tangent**2)
        return first, 2 * np.pi * tangent * first

    def leading_columns(self, multipliers: np.ndarray) -> dict[str, np.ndarray]:
        rates = self._own_eigenvalues(multipliers)
        leading = rates[np.arange(len(rates)), np.argmax(rates.real, axis=1)]
        return {"growth": leading.real, "frequency": np.abs(leading.imag)}

    def leading_text(self, multipliers: np.ndarray) -> str:
        return f"eigenvalue has real part {self._own_eigenvalues(multipliers).real.max():.4g}"

    def _own_eigenvalues(self, multipliers: np.ndarray) -> np.ndarray:
        # Neutral directions were given multipliers of zero, and are no eigenvalues of the flow.
        return self.eigenvalues(multipliers[..., : self.size - self.space.neutral.dimension])

    def _suited_to_rates(self, rates: np.ndarray) -> Iterator[tuple[Self, np.ndarray]]:
        """Group the rows by the time step that they need. A rate of 0 or NaN keeps this one."""
        powers = np.round(-np.log(rates * self.step_time) / np.log(_STEP_FACTOR))
        # A step that is only one power out loses too few digits to matter.
        powers = np.where(np.isfinite(powers) & (np.abs(powers) > 1), powers, 0)
        for power in np.unique(powers):
            family = self.retimed(self.step_time * _STEP_FACTOR**power) if power else self
            yield family, np.flatnonzero(powers == power)

    def _matrices(self, base: BasePoint, directions: np.ndarray | None = None) -> MatrixJet:
        jet = self.model_jet(base, directions)
        assert isinstance(jet, MatrixJet)
        return jet

    def _implicit(self, jet: MatrixJet) -> np.ndarray:
        return np.eye(self.size) / self.step_time - jet.jacobian[:, : self.size] / 2

    def _residual(self, image: np.ndarray, base: BasePoint) -> np.ndarray:
        return image / base.scale

    def _field(self, x: jax.Array, values: jax.Array, years: jax.Array) -> jax.Array:
        """Return the field, with a pull back to the start's totals, and without running totals."""
        system, neutral = self.system, self.space.neutral
        level = neutral.rebalanced(x, self.compiled.start(values))
        is_absent = system.space.is_population & (jnp.abs(level) < infinitesimal())
        rates = system.rate(level + infinitesimal() * is_absent, self.compiled.theta(values))
        rates -= jax.lax.stop_gradient(
            jnp.where(is_absent & (rates**2 < infinitesimal()), rates, 0)
        )
        held = jnp.where(neutral.accumulates, jax.lax.stop_gradient(x), level)
        return jnp.where(neutral.accumulates, 0, rates) + (held - x) * (2 / self.step_time)


def step_time(system: FlatSystem, x: np.ndarray, theta: np.ndarray) -> float:
    """Return a time between the flow's time scales, rounded so that like problems share code."""
    inside = x + infinitesimal() * (system.space.is_population & (x == 0))
    jacobian = jax.jit(jax.jacfwd(system.rate))
    matrix = interruptible(jacobian, system.recording.has_open_loop)(inside, theta)
    eigenvalues = np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))
    return float(4.0 ** -np.ceil(np.log2(middle_rate(system, eigenvalues) or 1.0) / 2))


def middle_rate(system: FlatSystem, eigenvalues: np.ndarray) -> np.ndarray:
    """Return the geometric mean of the fastest and the slowest rate, along the last axis."""
    rates = np.sort(np.abs(eigenvalues))
    fastest, slowest = rates[..., -1], rates[..., system.space.neutral.dimension]
    return np.sqrt(fastest * np.maximum(slowest, _SLOWEST * fastest))
