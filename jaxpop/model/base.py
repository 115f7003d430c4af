"""What all models share: named state and parameters, and a year."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Self, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.inputs.names import as_dict
from jaxpop.inputs.types import Named, Number, Params, StateFunction, Values
from jaxpop.jaxprs.fingerprint import Digest, digest, fingerprint
from jaxpop.jaxprs.reversible import reversible
from jaxpop.model.calls import FunctionCaller, as_real
from jaxpop.model.declarations import angle_period, check_names, default_start, default_value
from jaxpop.model.drivers import Driver, is_key
from jaxpop.model.recording import Recording
from jaxpop.model.setting import Setting, default_shapes
from jaxpop.placement import on_device
from jaxpop.state.clock import YEARS, Clock
from jaxpop.state.frames import TangentFrame, orthonormalised
from jaxpop.state.layout import Layout
from jaxpop.state.resolution import Resolution
from jaxpop.state.scales import Meshes, meshes_of
from jaxpop.state.summary import DrivenValues, Measure, Readings, Summary, Trajectory

#: Takes a time within the model's year, and the number of the step that is taken then.
DriversAt = Callable[[Number, Number], DrivenValues]


class DrivenNames(NamedTuple):
    """Parameters that drivers change."""

    every: Sequence[str]
    #: Those that change within a year.
    moving: Sequence[str]
    keys: Sequence[str]


class Keywords(TypedDict, total=False):
    """The keywords of every kind of model; `Model` describes them."""

    state: Mapping[str, ArrayLike]
    params: Values
    drivers: Mapping[str, Driver] | None
    populations: Iterable[str]
    angles: Mapping[str, float] | None
    observables: Mapping[str, StateFunction] | None
    criteria: Mapping[str, float] | None
    name: str | None


class Model(FunctionCaller, ABC):
    """A pure JAX function from this year's state to next year's.

    Build one with `Map`, `SeasonalMap`, `SeasonalODE`, `Flow` or `chain`.

    Args:
        state: Name → default start: a number, or an array (age classes, patches × stages).
        params: Name → default: a number, an array, or a function of the other parameters.
        drivers: Name → a `Noise`, `Rhythm` or `Record`, which is read like a parameter.
        populations: The variables that must not go negative, and whose joint disappearance
            is extinction.
        angles: Name → period, for variables on a circle.
        observables: Name → `f(s, p)`, summarised like a state variable.
        criteria: Fields of `Criteria` whose defaults this model changes, such as smaller
            budgets for a costly year.
        name: What results and messages call the model.

    Examples:
        >>> model = jp.models.logistic()
        >>> isinstance(model, jp.Model)
        True
        >>> print(model.advance({"x": 0.5}, params={"r": 3.0})["x"])
        0.75
    """

    _clock: Clock = YEARS
    #: Whether the year has a stretch of continuous time.
    _is_continuous: bool = False
    #: Whether it is a flow whose section is ours to choose.
    _needs_section: bool = False
    #: How many times `_noise` a periodic orbit may miss its own start by. At a cycle, a season's
    #: solver takes the same steps again.
    _closure_noise: float = 0.1
    #: How many steps a year in discrete time has.
    _seasons: int = 1
    #: Whether some of its parameters stand for random draws.
    _is_random: bool = False
    #: The parameters that decide when its drivers repeat.
    _timing: frozenset[str] = frozenset()
    #: How many years one step of it is. Drivers that repeat make it more than one.
    _years: int = 1
    #: Whether the user has been told already that the forcing does not repeat.
    _is_known_not_to_repeat: bool = False
    #: Within one year of a run, what its drivers give.
    _drivers_at: DriversAt | None = None
    #: None unless its state stands for a function, and so could be held more finely.
    _resolution: Resolution | None = None
    # A model that was pickled by an earlier release has none of its own.
    drivers: Mapping[str, Driver] = MappingProxyType({})

    def __init__(
        self,
        *,
        state: Mapping[str, ArrayLike] | None = None,
        params: Values = None,
        populations: Iterable[str] = (),
        angles: Mapping[str, float] | None = None,
        observables: Mapping[str, StateFunction] | None = None,
        criteria: Mapping[str, float] | None = None,
        name: str | None = None,
        drivers: Mapping[str, Driver] | None = None,
    ) -> None:
        self.name = name or "model"
        self.state = {n: default_start(n, v) for n, v in as_dict("state", state).items()}
        self.params = {n: default_value(n, v) for n, v in as_dict("params", params).items()}
        self.populations = (populations,) if isinstance(populations, str) else tuple(populations)
        self.angles = {n: angle_period(n, v) for n, v in as_dict("angles", angles).items()}
        self.observables = as_dict("observables", observables)
        self.criteria = as_dict("criteria", criteria)
        self.drivers = as_dict("drivers", drivers)
        check_names(self, self.angles, self.observables, self.drivers)
        self._key_names = tuple(name for name, each in self.drivers.items() if is_key(each))

    def advance(
        self,
        state: Mapping[str, ArrayLike] | None = None,
        params: Values = None,
        *,
        device: str = "auto",
    ) -> dict[str, np.ndarray | Array]:
        """Return next year's state, with defaults for whatever is not given.

        Called plainly it works in float64 and returns NumPy values. Under `jit`, `vmap` or
        `grad` it works in the precision that JAX is set to, and where that call runs.
        `device` is "cpu", "gpu", or "auto" for JAX's default device.

        A driver has no value outside a run: give it one in `params`, or use `jp.orbit`.
        """
        traced = any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves((state, params)))
        with jax.enable_x64(jnp.result_type(float) == np.float64 or not traced), on_device(device):
            point = Setting(self, params, state).named({})
            following = self._compiled_year(*point)(*point)
        if not isinstance(following[0], jax.core.Tracer):
            self._warn_of_failure(following)
        return {
            name: value if isinstance(value, jax.core.Tracer) else np.asarray(value)[()]
            for name, value in self._layout.present(following)._asdict().items()
        }

    def solve(
        self, times: ArrayLike, state: Values = None, params: Values = None, *, seed: int = 0
    ) -> dict[str, np.ndarray | Array]:
        """Return each variable, and then each observable, at these times after the start.

        Times are in the model's own unit, in any order. At a whole year the state is that after
        the event. Drivers take the draws of `jp.orbit` with this `seed`.

        Called plainly it returns NumPy's float64. It also works under `jit`, `vmap` and `grad`,
        with up to three derivatives by the times, the state and the parameters.

        Examples:
            >>> decay = jp.Flow(lambda s, p: -p.k * s.x, state={"x": 1.0}, params={"k": 2.0})
            >>> decay.solve([0, 0.5, 1])["x"].round(4).tolist()
            [1.0, 0.3679, 0.1353]
        """
        # It runs in compiled kernels, whose packages import this one.
        from jaxpop.scans.solve import solve

        return solve(self, times, state, params, seed)

    def renamed(self, name: str) -> Self:
        """Return the same model under another name."""
        twin = copy.copy(self)
        twin.name = name
        return twin

    def __repr__(self) -> str:
        state, params = ", ".join(self.state), ", ".join(self.params)
        names = f"state {state}; parameters {params or 'none'}"
        names += f"; drivers {', '.join(self.drivers)}" * bool(self.drivers)
        return f"<{type(self).__name__} {self.name}: {names}>"

    def __getstate__(self) -> dict[str, object]:
        # What is cached holds generated classes and compiled code, which do not pickle.
        cached = ("_layout", "_parameter_layout", "_compiled_years")
        return {name: value for name, value in vars(self).items() if name not in cached}

    @property
    def _error(self) -> float:
        """The relative error of one year, beyond rounding."""
        return 0.0

    @property
    def _noise(self) -> float:
        """The part of `_error` that is noise. Fixed steps are inexact, but smooth in the state."""
        return 0.0

    @property
    def _is_expanded(self) -> bool:
        """Whether some of the year is solved by Taylor series."""
        return False

    @property
    def _may_loosen(self) -> bool:
        """Whether a solver's tolerance was left to us."""
        return False

    @abstractmethod
    def _year(self, s: Named, p: Params) -> Named:
        """Return next year's state, with angles not yet wrapped."""

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        """Return each slope or jump by which the state changes at this phase, and the signals.

        A signal is any other function of the state that the year reads, such as a trigger's `when`.
        """
        return [jump(s, self._year(s, p))], []

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        """Return next year's state, and how near the year comes to each of its switches."""
        return self._year(s, p), jnp.zeros(0)

    def _meshes(self) -> tuple[Meshes, ...]:
        """Return, for each variable, the entries that are measured by one size."""

        def changes(x: Array, phase: Array, theta: Array) -> list[Array]:
            s, p = self._layout.unflatten(x), self._parameter_layout.unflatten(theta)
            any_year = self._with_drivers(None, p) if self._drivers_at else self
            return [phase, *map(self._layout.flatten, any_year._changes(phase, s, p)[0])]

        # The copies that a run makes of a model share its layout, and its recording.
        known = self._recording.meshes if self._recording else {}
        if self._layout not in known:
            known[self._layout] = meshes_of(self._layout, changes, self._parameter_layout.size)
        return known[self._layout]

    def _year_with_summary(
        self, s: Named, p: Params, measure: Measure
    ) -> tuple[Named, Summary[Array]]:
        """Return next year's state, and a summary of the year that leads to it."""
        values = measure(s, self._driven_at(0.0))
        return self._year(s, p), Summary(values, values, values)

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        """Return the states within the year: about `samples` of them in continuous time."""
        return Trajectory(jnp.zeros(1), jax.tree.map(lambda value: value[None], s))

    def _year_at(self, s: Named, p: Params, times: Array, slack: Array) -> Readings:
        """Return the states of a continuous year at sorted times; those below 0 are not wanted.

        A time within `slack` of a season's end counts as that end.
        """
        raise NotImplementedError

    def _steps(self, s: Named, p: Params, first: Array, stop: Array) -> Named:
        """Return the state after those steps of a discrete year from `first` up to `stop`."""
        return jax.lax.cond((first <= 0) & (stop > 0), lambda: self._year(s, p), lambda: s)

    @property
    def _begins_with_map(self) -> bool:
        return not self._is_continuous

    def _year_with_frame(
        self, s: Named, p: Params, frame: TangentFrame, loop_time: Array
    ) -> tuple[Named, TangentFrame]:
        """Return next year's state and tangent frame. A flow is followed for `loop_time`."""
        return self._frame_through(lambda s: self._year(s, p), s, frame)

    def _frame_through(
        self, step: Callable[[Named], Named], s: Named, frame: TangentFrame
    ) -> tuple[Named, TangentFrame]:
        """Return the state and the frame after one map."""

        def push(tangent: tuple[Array, ...]) -> tuple[Named, Named]:
            return jax.jvp(step, (s,), (s._make(tangent),))

        s, tangents = jax.vmap(push, out_axes=(None, 0))(tuple(frame.tangents))
        return s, self._orthonormalised(frame._replace(tangents=tangents))

    def _orthonormalised(self, frame: TangentFrame) -> TangentFrame:
        units = np.concatenate(self._typical_state, None)
        rows, growth = orthonormalised(jax.vmap(self._layout.flatten)(frame.tangents) / units)
        return TangentFrame(self._layout.unflatten(rows * units), frame.growth + growth)

    def _with_section(self, index: Array | float) -> Self:
        """Return a flow with this default section; see `Flow._section_index`."""
        return self

    def _with_default_section(self) -> Self:
        """Return a flow without any section that its user gave."""
        return self

    @property
    def _typical_state(self) -> list[np.ndarray]:
        """The default start, with a typical size in place of each zero."""
        typical = max(np.max(np.abs(start)) for start in self.state.values()) / 3 or 1.0
        return [np.where(start == 0, typical, start) for start in self.state.values()]

    def _with_method(self, **changes: Any) -> Self:
        """Return the same model, with these fields of `Method` set in each of its seasons."""
        return self

    def _with_drivers(self, drivers_at: DriversAt | None, p: Params) -> Self:
        """Return the same model in one year of a run, whose parameters begin as `p`."""
        twin = copy.copy(self)
        twin._drivers_at = drivers_at
        return twin

    def _driven_at(self, t: Number, step: Number = 0) -> DrivenValues:
        return self._drivers_at(t, step) if self._drivers_at else {}

    def _driven_at_phase(self, p: Params, phase: Number) -> DrivenValues:
        """Return the same for a model that is given its drivers' inputs, by a share of the year."""
        return {}

    def _params_at(self, p: Params, t: Number, step: Number = 0) -> Params:
        driven = self._driven_at(t, step)
        return self._Params(*map(driven.get, self._parameter_layout.names, p)) if driven else p

    def _check_drivers(self, driven: DrivenNames) -> None:
        """Refuse to read these parameters where that has no meaning."""

    def _check_parameters(self, p: Params, driven: Sequence[str] = ()) -> None:
        """Refuse rows of parameters that it cannot take. The `driven` ones are not known yet."""

    def _with_history(self, s: Named, p: Params) -> Named:
        """Return the whole state at a start."""
        return s

    def _with_resolution(self, resolution: Resolution) -> Self:
        raise NotImplementedError

    def _on_finer(self, s: Named) -> Named:
        """Return a state as the next finer resolution holds it."""
        raise NotImplementedError

    def _in_stretches(self, time: Array) -> Self:
        return self

    def _years_remembered(self, p: Params) -> Array | float:
        return 0.0

    def _recorded(self, recording: Recording | None) -> Self:
        """Return the same model, with its functions replayed from this recording."""
        twin = copy.copy(self)
        twin._recording = recording
        vars(twin).update(_layout=self._layout, _parameter_layout=self._parameter_layout)
        return twin

    def _identity(self) -> Digest:
        """Digest all that the user wrote, apart from defaults, and nothing of how we solve it."""
        s, p = (
            layout.State(*(jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes.values()))
            for layout in (self._layout.declared, self._parameter_layout)
        )
        with jax.enable_x64(True):
            observables = {
                name: self._digest_of(f"the observable {name!r}", function, as_real, s, p)
                for name, function in self.observables.items()
            }
            return digest(self._definition(s, p), observables)

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        """Return the names, functions and settings that define the year.

        Stores hold their digest, so a new entry must be left out of models that do not use it.
        """
        drivers = {name: driver._definition() for name, driver in self.drivers.items()}
        return ({"drivers": drivers} if drivers else {}) | {
            "state": self._layout.declared.shapes,
            "parameters": self._parameter_layout.shapes,
            "populations": sorted(self.populations),
            "angles": sorted(self.angles.items()),
        }

    def _state_from(self, role: str, function: Callable[..., object], *arguments: object) -> Named:
        return self._layout.State(*self._call(role, function, self._layout.coerce, *arguments))

    def _duration(self, p: Params) -> Array | float:
        """Return the length of the year, in the model's own time."""
        return 1.0

    def _forced_parts(self) -> Sequence["Model"]:
        """Return the seasonal ODEs in its year whose forcing must be checked for repeating."""
        return []

    def _time_dependent(self, t: Array, s: Named, p: Params) -> list[Array]:
        """Return all that may read the time: a field's slopes, and each trigger's `when`."""
        return []

    def _advice(self) -> str | None:
        """Return what a user should be told before a scan, if anything."""
        return None

    def _explain_failure(self) -> str:
        return "the model gave NaN, as from the log of a negative number"

    def _warn_of_failure(self, values: Iterable[Number], stacklevel: int = 3) -> None:
        """Explain any NaN, which is all that a solver leaves when it gives up."""
        if self._is_continuous and any(np.isnan(value).any() for value in values):
            warnings.warn(self._explain_failure(), RuntimeWarning, stacklevel=stacklevel)

    def _measure(self, s: Named, p: Params, driven: DrivenValues | None = None) -> jax.Array:
        """Return the total of each variable, and then each observable."""
        values = [*self._layout.present(self._wrapped(s)), *self._observe(s, p, driven).values()]
        return jnp.stack([jnp.sum(value) for value in values])

    def _observe(self, s: Named, p: Params, driven: DrivenValues | None = None) -> dict[str, Array]:
        s, observed = self._wrapped(s), {}
        for name, function in self.observables.items():
            (value,) = self._call(f"the observable {name!r}", function, as_real, s, p)
            observed[name] = jnp.sum(value)
        return observed

    def _wrapped(self, s: Named) -> Named:
        return s._replace(**{n: wrap(getattr(s, n), period) for n, period in self.angles.items()})

    @cached_property
    def _layout(self) -> Layout:
        return Layout({name: np.shape(v) for name, v in self.state.items()}, self.name)

    @cached_property
    def _parameter_layout(self) -> Layout:
        return Layout(default_shapes(self), self.name, "parameter")

    @property
    def _blank_drivers(self) -> dict[str, np.ndarray]:
        """Zeros in the shape of each driver. A key is a few floats until a function is called."""
        return {
            n: np.zeros(d._input_shape if is_key(d) else d.shape) for n, d in self.drivers.items()
        }

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the variables and the parameters."""
        return self._layout.declared.shapes | self._parameter_layout.shapes

    @property
    def _Params(self) -> type:
        return self._parameter_layout.State

    @cached_property
    def _compiled_years(self) -> dict[str, Callable[[Named, Params], Named]]:
        """The latest compiled year, under the fingerprint of the user's functions."""
        return {}

    def _compiled_year(self, s: Named, p: Params) -> Callable[[Named, Params], Named]:
        """Return the compiled year, anew if a global that the user's functions read has changed."""

        def year(s: Named, p: Params) -> Named:
            return self._wrapped(self._year(s, p))

        fresh = jax.jit(reversible(year) if self._is_continuous else year)
        program = jax.make_jaxpr(lambda *point: self._changes(*point))(0.0, s, p)
        if any(isinstance(each, jax.core.Tracer) for each in program.consts):
            return fresh
        if (key := fingerprint(program)) not in self._compiled_years:
            self._compiled_years.clear()
        return self._compiled_years.setdefault(key, fresh)


def check_is_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = "call it, or wrap a step in jp.Map" if callable(model) else "see jp.Map"
        raise TypeError(f"expected a model, not a {type(model).__name__}; {hint}")


def jump(before: Named, after: Named) -> Named:
    return before._make(new - old for old, new in zip(before, after))


def wrap(angle: Array, period: np.ndarray | float) -> jax.Array:
    """Return the same angle in [0, period)."""
    wrapped = angle - period * jnp.floor(angle / period)
    # Rounding can land just outside. Subtracting, not selecting 0, keeps the derivative.
    outside = (wrapped < 0) | (wrapped >= period)
    return wrapped - jnp.where(outside, jax.lax.stop_gradient(wrapped), 0)
