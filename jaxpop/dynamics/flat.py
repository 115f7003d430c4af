"""The one interface that analyses see: a year as a map of flat vectors.

A year is a map's step, a season with its event, or a flow's Poincaré return. Each kind of model
implements it in its own `_year` and the methods beside that.
"""

import copy
import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.dynamics.forcing.check import ForcingCheck
from jaxpop.dynamics.neutral import Neutral
from jaxpop.dynamics.space import StateSpace, infinitesimal
from jaxpop.dynamics.traced import TracedYear
from jaxpop.inputs.types import Named, Params
from jaxpop.integrate.approximations import cos, sin
from jaxpop.integrate.gaps import gaps_in_map
from jaxpop.jaxprs.fingerprint import fingerprint
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.driven import DrivenModel
from jaxpop.model.recording import Recording
from jaxpop.state.frames import TangentFrame
from jaxpop.state.resolution import Resolution
from jaxpop.state.summary import DrivenValues, Summary


class FlatSystem:
    """A model on a flat state `x` and a flat vector of parameters `theta`."""

    #: What a user should be told before a run.
    notice: str | None = None
    #: Finite differences raise it.
    _least_noise = 0.0
    #: For each entry, what stands in for zero.
    _stand_ins: Array | None = None
    #: For each quantity, the level from which `survey` also measures the squared distance.
    _origin: Array | None = None

    #: The parameters that may have tangents; None for all.
    _varied: tuple[str, ...] | None = None

    def __init__(self, model: Model) -> None:
        check_is_model(model)
        #: The traces of the user's functions. A model from another system keeps that one's.
        self.recording = model._recording or Recording(model.name, model._layout.size)
        self.model = model._recorded(self.recording)
        self.size, self.parameter_count = model._layout.size, model._parameter_layout.size
        self.quantities = (*model.state, *model.observables)
        #: What `survey` summarises: each quantity, and then each angle's cosine and sine.
        self.summary_size = len(self.quantities) + 2 * len(model.angles)
        self.is_continuous, self.clock = model._is_continuous, model._clock
        #: Whether `on_section` has a choice to make.
        self.needs_section = model._needs_section
        #: Whether `changes` depend on the phase.
        self.has_seasons = self.is_continuous and not self.clock.is_uneven
        #: The relative error of a year, and the part of it that is not smooth in the state.
        self.error: float | Array = model._error
        self.noise: float | Array = max(model._noise, self._least_noise)
        #: How many times `noise` a periodic orbit may miss its own start by.
        self.closure_noise = model._closure_noise
        #: Whether a solver's tolerance was left to us.
        self.may_loosen = model._may_loosen
        self.space = StateSpace(self.model, is_exact=not (self.is_continuous or self.noise))
        self.traced = self._traced()
        #: What `without` has returned, so that each is traced only once.
        self._reduced: dict[str, Self] = {}
        self._resolved: dict[Resolution, FlatSystem] = {}

    def __eq__(self, other: object) -> bool:
        """Systems that compute the same thing are equal, and so share compiled code."""
        if self is other or not isinstance(other, FlatSystem):
            return self is other
        return self.traced.code_key == other.traced.code_key and not self.traced.is_opaque

    def __hash__(self) -> int:
        return hash(self.traced.code_key)

    @functools.cached_property
    def forcing(self) -> ForcingCheck:
        """A check that has given no warning yet. A run takes a copy."""
        model = self.model
        return ForcingCheck(model._inner if isinstance(model, DrivenModel) else model)

    # A year.

    def step(self, x: Array, theta: Array) -> Array:
        """Return next year's state."""
        return self.space.wrapped(self.lift(x, theta))

    def lift(self, x: Array, theta: Array) -> Array:
        """Return next year's state, with angles not yet wrapped."""
        following = self._stand_ins_to_zeros(self._year(self._zeros_to_stand_ins(x), theta))
        # The value stays. Tangents lose the directions of totals, whose multiplier is 1.
        constant, neutral = lax.stop_gradient(following), self.space.neutral
        if len(neutral.totals):
            leaks = neutral.leaks(x, constant, self.noise)
            following = jnp.where(leaks, following, neutral.rebalanced(following, constant))
        if neutral.accumulates.any():
            following = jnp.where(neutral.accumulates, constant, following)
        return following

    def timed_step(self, x: Array, theta: Array) -> tuple[Array, Array | float]:
        """Return next year's state, and the time to it in the clock's unit."""
        if not self.clock.is_uneven:
            return self.step(x, theta), 1.0
        following, summary = self.survey(x, theta)
        return self.space.wrapped(following), summary.year_time

    def push(self, x: Array, theta: Array, tangent: Array) -> tuple[Array, Array]:
        """Return `lift` and the image of one tangent, whose error a solver then controls too."""
        system = self._with_method(has_one_tangent=True, is_linearised=True)
        return jax.jvp(lambda x: system.lift(x, theta), (x,), (tangent,))

    def push_each(self, x: Array, theta: Array, tangents: Array) -> tuple[Array, Array]:
        """Return `lift` and the image of each row of `tangents`."""
        if len(tangents) == 1:
            image, tangent = self.push(x, theta, tangents[0])
            return image, tangent[None]
        if self.model._is_expanded:
            # A tangent's series costs as much as the state's, and in turn they share their code.
            # The image must not depend on their steps, or a cycle would differ from its repeat.
            return self.lift(x, theta), lax.map(lambda v: self.push(x, theta, v)[1], tangents)

        def pushed(tangent: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self.lift(x, theta), (x,), (tangent,))

        images, tangents = jax.vmap(pushed)(tangents)
        return images[0], tangents

    def push_frame(
        self, x: Array, theta: Array, tangents: Array, loop_time: Array
    ) -> tuple[Array, Array, Array]:
        """Take a step of the QR method: return the state, the tangents and the e-folds of each.

        A flow is followed for `loop_time`, with no section, so that its own direction is kept.
        """
        layout = self.space.layout
        frame = TangentFrame(layout.unflatten(tangents), jnp.zeros(len(tangents)))
        s, frame = self.model._year_with_frame(*self._named(x, theta), frame, loop_time)
        return layout.flatten(s), jax.vmap(layout.flatten)(frame.tangents), frame.growth

    def survey(
        self, x: Array, theta: Array, measure: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Summary[Array]]:
        """Return the unwrapped next state and the year's summary, of `measure(x)` if given."""
        following, summary = self._surveyed(self._zeros_to_stand_ins(x), theta, measure)
        if self._stand_ins is not None:
            summary = jax.tree.map(lambda v: jnp.where(self._is_negligible(v), 0, v), summary)
        return self._stand_ins_to_zeros(following), summary

    def sums(self, x: Array, theta: Array, sizes: Array) -> tuple[Array, Array, Array | float]:
        """Return the unwrapped next state, the year's sum of each quantity, and its time.

        Unlike those of `survey`, they have right derivatives. Each angle's cosine and sine follow
        the quantities, and its own sum is zero. `sizes` holds a typical size of each.
        """
        model = self.model._with_method(has_quadrature=True)
        s, p = self._named(self._zeros_to_stand_ins(x), theta)

        def measured(s: Named, driven: DrivenValues) -> Array:
            present = zip(model.state, model._layout.present(s))
            totals = [0.0 if name in model.angles else jnp.sum(v) for name, v in present]
            radians = [getattr(s, n) * (2 * np.pi / whole) for n, whole in model.angles.items()]
            waves = [jnp.mean(wave(angle)) for angle in radians for wave in (jnp.cos, jnp.sin)]
            values = jnp.hstack([*totals, *model._observe(s, p, driven).values(), *waves])
            return values * (1 / sizes) if self.is_continuous else values

        following, summary = model._year_with_summary(s, p, measured)
        sums = summary.mean * sizes if self.is_continuous else summary.mean
        time = 1.0 if summary.loop_time is None else summary.loop_time
        return self._stand_ins_to_zeros(self.space.layout.flatten(following)), sums, time

    def gaps(self, x: Array, theta: Array) -> Array:
        """Return how near the year comes to each switch that the state changes."""
        return self.model._year_with_gaps(*self._named(self._zeros_to_stand_ins(x), theta))[1]

    def blank_summary(self) -> Summary[np.ndarray]:
        """Return zeros in each field that an orbit's summary has."""
        each, gains = np.zeros(self.summary_size), np.zeros(len(self.space.gaining))
        variation = each if self.is_continuous else None
        of_loops = np.zeros(()) if self.clock.is_uneven else None
        return Summary(
            each, each, each, variation, gains if len(gains) else None, of_loops, of_loops
        )

    def path(self, x: Array, theta: Array, samples: int) -> tuple[Array, Array]:
        """Return times within the year (shares of it, or a flow's own), and the state at each."""
        times, named = self.model._trajectory(*self._named(x, theta), samples)
        states = jax.vmap(self.space.layout.flatten)(named)
        return times / self.year_length(theta), self.space.wrapped(states)

    def year_length(self, theta: Array) -> float | Array:
        """Return the length of a year in the model's own time; 1 for a flow."""
        return self.model._duration(self.model._parameter_layout.unflatten(theta))

    # A moment.

    def measure(self, x: Array, theta: Array, with_waves: bool = False) -> Array:
        """Return each quantity at a state; `with_waves`, each angle's cosine and sine too."""
        return (self._with_waves if with_waves else self.model._measure)(*self._named(x, theta))

    def measure_at(self, phase: Array, x: Array, theta: Array) -> tuple[Array, DrivenValues]:
        """Return the quantities at a share of the year, and what any drivers give then."""
        s, p = self._named(x, theta)
        driven = self.model._driven_at_phase(p, phase)
        return self.model._measure(s, p, driven), driven

    def changes(
        self, phase: Array, x: Array, theta: Array, observed: bool = False
    ) -> tuple[Array, Array]:
        """Return the right-hand sides at this phase, and the values that conditions read.

        The first has a row for the field and for each jump. `observed` adds the quantities to the
        second, which begins with a zero so that it is never empty.
        """
        s, p = self._named(x, theta)
        changes, signals = self.model._changes(phase, s, p)
        signals = [*signals, self.model._measure(s, p)] if observed else signals
        return jnp.stack(list(map(self.space.layout.flatten, changes))), jnp.hstack([0.0, *signals])

    def rate(self, x: Array, theta: Array) -> Array:
        """Return a flow's field."""
        return self.changes(jnp.zeros(()), x, theta)[0][0]

    def gaps_of_rate(self, x: Array, theta: Array) -> Array:
        """Return how near the state is to each switch of a flow's field."""
        return gaps_in_map(lambda state: [self.rate(state[0], theta)], (x,))

    # The same system, solved in another way.

    def compact(self, is_compact: bool = True) -> Self:
        """Return the system that compiles sooner and runs more slowly, or else its opposite."""
        return self._with_method(is_compact=is_compact)

    def linearised(self) -> Self:
        """Return the system with quicker first derivatives, and no higher ones."""
        return self._with_method(is_linearised=True)

    def with_controlled_tangents(self) -> Self:
        """Return the system whose steps suit each forward derivative, of whatever order."""
        return self._with_method(controls_tangents=True)

    def unexpanded(self) -> Self:
        """Return the system that only evaluates its field, and takes no Taylor series of it."""
        return self._with_method(may_expand=False)

    def locating_kinks(self) -> Self:
        """Return the system whose steps end at kinks in the state, as second derivatives need."""
        return self._with_method(locates_kinks=True)

    def with_one_tangent(self) -> Self:
        """Return the system whose innermost derivative is a lone tangent of the state."""
        return self._with_method(has_one_tangent=True)

    def varied_by(self, names: tuple[str, ...]) -> Self:
        """Return the system that ignores the tangents of all other parameters, finite or not."""
        return self._changed(_varied=names)

    def loosened(self, rtol: Array) -> Self:
        """Return the system at a looser tolerance, unless the user chose one."""
        loose = self._with_method(loose_rtol=rtol) if self.may_loosen else self
        if loose is self:
            return self
        error, noise = jnp.maximum(self.error, rtol), jnp.maximum(self.noise, rtol)
        return loose._changed(error=error, noise=noise)

    def on_section(self, entry: Array | float) -> Self:
        """Return a flow with this entry's Poincaré section. Other models are unchanged."""
        model = self.model._with_section(entry)
        return self if model is self.model else self._changed(model=model)

    def in_stretches(self, time: Array) -> Self:
        """Return a flow whose year takes this time, or more with a delay. Others are unchanged."""
        model = self.model._in_stretches(time)
        return self if model is self.model else self._changed(model=model)

    def without(self, neutral: Neutral) -> Self:
        """Return the system that has no tangent or distance in exactly these directions."""
        if not (neutral.dimension or self.space.neutral.dimension):
            return self
        if (key := fingerprint(neutral)) not in self._reduced:
            self._reduced[key] = self._changed(space=self.space.without(neutral))
        return self._reduced[key]

    def with_squares(self, origin: Array) -> Self:
        """Return the system whose summaries end with each quantity's square about this origin."""
        return self._changed(_origin=origin)

    def off_boundary(self, stand_ins: Array) -> Self:
        """Return the system with tiny numbers for zeros, where a derivative may be NaN or inf."""
        return self._changed(_stand_ins=stand_ins) if self.space.is_population.any() else self

    # Of a model that has a resolution.

    def at(self, resolution: Resolution) -> "FlatSystem":
        """Return the same model at another resolution, with none of its totals known."""
        if resolution not in self._resolved:
            twin = copy.copy(self)
            FlatSystem.__init__(twin, self.model._with_resolution(resolution))
            self._resolved[resolution] = twin
        return self._resolved[resolution]

    @property
    def finer(self) -> "FlatSystem":
        assert self.model._resolution
        return self.at(self.model._resolution.finer())

    def _year(self, x: Array, theta: Array) -> Array:
        return self.space.layout.flatten(self.model._year(*self._named(x, theta)))

    def _surveyed(
        self, x: Array, theta: Array, measure: Callable[[Array], Array] | None
    ) -> tuple[Array, Summary[Array]]:
        (s, p), flatten = self._named(x, theta), self.space.layout.flatten

        def measured(s: Named, driven: DrivenValues) -> Array:
            if measure is not None:
                return measure(flatten(s))
            values = self._with_waves(s, p, driven)
            if self._origin is None:
                return values
            return jnp.hstack([values, (values[: len(self._origin)] - self._origin) ** 2])

        following, summary = self.model._year_with_summary(s, p, measured)
        if measure is None and self.traced.has_rough_observables:
            # Only as a part of the ODE does a mean have steps that end on its jumps.
            sizes = jnp.maximum(summary.high, -summary.low)[: self.summary_size]
            sums = self.sums(x, theta, jnp.where(sizes > 0, sizes, 1))[1]
            observed = slice(len(self.model.state), len(self.quantities))
            summary = summary._replace(mean=summary.mean.at[observed].set(sums[observed]))
        return flatten(following), summary

    def _with_waves(self, s: Named, p: Params, driven: DrivenValues | None = None) -> Array:
        radians = [getattr(s, n) * (2 * np.pi / whole) for n, whole in self.model.angles.items()]
        waves = [jnp.mean(wave(angle)) for angle in radians for wave in (cos, sin)]
        values = self.model._measure(s, p, driven)
        return jnp.hstack([values, *waves]) if waves else values

    def _zeros_to_stand_ins(self, x: Array) -> Array:
        return x if self._stand_ins is None else x + jnp.where(x == 0, self._stand_ins, 0)

    def _stand_ins_to_zeros(self, x: Array) -> Array:
        if self._stand_ins is None:
            return x
        # Subtracting, and not selecting zero, keeps the derivative.
        return x - lax.stop_gradient(
            jnp.where(self.space.is_population & self._is_negligible(x), x, 0)
        )

    def _is_negligible(self, values: Array) -> Array:
        """Return whether each is so small that it has grown from the stand-ins alone."""
        assert self._stand_ins is not None
        return jnp.abs(values) < jnp.max(self._stand_ins) * infinitesimal() ** -0.5

    def _with_method(self, **changes: object) -> Self:
        if not self.is_continuous:
            return self
        return self._changed(model=self.model._with_method(**changes))

    def _changed(self, **attributes: object) -> Self:
        twin = copy.copy(self)
        vars(twin).update(attributes, _reduced={}, _resolved={})
        twin.traced = twin._traced()
        twin.traced.inherit(self.traced)
        return twin

    def _traced(self) -> TracedYear:
        """Return the traces of this system, and all else that identifies its compiled code."""

        # Most years are loose ones, so their cost counts, and their traces serve again.
        def survey(x: Array, theta: Array) -> object:
            return self.linearised().loosened(jnp.zeros(())).survey(x, theta)

        def push(x: Array, theta: Array, tangent: Array) -> object:
            return self.loosened(jnp.zeros(())).push(x, theta, tangent)

        space, accuracy = self.space, (self.error, self.noise, self.may_loosen)
        roles = space.is_population, space.circumference, space.is_angle, space.neutral
        return TracedYear(self.model, survey, push, (roles, accuracy))

    def _named(self, x: Array, theta: Array) -> tuple[Named, Params]:
        layout = self.model._parameter_layout
        p = layout.unflatten(theta)
        if self._varied is not None:
            pairs = zip(layout.names, p)
            p = p._make(v if name in self._varied else lax.stop_gradient(v) for name, v in pairs)
        return self.space.layout.unflatten(x), p
