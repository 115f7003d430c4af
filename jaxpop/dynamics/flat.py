"""A model as the numerical core sees it: vectors in, vectors out."""

import copy
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxpop.dynamics.neutral import Neutral
from jaxpop.inputs.types import Named, Params
from jaxpop.integrate.approximations import cos, sin
from jaxpop.jaxprs.cost import operations, primitives
from jaxpop.jaxprs.fingerprint import Digest, digest
from jaxpop.jaxprs.tracing import jaxpr_of
from jaxpop.model.base import Model, wrap
from jaxpop.model.recording import Recording
from jaxpop.state.frames import TangentFrame
from jaxpop.state.scales import Scales
from jaxpop.state.summary import Summary

Vector = TypeVar("Vector", jax.Array, np.ndarray)

#: What a changed copy works out again. Its cost stays about the same.
_CACHED = ("_digest", "tangent_program", "program")
_CORNERS = {
    "abs",
    "acos",
    "asin",
    "atan2",
    "ceil",
    "clamp",
    "cond",
    "floor",
    "round",
    "rem",
    "sign",
}
_CORNERS |= {"ge", "gt", "le", "lt", "max", "min"}


def infinitesimal() -> float:
    """Return a share of a population that is as good as none, but whose square is a float."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** (1 / 3)


class FlatSystem:
    """A model on a flat state `x` and a flat vector of parameters `theta`."""

    #: What a user should be told before a run.
    notice: str | None = None
    #: For each entry, what stands in for zero.
    _stand_ins: jax.Array | None = None

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            hint = "call it, or wrap a step in jp.Map" if callable(model) else "see jp.Map"
            raise TypeError(f"expected a model, not a {type(model).__name__}; {hint}")
        #: A model that is taken from another system goes on with that one's traces.
        self.recording = model._recording or Recording(model.name, model._layout.size)
        self.model = model._recorded(self.recording)
        self.layout = layout = model._layout
        self.size = layout.size
        #: A flow with no section of its own has one more parameter: the entry that marks its loops.
        self.is_flow, self.needs_section = model._is_flow, model._needs_section
        self.parameter_count = model._parameter_layout.size + self.needs_section
        self.quantities = (*model.state, *model.observables)
        #: The relative error of a year, and the part of it that varies roughly with the state.
        self.error: float | jax.Array = model._error
        self.noise: float | jax.Array = model._noise
        self.is_continuous = model._is_continuous
        #: Whether a solver's tolerance was left to us.
        self.may_loosen = model._may_loosen
        self.is_population = layout.spread(dict.fromkeys(model.populations, 1)) > 0
        self.is_angle = layout.spread(model.angles) > 0
        #: The period of each angle, and 1 elsewhere.
        self.circumference = np.where(self.is_angle, layout.spread(model.angles), 1.0)
        self.neutral = Neutral.none(self.size)

    def __eq__(self, other: object) -> bool:
        """Systems that compute the same thing are equal, and so share compiled code."""
        if self is other or not isinstance(other, FlatSystem):
            return self is other
        return self.code_key == other.code_key and not self.is_opaque

    def __hash__(self) -> int:
        return hash(self.code_key)

    def compact(self) -> Self:
        """Return the system for work that takes longer to compile than to run."""
        return self._solving(is_compact=True)

    def rough(self, rtol: jax.Array) -> Self:
        """Return the system at a looser tolerance, unless the user chose one."""
        rough = self._solving(loose_rtol=rtol) if self.may_loosen else self
        if rough is not self:
            rough.error, rough.noise = (jnp.maximum(own, rtol) for own in (self.error, self.noise))
        return rough

    def linearised(self) -> Self:
        """Return the system for work that needs no derivative beyond the first."""
        return self._solving(is_linearised=True)

    def without(self, neutral: Neutral) -> Self:
        """Return the system with no tangent or distance in these directions."""
        return (
            self._changed(neutral=neutral) if neutral.dimension or self.neutral.dimension else self
        )

    def off_boundary(self, stand_ins: jax.Array) -> Self:
        """Return the system with these tiny numbers for zeros, if it is 0/0 or steep there."""
        return self._changed(_stand_ins=stand_ins) if self.is_population.any() else self

    def lift(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        """Return next year's state, with angles not yet wrapped."""
        following = self._back_on_boundary(x, self._year(self._inside(x), theta))
        held = lax.stop_gradient(following)
        if len(self.neutral.totals):
            leaks = self.neutral.leaks(x, held, self.leak_tolerance)
            following = jnp.where(leaks, following, self.neutral.rebalanced(following, held))
        if self.neutral.accumulates.any():
            following = jnp.where(self.neutral.accumulates, held, following)
        return following

    def push(
        self, x: jax.Array, theta: jax.Array, tangent: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return `lift` and the image of one tangent. For several, differentiate `lift`."""
        guided = self._solving(has_one_tangent=True, is_linearised=True)
        return jax.jvp(lambda x: guided.lift(x, theta), (x,), (tangent,))

    def step(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return self.wrapped(self.lift(x, theta))

    def survey(self, x: jax.Array, theta: jax.Array) -> tuple[jax.Array, Summary]:
        """Return `lift` and a summary of each quantity, then of each angle's cosine and sine."""
        following, summary = self._surveyed(self._inside(x), theta)
        if self._stand_ins is not None:
            summary = jax.tree.map(lambda v: jnp.where(jnp.abs(v) < self._trace, 0, v), summary)
        return self._back_on_boundary(x, following), summary

    def survey_of(
        self, x: jax.Array, theta: jax.Array, measure: Callable[[jax.Array], jax.Array]
    ) -> tuple[jax.Array, Summary]:
        """Return `lift` and a summary of what `measure` makes of the flat state."""
        s, p = self._named(x, theta)
        following, summary = self._at(theta)._year_with_summary(
            s, p, lambda s: measure(self.layout.flatten(s))
        )
        return self.layout.flatten(following), summary

    def push_frame(
        self, x: jax.Array, theta: jax.Array, rows: jax.Array, loop_time: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return `lift`, tangents that were kept orthonormal, and the e-folds that each grew."""
        frame = TangentFrame(self.layout.unflatten(rows), jnp.zeros(len(rows)))
        s, frame = self.model._year_with_frame(*self._named(x, theta), frame, loop_time)
        return self.layout.flatten(s), jax.vmap(self.layout.flatten)(frame.tangents), frame.growth

    def rate(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        """Return a flow's field."""
        return self.changes(jnp.zeros(()), x, theta)[0][0]

    def padded(self, parameters: np.ndarray) -> np.ndarray:
        """Return rows of the model's own parameters as rows of `theta`."""
        return np.pad(parameters, ((0, 0), (0, 1))) if self.needs_section else parameters

    def changes(
        self, phase: jax.Array, x: jax.Array, theta: jax.Array, observed: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """Return a row for each way in which the state changes at this phase, and all else read."""
        s, p = self._named(x, theta)
        changes, signals = self.model._changes(phase, s, p)
        signals += [self.model._measure(s, p)] if observed else []
        return jnp.stack([self.layout.flatten(c) for c in changes]), jnp.hstack([0.0, *signals])

    def path(self, x: jax.Array, theta: jax.Array, samples: int) -> tuple[jax.Array, jax.Array]:
        """Return times within the year (shares of it, or a flow's own), and the state at each."""
        s, p = self._named(x, theta)
        times, states = self._at(theta)._path(s, p, samples)
        return times / self.model._duration(p), self.wrapped(jax.vmap(self.layout.flatten)(states))

    def year_length(self, theta: jax.Array) -> float | jax.Array:
        """Return it in the model's own time; 1 for a flow."""
        return self.model._duration(self._named(jnp.zeros(self.size), theta)[1])

    def measure(self, x: jax.Array, theta: jax.Array, with_waves: bool = False) -> jax.Array:
        """Return every quantity at the start of the year."""
        return (self._with_waves if with_waves else self.model._measure)(*self._named(x, theta))

    def wrapped(self, x: jax.Array) -> jax.Array:
        if not self.is_angle.any():
            return x
        return jnp.where(self.is_angle, wrap(x, self.circumference), x)

    def difference(self, x: Vector, y: Vector, library: ModuleType = jnp) -> Vector:
        """Return x − y: the short way round for angles, and zero for what only accumulates."""
        way, accumulates = x - y, self.neutral.accumulates
        if self.is_angle.any():
            turns = library.floor(way / self.circumference + 0.5)
            way = library.where(self.is_angle, way - turns * self.circumference, way)
        return library.where(accumulates, 0, way) if accumulates.any() else way

    def by_variable(self, sizes: jax.Array) -> jax.Array:
        """Return each entry replaced by the greatest within its variable."""
        return self.layout.flatten(
            jnp.broadcast_to(jnp.max(part), part.shape) for part in self.layout.unflatten(sizes)
        )

    def scales(self, sizes: jax.Array) -> jax.Array:
        """Return what measures each entry: its own size, or in a mesh a share of the greatest."""
        # A map's rounding is so far below the tolerances that its smaller cells can be seen.
        is_exact = not (self.is_continuous or self.noise) and sizes.dtype == np.float64
        return self._scales.of(sizes, jnp, is_exact)

    def by_mesh(self, sizes: Vector, library: ModuleType = jnp) -> Vector:
        """Return `scales`, with one size for all the cells of a mesh."""
        return self._scales.of(sizes, library, is_exact=False)

    @property
    def is_apart(self) -> np.ndarray:
        """For each entry, whether it is of an array that has several sizes."""
        return self._scales.is_apart

    @cached_property
    def _scales(self) -> Scales:
        model = self.model
        return Scales(self.layout, model._meshes(), model._typical_state, model.populations)

    def by_entry(self, values: jax.Array) -> jax.Array:
        """Return the first values, one for each variable, repeated for each of its entries."""
        shapes = self.layout.shapes.values()
        return self.layout.flatten(jnp.broadcast_to(values[k], s) for k, s in enumerate(shapes))

    @property
    def gaining(self) -> np.ndarray:
        """The entries whose mean increase is reported: angles, and what only accumulates."""
        return np.flatnonzero(self.is_angle | self.neutral.accumulates)

    @property
    def surveyed(self) -> int:
        """How many numbers a survey summarises. A flow's last are a loop's time, and its misses."""
        return len(self.quantities) + 2 * len(self.model.angles) + 2 * self.is_flow

    @property
    def loop_time_place(self) -> int:
        """Where a flow's survey holds the time of a loop."""
        return self.surveyed - 2

    @property
    def miss_place(self) -> int:
        """Where a flow's survey holds whether a loop missed its section."""
        return self.surveyed - 1

    @property
    def leak_tolerance(self) -> float | jax.Array:
        """A total that changes by more in a year is not conserved after all."""
        return 1e4 * float(jnp.finfo(jnp.result_type(float)).eps) + self.noise

    @cached_property
    def identity(self) -> Digest:
        """A digest of what the user wrote, which stores hold. No change to jaxpop may alter it."""
        return self.model._identity()

    @property
    def code_key(self) -> str:
        """A digest of all that decides compiled code. Taking it traces, and checks, the model."""
        return self._digest.fingerprint

    @cached_property
    def _digest(self) -> Digest:
        roles: tuple = (
            self.is_population,
            self.is_angle,
            self.circumference,
            self.error,
            self.noise,
        )
        roles += (self.may_loosen,) * self.is_continuous
        roles += (self.neutral,) * bool(self.neutral.dimension)
        return digest(self.program, self.identity, roles)

    @cached_property
    def is_opaque(self) -> bool:
        """Whether the `code_key` leaves something out, so that no compiled code may be shared."""
        return not self._digest.is_complete or self.recording.calls_python

    @cached_property
    def has_kinks(self) -> bool:
        """Whether it is a map with a corner or a cut, which can have a constant slope of 2."""
        if self.is_continuous:
            return False
        return bool(self.is_angle.any() or _CORNERS & primitives(self.program.jaxpr))

    @cached_property
    def cost(self) -> int:
        """About how many operations a year takes."""
        return max(1, operations(self.program.jaxpr))

    @cached_property
    def tangent_program(self) -> core.ClosedJaxpr:
        """The jaxpr of `push`."""
        with jax.enable_x64(True):
            x, theta = np.ones(self.size), np.ones(self.parameter_count)
            return jaxpr_of(self.push, x, theta, x)

    @cached_property
    def program(self) -> core.ClosedJaxpr:
        """The jaxpr of `survey`."""
        with jax.enable_x64(True):
            x, theta = np.ones(self.size), np.ones(self.parameter_count)
            return jaxpr_of(self.linearised().survey, x, theta)

    def _year(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return self.layout.flatten(self._at(theta)._year(*self._named(x, theta)))

    def _surveyed(self, x: jax.Array, theta: jax.Array) -> tuple[jax.Array, Summary]:
        s, p = self._named(x, theta)
        following, summary = self._at(theta)._year_with_summary(
            s, p, lambda s: self._with_waves(s, p)
        )
        return self.layout.flatten(following), summary

    def _with_waves(self, s: Named, p: Params) -> jax.Array:
        radians = [getattr(s, n) * (2 * np.pi / whole) for n, whole in self.model.angles.items()]
        waves = [jnp.mean(wave(angle)) for angle in radians for wave in (cos, sin)]
        values = self.model._measure(s, p)
        return jnp.hstack([values, *waves]) if waves else values

    def _at(self, theta: jax.Array) -> Model:
        return (
            self.model._with_section(lax.stop_gradient(theta[-1]))
            if self.needs_section
            else self.model
        )

    def _inside(self, x: jax.Array) -> jax.Array:
        return x if self._stand_ins is None else x + jnp.where(x == 0, self._stand_ins, 0)

    def _back_on_boundary(self, x: jax.Array, following: jax.Array) -> jax.Array:
        if self._stand_ins is None:
            return following
        is_trace = self.is_population & (jnp.abs(following) < self._trace)
        return following - lax.stop_gradient(jnp.where(is_trace, following, 0))

    @property
    def _trace(self) -> jax.Array:
        """Less than this has grown from the stand-ins alone."""
        assert self._stand_ins is not None
        return jnp.max(self._stand_ins) * infinitesimal() ** -0.5

    def _solving(self, **changes: object) -> Self:
        return self._changed(model=self.model._solving(**changes)) if self.is_continuous else self

    def _changed(self, **attributes: object) -> Self:
        twin = copy.copy(self)
        twin.__dict__ = {n: v for n, v in vars(self).items() if n not in _CACHED} | attributes
        return twin

    def _named(self, x: jax.Array, theta: jax.Array) -> tuple[Named, Params]:
        return self.layout.unflatten(x), self.model._parameter_layout.unflatten(theta)
