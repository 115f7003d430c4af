"""A model as compiled functions of a state and of the free parameters, which run on NumPy rows."""

import copy
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.workload import workload_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.neutral import Neutral
from jaxpop.dynamics.space import infinitesimal
from jaxpop.dynamics.totals import neutral_of
from jaxpop.inputs.entries import whole_of
from jaxpop.jaxprs.fingerprint import closes_over_tracer, digest
from jaxpop.model.base import Model
from jaxpop.model.free_parameters import FreeParameters, Spans
from jaxpop.model.setting import Setting
from jaxpop.runtime.row_function import RowFunction, Vectors, tracing
from jaxpop.state.layout import nan_where

#: How far below zero rounding can take an absent population.
_ROUNDOFF = 1e-13


class CompiledModel:
    """`values` holds the free parameters. Equal models share compiled code."""

    def __init__(
        self, system: FlatSystem, setting: Setting[Model], free: FreeParameters, is_gpu: bool
    ) -> None:
        self.size, self.count, self.derived = system.size, len(free.names), tuple(setting.derived)
        self._resolved = Spans(setting.shapes([*system.model.params, *self.derived]))
        neutral, breaking = _neutral(system, setting)
        #: For each free parameter, whether any change of it would undo a total, or keep the
        #: drivers from repeating.
        breaking += sorted(system.model._timing)
        self.has_no_slope = np.array([n in breaking or whole_of(n) in breaking for n in free.names])
        # A mesh has a kink in every cell, and they are too many to stop at.
        self.locates_kinks = system.size <= fixed.DENSE_LIMIT
        system = system.locating_kinks() if self.locates_kinks else system
        self.system = system = system.without(neutral)

        def resolve(values: jax.Array) -> jax.Array:
            namespace = setting.namespace(free.given(values))
            parts = [getattr(namespace, name).ravel() for name in self._resolved.shapes]
            if len(neutral.totals):
                # The start sets the totals, and may itself follow a parameter.
                parts.append(setting.flat(free.given(values))[0])
            return jnp.concatenate(parts)

        self._program = jax.make_jaxpr(resolve)(np.ones(self.count))
        if closes_over_tracer(system.traced.program, self._program):
            raise TypeError(
                "the model or a derived value closes over a traced value; pass that value in "
                "`params`, under a new name if need be, and read it from `p`"
            )
        year = workload_of(system)
        key, is_complete = digest(year.key, self._program, free.names, self.derived)
        key += repr((breaking, year.name, system.space.layout.names, is_gpu))
        self._workload = year._replace(key=key, is_opaque=year.is_opaque or not is_complete)
        self._is_gpu, self._functions = is_gpu, dict[str, RowFunction]()
        self._gap_counts: dict[bool, int] = {}

    def solved_as(self, system: FlatSystem, name: str) -> "CompiledModel":
        """Return the model with other settings of its solver, which `name` tells from these."""
        twin = copy.copy(self)
        twin.system, twin._functions = system, {}
        twin._workload = self._workload._replace(key=f"{self._workload.key} {name}")
        return twin

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, CompiledModel):
            return self is other
        return self._workload.key == other._workload.key and not self._workload.is_opaque

    def __hash__(self) -> int:
        return hash(self._workload.key)

    def function(
        self,
        name: str,
        function: Callable[..., Vectors],
        outputs: Sequence[int],
        more_inputs: Sequence[int] = (),
    ) -> RowFunction:
        """Return `function(x, values, *more)` for rows. It is made once for each name."""
        if name not in self._functions:
            inputs = self.size, self.count, *more_inputs
            made = RowFunction(name, function, inputs, outputs, self._workload, self._is_gpu)
            self._functions.setdefault(name, made)
        return self._functions[name]

    # On NumPy rows.

    def derive(self, values: np.ndarray) -> Mapping[str, np.ndarray]:
        """Return the derived parameters."""
        if not self.derived:
            return {}
        width = self._program.out_avals[0].size
        resolve = self.function("derive", lambda _, values: [self._resolve(values)], [width])
        resolved = self._resolved.split(resolve(np.zeros(self.size), values)[0])
        return {name: resolved[name] for name in self.derived}

    def thetas(self, values: np.ndarray) -> np.ndarray:
        """Return the model's own parameter vectors."""
        count = self.system.parameter_count
        kernel = self.function("theta", lambda _, values: [self.theta(values)], [count])
        return kernel(np.zeros(self.size), values)[0]

    def measure(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return every variable and observable at the start of the year."""

        def measured(x: jax.Array, values: jax.Array) -> Vectors:
            return [self.system.measure(x, self.theta(values))]

        return self.function("measure", measured, [len(self.system.quantities)])(x, values)[0]

    def rates(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a flow's field."""

        def rate(x: jax.Array, values: jax.Array) -> Vectors:
            return [self.system.rate(x, self.theta(values))]

        return self.function("rate", rate, [self.size])(x, values)[0]

    def year_statistics(
        self, x: np.ndarray, values: np.ndarray, times: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Return the state a year on, the means, minima and maxima over that year, and its time.

        With `times`, a flow is followed for so long, and not to its section.
        """

        def statistics(x: jax.Array, values: jax.Array, *time: jax.Array) -> Vectors:
            system = self._off_boundary().linearised()
            system = system.in_stretches(time[0][0]) if time else system
            following, summary = system.survey(x, self.theta(values))
            return [following, *summary[:3], jnp.reshape(summary.year_time, 1)]

        widths = [self.size, *[self.system.summary_size] * 3, 1]
        if times is None:
            return self.function("survey", statistics, widths)(x, values)
        return self.function("timed survey", statistics, widths, [1])(x, values, times[..., None])

    @property
    def stretch(self) -> RowFunction:
        """Takes a time and a tangent too, and gives a flow's state and tangent after that time."""

        def pushed(
            x: jax.Array, values: jax.Array, time: jax.Array, *tangent: jax.Array
        ) -> Vectors:
            system = self._off_boundary().in_stretches(time[0])
            return jax.jvp(lambda x, v: self._stepped(system, x, v, 1), (x, values), tangent)

        return self.function("stretch", pushed, [self.size] * 2, [1, self.size, self.count])

    def gaps(self, at_rest: bool) -> RowFunction | None:
        """Return the kernel of the gaps and their tangents, or None if the model has no switch."""

        def gaps(x: jax.Array, values: jax.Array) -> jax.Array:
            system = self._off_boundary()
            return (system.gaps_of_rate if at_rest else system.gaps)(x, self.theta(values))

        def pushed(x: jax.Array, values: jax.Array, *tangent: jax.Array) -> Vectors:
            return jax.jvp(gaps, (x, values), tangent)

        if at_rest not in self._gap_counts:
            point = np.ones(self.size), np.ones(self.count)
            with tracing:
                shape = jax.eval_shape(gaps, *point) if self.locates_kinks else np.zeros(0)
            self._gap_counts[at_rest] = shape.size
        if not (count := self._gap_counts[at_rest]):
            return None
        name = "gaps at rest" if at_rest else "gaps"
        return self.function(name, pushed, [count] * 2, [self.size, self.count])

    # In JAX, for one row.

    def theta(self, values: jax.Array) -> jax.Array:
        """Return the model's own parameter vector."""
        return self._resolve(values)[: self.system.parameter_count]

    def start(self, values: jax.Array) -> jax.Array:
        """Return the start that sets the totals. It means nothing if there are none."""
        return self._resolve(values)[-self.size :]

    def after_years(self, x: jax.Array, values: jax.Array, years: jax.Array) -> jax.Array:
        """Return the state after so many years, with the totals of the start."""
        return self._stepped(self._off_boundary(), x, values, years[0].astype(int))

    def _stepped(
        self, system: FlatSystem, x: jax.Array, values: jax.Array, years: jax.Array | int
    ) -> jax.Array:
        theta, start, neutral = self.theta(values), self.start(values), system.space.neutral

        def year(_: int, x: jax.Array) -> jax.Array:
            # A power of a population has no value below zero, and may have no slope at it.
            is_roundoff = system.space.is_population & (x < 0) & (x > -_ROUNDOFF)
            following = system.step(x - jax.lax.stop_gradient(jnp.where(is_roundoff, x, 0)), theta)
            if not len(neutral.totals):
                return following
            leaks = neutral.leaks(x, following, system.noise)
            return nan_where(neutral.rebalanced(following, start), leaks)

        return jax.lax.fori_loop(0, years, year, x)

    def _off_boundary(self) -> FlatSystem:
        stand_ins = infinitesimal() * jnp.asarray(self.system.space.is_population)
        return self.system.off_boundary(stand_ins)

    def _resolve(self, values: jax.Array) -> jax.Array:
        return core.jaxpr_as_fun(self._program)(values)[0]


def _neutral(system: FlatSystem, setting: Setting[Model]) -> tuple[Neutral, list[str]]:
    """Return the neutral directions at the given values, and the parameters they depend on."""
    traced = [name for name, value in setting.fixed.items() if isinstance(value, jax.core.Tracer)]
    varied = [*setting.varying, *traced]
    neutral = neutral_of(system, setting, varied)
    others = [name for name in setting.fixed if name not in traced] if neutral.dimension else []
    counts = {name: neutral_of(system, setting, [*varied, name]).dimension for name in others}
    return neutral, [name for name, count in counts.items() if count < neutral.dimension]
