"""What a delay equation declares, and what its equations show of the lags that it reads."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from jaxpop.inputs.types import Named, Number, Params
from jaxpop.integrate.history import LAG_SLACK
from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.interpreter import inlined_jaxpr, needed, variables
from jaxpop.jaxprs.samples import SampledProgram
from jaxpop.state.layout import real_array

#: The name that marks each lag in a trace.
_LAG = "jaxpop lag"
#: A lag that follows the season is checked at so many times, for so many points at once.
_TIMES, _BLOCK = 64, 4096
#: States beyond one for each entry, and what is left of slopes that cancel at them.
_SPARE_SAMPLES, _ROUNDING = 8, 1e-12


class MarkedPast(NamedTuple):
    """A `past` for traces that are only read. It is the same however fine the history is.

    Stores hold the digest of such a trace, so this must not change.
    """

    late: Named

    def __call__(self, lag: Number) -> Named:
        lag = checkpoint_name(real_array("the lag is", lag), _LAG)
        return self.late._make(jnp.tensordot(lag, x, 0) for x in self.late)


class ConstantPast(NamedTuple):
    """A `past` that is the same at every lag."""

    late: Named

    def __call__(self, lag: Number) -> Named:
        return self.late._make(jnp.broadcast_to(x, jnp.shape(lag) + x.shape) for x in self.late)


class DelayedField:
    """The trace of `slopes(t, s, p, past)`."""

    def __init__(
        self,
        slopes: Callable[[Array, Named, Params, MarkedPast], Named],
        s: Named,
        p: Params,
    ) -> None:
        self._program = inlined_jaxpr(slopes, np.zeros(()), s, p, MarkedPast(s))
        self._time, *inputs = self._program.jaxpr.invars
        names, rest = [*s._asdict()], iter(inputs)
        self._state = dict(zip(names, rest))
        self._parameters = dict(zip(p._asdict(), rest))
        self._late = dict(zip(names, rest))

    @property
    def remembered(self) -> list[str]:
        """The variables whose past decides a slope."""
        read = self._sources(self._program.jaxpr.outvars)
        return [name for name, each in self._late.items() if each in read]

    def has_only_lag(self, time: object) -> bool:
        """Return whether every lag is this number, or the parameter of this name."""
        inner = (each for e in self._program.jaxpr.eqns for each in core.jaxprs_in_params(e.params))
        if callable(time) or any("name" in primitives(each) for each in inner):
            return False
        if isinstance(time, str):
            return all(mark.invars[0] is self._parameters[time] for mark in self._marks)
        inputs, constants = {*self._program.jaxpr.invars}, SampledProgram(self._program, {})
        lags = [mark.outvars[0] for mark in self._marks]
        return not inputs & self._sources(lags) and all(np.all(constants[x] == time) for x in lags)

    @property
    def _marks(self) -> list[core.JaxprEqn]:
        """The equations that give a lag, unless they are within a loop."""
        jaxpr = self._program.jaxpr
        return [each for each in needed(jaxpr, jaxpr.outvars) if each.params.get("name") == _LAG]

    def stray_lags(
        self, p: Params, memory: np.ndarray, length: np.ndarray, unknown: Sequence[str]
    ) -> Iterator[tuple[int, float]]:
        """Yield rows of parameters, each with a lag that is not within its memory.

        Lags that read the state, or the `unknown` parameters, are left to the run.
        """
        hidden = {*self._state.values(), *self._late.values(), *map(self._parameters.get, unknown)}
        lags = [mark.outvars[0] for mark in self._marks]
        for lag in (each for each in lags if not hidden & self._sources([each])):
            count = _TIMES if self._time in self._sources([lag]) else 1
            for first in range(0, len(memory), _BLOCK):
                rows = np.arange(first, min(first + _BLOCK, len(memory))).repeat(count)
                times = length[rows] * (np.arange(len(rows)) % count / count)
                given = {each: getattr(p, name)[rows] for name, each in self._parameters.items()}
                values = SampledProgram(self._program, given | {self._time: times})[lag]
                values = np.broadcast_to(
                    values.reshape(len(values), -1), (len(rows), values[0].size)
                )
                most = memory[rows, None]
                is_stray = np.abs(values - most / 2) > most * (0.5 + LAG_SLACK)
                yield from ((rows[k], values[k, j]) for k, j in np.argwhere(is_stray))

    def _sources(self, results: Sequence[core.Var | core.Literal]) -> set[core.Var]:
        equations = needed(self._program.jaxpr, results)
        return {*variables(results), *(each for e in equations for each in variables(e.invars))}


@np.errstate(all="ignore")
def conserves_an_integral(
    slopes: Callable[[Array, Named, Params, ConstantPast], Named], s: Named, p: Params
) -> bool:
    """Return whether a sum of the slopes vanishes on any constant history, but not on others.

    That sum, plus an integral over the past, then never changes. Random states only suggest it.
    """
    program = inlined_jaxpr(slopes, np.zeros(()), s, p, ConstantPast(s))
    jaxpr, generator = program.jaxpr, np.random.default_rng(0)
    count = _SPARE_SAMPLES + sum(map(np.size, s))
    time, *inputs = jaxpr.invars
    present, parameters, late = inputs[: len(s)], inputs[len(s) : -len(s)], inputs[-len(s) :]
    read = {
        each for equation in needed(jaxpr, jaxpr.outvars) for each in variables(equation.invars)
    }
    # What no slope reads is a running total, which may well be one.
    results = [k for k, own, old in zip(jaxpr.outvars, present, late) if read & {own, old}]

    def drawn(inputs: Sequence[core.Var], rows: int) -> dict[core.Var, np.ndarray]:
        return {x: generator.uniform(0.2, 0.8, (rows, *aval_of(x).shape)) for x in inputs}

    given = drawn(parameters, 1) | drawn([time, *present], count)

    def rank(past: Mapping[core.Var, np.ndarray]) -> int:
        values = SampledProgram(program, {**given, **past})
        columns = [np.broadcast_to(values[k], (count, *aval_of(k).shape)) for k in results]
        table = np.nan_to_num(np.hstack([each.reshape(count, -1) for each in columns]))
        return int(np.linalg.matrix_rank(table, _ROUNDING * max(np.abs(table).max(), 1)))

    return rank(dict(zip(late, map(given.__getitem__, present)))) < rank(drawn(late, count))


def changed_by(jump: Callable[[Named, Params], Named], s: Named, p: Params) -> list[str]:
    """Return the variables that a function of the state does not return just as they came."""
    jaxpr = inlined_jaxpr(lambda s, p: tuple(jump(s, p)), s, p).jaxpr
    origins: dict[object, core.Var] = {each: each for each in jaxpr.invars}
    for equation in jaxpr.eqns:
        is_same = equation.primitive.name == "reshape" and equation.params["dimensions"] is None
        for source in variables(equation.invars[:is_same]):
            origins[equation.outvars[0]] = origins.get(source, source)
    ends = zip(s._asdict(), jaxpr.invars, jaxpr.outvars)
    return [
        n for n, old, new in ends if isinstance(new, core.Literal) or origins.get(new) is not old
    ]


def with_past_first(field: Callable[..., object]) -> Callable[..., object]:
    """Return a field whose last argument is `p`, like that of every other function of a model."""
    return functools.partial(_past_last, field)


def _past_last(field: Callable[..., object], past: object, *arguments: object) -> object:
    return field(*arguments, past)


def history_of(
    given: Callable[[Array, Params], object], start: Named, t: Array, p: Params
) -> object:
    """Return what a user's history gives, and the start of each variable that a dict omits."""
    found = given(t, p)
    return start._asdict() | dict(found) if isinstance(found, Mapping) else found
