"""Thresholds under random drivers: where a growth rate when rare, or the exponent, crosses zero.

There is no cycle to continue. A scan of the range brackets the first change, and long runs with the
same draws locate the zero within that bracket.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.gradients.path import ExponentGradient
from jaxpop.analyses.gradients.variation import Direction
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.response.averages import Estimate, in_whole_batches
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.runtime.choices import Choices
from jaxpop.scans.engine import rows_of
from jaxpop.scans.engines import engine_for
from jaxpop.scans.gradients.averaging import Paths, Reported, averages_along
from jaxpop.scans.gradients.orbits import Orbits, attractors_of
from jaxpop.scans.gradients.paths import exponent_slopes, relative
from jaxpop.scans.gradients.request import GradientRequest
from jaxpop.scans.study import Study

#: The values of the exponent to which a parabola is fitted, and how often that is done.
_SAMPLES, _FITS = 8, 6
#: In standard errors of the exponent: how far on each side of its zero the last fit reaches.
_REACH = 8
#: The relative change of a parameter, where a derivative along the path is not to be had.
_DIFFERENCE = 0.03


class NoCrossing(ValueError):
    """The range has no threshold, or none that can be located."""


class Crossing(NamedTuple):
    kind: np.ndarray
    value: np.ndarray
    error: np.ndarray
    x: np.ndarray
    #: By each of the request's names.
    slopes: np.ndarray
    slope_errors: np.ndarray

    @staticmethod
    def none(size: int, count: int) -> "Crossing":
        unknown = (np.full(shape, np.nan) for shape in ((), (), size, count, count))
        return Crossing(np.asarray(Bifurcation.NONE), *unknown)


class _Bracket(NamedTuple):
    kind: Bifurcation
    ends: np.ndarray
    #: One orbit, whose exponent is the one that crosses.
    orbit: Orbits


class StochasticSearch:
    """The study's one varying name is the threshold's."""

    def __init__(self, study: Study, names: tuple[str, ...], device: str) -> None:
        (self._name,), self._names = study.setting.varying, names
        self._use(study, Choices(device="gpu" if device == "gpu" else "cpu"))
        self._own = self.request.place(self._name)
        self._years = in_whole_batches(study.criteria.max_steps)

    def _use(self, study: Study, choices: Choices) -> None:
        self._study, self.engine = study, engine_for(study, choices)
        self.request = GradientRequest(study, self._names)

    def first(self, start: float, stop: float, steps: int) -> Crossing:
        """Return the first threshold on the way from `start` to `stop`."""
        bracket = self._bracket(np.linspace(start, stop, steps + 1))
        value, error, rise = self._zero(bracket, sorted((start, stop)))
        found, slope = self._sensitivities(bracket, value, error, rise)
        errors, spread = found.error, error / abs(slope)
        if bracket.kind != Bifurcation.CHAOS:
            # They would be others at a value that is one standard error away.
            beside = self._sensitivities(bracket, value + spread, error, rise)[0]
            errors = np.hypot(errors, beside.value - found.value)
        state = bracket.orbit.at.state[0, self._study.system.space.layout.present_entries]
        numbers = bracket.kind, value, spread, state, found.value, errors
        return Crossing(*map(np.asarray, numbers))

    def _sensitivities(
        self, bracket: _Bracket, value: float, error: float, rise: Estimate
    ) -> tuple[Estimate[np.ndarray], float]:
        """Return the zero's derivatives, and that of the exponent by the threshold's parameter."""
        orbit = self._moved(bracket.orbit, np.array([value]))
        slopes = self._slopes(bracket.kind, orbit, error, rise)
        own = Estimate(slopes.value[self._own], slopes.error[self._own])
        sensitivities = -slopes.value / own.value
        errors = np.hypot(slopes.error, sensitivities * own.error) / abs(own.value)
        sensitivities[self._own] = errors[self._own] = 0
        return Estimate(sensitivities, errors), own.value

    def _bracket(self, values: np.ndarray) -> _Bracket:
        batch = self._study.points({self._name: values}, len(values))
        result = self.engine.classified(*batch)
        if (result.kind == Kind.FAILED).any() and (finer := self._study.finer()):
            self._use(finer, self.engine.choices)
            return self._bracket(values)
        at = attractors_of(self.engine.system, result, batch)
        # A linear model escapes as soon as it can grow, and still has its growth rate.
        has_rate = ~np.isnan(result.lyapunov) & (result.kind != Kind.UNRESOLVED)
        is_lost = ~has_rate & (result.kind != Kind.UNRESOLVED)
        known = np.flatnonzero(has_rate & (np.cumsum(is_lost) == 0))
        for before, after in itertools.pairwise(known.tolist()):
            if not (found := _change(result, at.is_absent, before, after)):
                continue
            kind, row, is_perturbed = found
            own = rows_of(at, np.array([row]))
            own = own if is_perturbed is None else own._replace(is_perturbed=is_perturbed[None])
            blank = self.request.directions({self._name: values[:1]}, 1)
            orbit = Orbits(rows_of(result, np.array([row])), own, self.request.varied, blank)
            return _Bracket(kind, values[[before, after]], orbit)
        raise NoCrossing(self._why_none(values, result, is_lost))

    def _zero(self, bracket: _Bracket, limits: list[float]) -> tuple[float, float, Estimate]:
        """Return the zero, the exponent's standard error there, and the slope of the last fit."""
        centre, half = bracket.ends.mean(), float(np.ptp(bracket.ends))
        for _ in range(_FITS):
            values = np.linspace(
                max(centre - half, limits[0]), min(centre + half, limits[1]), _SAMPLES
            )
            found = self._exponents(self._moved(bracket.orbit, values))
            if not np.isfinite(found.value).all():
                half /= 2
                continue
            parabola = np.polynomial.Polynomial.fit(values, found.value, 2)
            roots = parabola.roots()
            roots = roots.real[(roots.imag == 0) & (np.abs(roots - centre) <= 3 * half)]
            if not len(roots):
                break
            centre, error = roots[np.argmin(np.abs(roots - centre))], np.median(found.error)
            slope = parabola.deriv()(centre)
            wanted = max(_REACH * error / abs(slope), 1e-6 * np.ptp(limits))
            if half <= 2 * wanted and values[0] <= centre <= values[-1]:
                scatter = np.std(found.value - parabola(values), ddof=3)
                return centre, error, Estimate(slope, scatter / (np.std(values) * _SAMPLES**0.5))
            half = max(half / 16, wanted)
        low, high = sorted(bracket.ends)
        what = "exponent" if bracket.kind == Bifurcation.CHAOS else "growth rate when rare"
        raise NoCrossing(
            f"the outcome changes between {self._name} = {low:g} and {high:g}, but the {what} was "
            "not found to cross zero there, as when noise moves an orbit to another attractor; "
            "look at a scan of that range, or raise `steps`"
        )

    def _slopes(
        self, kind: Bifurcation, orbit: Orbits, error: float, rise: Estimate
    ) -> Estimate[np.ndarray]:
        """Return the exponent's derivatives: along the path if they converge, or by differences."""
        slopes = Estimate(*np.full((2, len(self.request.names)), np.nan))
        # At the onset of chaos a tangent has no mean.
        if kind != Bifurcation.CHAOS:
            found = exponent_slopes(
                self.engine, orbit, np.arange(1), np.zeros(1), error, self._years
            )
            slopes = Estimate(found.value[0], found.error[0])
        if (is_missing := np.isnan(slopes.value)).any():
            scaled, lengths = relative(self.engine.system, orbit.varied, orbit.at, orbit.directions)
            low, high = (self._exponents(orbit, scaled, k * _DIFFERENCE) for k in (-1, 1))
            factors = lengths[0] / (2 * _DIFFERENCE)
            differences = (
                (high.value - low.value) * factors,
                np.hypot(high.error, low.error) * factors,
            )
            for old, new, fitted in zip(slopes, differences, rise):
                new[self._own] = fitted
                old[is_missing] = new[is_missing]
        return slopes

    def _moved(self, orbit: Orbits, values: np.ndarray) -> Orbits:
        """Return the orbit at each of these values of the parameter."""
        given, first = ({self._name: values}, len(values)), np.zeros(len(values), int)
        starts, thetas = self._study.points(*given)
        at = jax.tree.map(lambda each: each[first], orbit.at)._replace(theta=thetas)
        if len((neutral := self.engine.system.space.neutral).totals):
            at = at._replace(
                state=np.asarray(jax.vmap(neutral.rebalanced)(at.state, jnp.asarray(starts)))
            )
        return orbit._replace(at=at, directions=self.request.directions(*given))

    def _exponents(
        self, orbits: Orbits, directions: Direction[np.ndarray] | None = None, shift: float = 0.0
    ) -> Estimate[np.ndarray]:
        """Return each orbit's exponent; or that of one orbit, shifted in each of the directions."""
        directions = directions or Direction(*(0 * each[:, :1] for each in orbits.directions))
        unknown = np.full(len(orbits.at.state), np.nan)
        paths = Paths(orbits.at, unknown, directions, Reported(unknown, unknown, unknown))
        analysis = ExponentGradient(self.engine.system, orbits.varied)
        found = averages_along(self.engine, analysis, paths, self._years, shift)
        return Estimate(found.values.ravel(), found.value_errors.ravel())

    def _why_none(self, values: np.ndarray, result: Result[np.ndarray], is_lost: np.ndarray) -> str:
        name, model = self._name, self.engine.system.model.name
        if is_lost.any():
            place = int(np.argmax(is_lost))
            kind = Kind(int(result.kind[place])).name.lower()
            return (
                f"at {name} = {values[place]:g}, before any threshold, {model} is {kind} and has "
                "no exponent; choose another range or start. Draws of whole numbers never give "
                "one: use jp.risk for those"
            )
        return (
            f"from {name} = {values[0]:g} to {values[-1]:g} no population of {model} comes or "
            "goes, and neither `invasion` nor `lyapunov` changes sign; widen the range, or raise "
            "`steps` to find a narrow window"
        )


def _change(
    result: Result[np.ndarray], is_absent: np.ndarray, before: int, after: int
) -> tuple[Bifurcation, int, np.ndarray | None] | None:
    """Return how two neighbours differ, the one to start from, and any entries that invade."""
    for row, other in ((before, after), (after, before)):
        if (arriving := is_absent[row] & ~is_absent[other]).any():
            return Bifurcation.TRANSCRITICAL, row, arriving
    if result.invasion[before] * result.invasion[after] <= 0:
        return Bifurcation.TRANSCRITICAL, before, is_absent[before]
    if result.lyapunov[before] * result.lyapunov[after] <= 0:
        return Bifurcation.CHAOS, before, None
    return None
