"""A field's traced equations, read for where they switch and where they may hide a pulse."""

import enum
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpop.integrate.continuity import is_continuous
from jaxpop.integrate.shortcuts import SHORTCUTS
from jaxpop.integrate.switches import Kind, kind_of
from jaxpop.jaxprs.interpreter import Values, evaluated, flattened, needed, run
from jaxpop.jaxprs.tables import invariants
from jaxpop.jaxprs.tracing import as_written

#: One value for each variable.
State = tuple[Array, ...]
#: The parameters; and any traced values that the user's functions close over, and hoisted tables.
Given = tuple[tuple[Array, ...], tuple[Array, ...]]

_LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack stop_gradient sub tile transpose unstack""".split()  # noqa: SIM905
)
#: What these make of a gentle function of time has no narrow feature that a step could miss.
_GENTLE = _LINEAR | {"cos", "dot_general", "mul", "sin", "square"}
_PARTIAL = {"acos", "acosh", "asin", "atanh", "log", "log1p", "pow", "rsqrt", "sqrt"}
#: Above this size, finding each kink of an array costs more than stepping through them.
_MOST_KINKS = 4


class Reads(enum.Flag):
    """What a value changes with, while the modes stay fixed."""

    NOTHING = 0
    STATE = enum.auto()
    TIME = enum.auto()
    #: It is not a straight line in time.
    CURVED = enum.auto()


class Switch(NamedTuple):
    kind: Kind
    #: Its entries among all the modes.
    place: slice
    reads: Reads


class Gauge(NamedTuple):
    """For each mode, the value that decides it, and that value's bounds."""

    value: Array
    low: Array
    high: Array

    def beyond(self, sides: Array) -> Array:
        """Return each value less its upper bound where `sides` is positive, and else its lower."""
        return self.value - jnp.where(sides > 0, self.high, self.low)


class Field:
    """`function(phase, state, parameters)` gives the slope of each variable, and then some flags.

    Each flag is a comparison of its own, and so one of the switches.
    """

    def __init__(self, function: Callable[..., Any], state: State, parameters: Any) -> None:
        program = flattened(function, jnp.zeros(()), state, parameters)
        self._jaxpr, self._size = program.jaxpr, len(state)
        self.hidden = tuple(filter(_is_traced, program.consts))
        self._constants = [None if _is_traced(c) else c for c in program.consts]
        #: The variables whose values come last among the hidden ones.
        self._hoisted: list[Any] = []
        self._switches: dict[Any, Switch] = {}
        #: The values that are sampled through the year, in case one has a narrow feature.
        self._signals: list[Any] = []
        self._read(program)
        #: The place among the modes of each flag; None for one that never changes.
        flags = (self._switches.get(_key(atom)) for atom in self._jaxpr.outvars[self._size :])
        self.flags = [flag and flag.place.start for flag in flags]
        #: Whether a branch may be undefined just beyond the switch that guards it.
        self.is_partial = any(each.primitive.name in _PARTIAL for each in self._jaxpr.eqns)

    def hoist_tables(self, parameters: Sequence[Array]) -> None:
        """Do now, for the whole season, the work on tables that reads only the parameters."""
        jaxpr, moving = self._jaxpr, self._jaxpr.invars[: 1 + self._size]
        self._hoisted = invariants(jaxpr, moving, sum(each.aval.size for each in moving[1:]))
        inputs = (*jaxpr.constvars, *jaxpr.invars[len(moving) :])
        known = dict(zip(inputs, (*self._filled(iter(self.hidden)), *parameters), strict=True))
        self.hidden += tuple(evaluated(jaxpr, known, self._hoisted))

    @property
    def count(self) -> int:
        return max((switch.place.stop for switch in self._switches.values()), default=0)

    @property
    def reads_time(self) -> bool:
        read = (
            atom
            for equation in needed(self._jaxpr, self._jaxpr.outvars)
            for atom in equation.invars
        )
        return any(atom is self._jaxpr.invars[0] for atom in read)

    @property
    def may_pulse(self) -> bool:
        return bool(self._signals) or any(Reads.CURVED in s.reads for s in self._switches.values())

    @property
    def can_slide(self) -> np.ndarray:
        """For each mode, whether the field may jump where the state changes it."""
        slides = np.zeros(self.count, bool)
        for switch in self._switches.values():
            slides[switch.place] = Reads.STATE in switch.reads and not switch.kind.is_kink
        slides[[place for place in self.flags if place is not None]] = False
        return slides

    @property
    def is_timed(self) -> np.ndarray:
        """For each mode, whether the time alone changes it, as it does a table's row."""
        timed = np.zeros(self.count, bool)
        for switch in self._switches.values():
            timed[switch.place] = Reads.TIME in switch.reads and Reads.STATE not in switch.reads
        return timed

    def slope(self, *point: Any, modes: Array | None = None, is_rough: bool = False) -> State:
        """At a phase, state and `Given`. With no `modes`, each switch is as it is written."""
        choose = None if modes is None else lambda switch, _, __: modes[switch.place]
        values = self._run(point, choose, is_rough)
        return tuple(map(jnp.asarray, values.of(self._jaxpr.outvars[: self._size])))

    def raised(self, *point: Any) -> list[Array]:
        return self._run(point).of(self._jaxpr.outvars[self._size :])

    def gauge(self, *point: Any, modes: Array) -> Gauge:
        parts = []

        def choose(switch: Switch, _: Any, operands: list[Any]) -> Array:
            parts.append(_gauge(switch.kind, modes[switch.place], operands))
            return modes[switch.place]

        self._run(point, choose)
        return Gauge(*map(jnp.concatenate, zip(*parts)))

    def modes(self, *point: Any, held: Array | None = None, slack: Array | None = None) -> Array:
        """The modes at a point. Those `held` stay while within `slack` of their bounds."""
        parts = []

        def choose(switch: Switch, equation: Any, operands: list[Any]) -> Array:
            mode = _natural(switch.kind, equation, operands)
            if held is not None and slack is not None:
                value, low, high = _gauge(switch.kind, held[switch.place], operands)
                has_left = jnp.maximum(low - value, value - high) > slack[switch.place]
                mode = jnp.where(has_left, mode, held[switch.place])
            parts.append(mode)
            return mode

        self._run(point, choose)
        return jnp.concatenate(parts)

    def signals(self, *point: Any) -> tuple[list[Array], list[Array]]:
        """The values that may have narrow features in time, and the modes that time decides."""
        curves, modes = [], []

        def choose(switch: Switch, equation: Any, operands: list[Any]) -> Array:
            mode = _natural(switch.kind, equation, operands)
            modes.extend([mode] * (Reads.TIME in switch.reads))
            curves.extend([switch.kind.value(*operands)] * (Reads.CURVED in switch.reads))
            return mode

        return self._run(point, choose).of(self._signals) + curves, modes

    def _run(self, point: Sequence[Any], choose: Any = None, is_rough: bool = False) -> Values:
        """`choose(switch, equation, operands)` gives a switch's mode, as a vector."""
        phase, state, (parameters, hidden) = point
        traced = iter(hidden)
        constants, tables = self._filled(traced), dict(zip(self._hoisted, traced))

        def rule(equation: Any, operands: list[Any]) -> Sequence[Any]:
            if any(each in tables for each in equation.outvars):
                return list(map(tables.get, equation.outvars, as_written(equation, operands)))
            aval = equation.outvars[0].aval if equation.outvars else None
            if aval and choose and (switch := self._switches.get(equation.outvars[0])):
                mode = choose(switch, equation, operands).reshape(aval.shape)
                return [switch.kind.result(mode, *operands).astype(aval.dtype)]
            shortcut = SHORTCUTS.get(equation.primitive.name)
            if aval and is_rough and shortcut and aval.dtype == np.float64:
                return [shortcut(*operands)]
            return as_written(equation, operands)

        return run(self._jaxpr, (*constants, phase, *state, *parameters), rule)

    def _filled(self, hidden: Iterator[Array]) -> list[Any]:
        return [next(hidden) if c is None else c for c in self._constants]

    def _read(self, program: core.ClosedJaxpr) -> None:
        phase, *variables = self._jaxpr.invars[: 1 + self._size]
        known = {phase: Reads.TIME} | dict.fromkeys(variables, Reads.STATE)
        flags = set(map(_key, self._jaxpr.outvars[self._size :]))
        for equation in needed(self._jaxpr, self._jaxpr.outvars):
            each = [known.get(_key(atom), Reads.NOTHING) for atom in equation.invars]
            reads, name = (
                functools.reduce(operator.or_, each, Reads.NOTHING),
                equation.primitive.name,
            )
            kind, first = kind_of(equation), equation.outvars[0]
            if not (reads or first in flags) or name in ("eq", "ne", "is_finite"):
                continue
            if kind and not self._is_left_alone(program, equation, kind, reads):
                size, bends = first.aval.size, name == "rem" and Reads.TIME in each[1]
                place = slice(self.count, self.count + size)
                self._switches[first] = Switch(
                    kind, place, reads | Reads.CURVED if bends else reads
                )
                reads = reads if kind.is_kink or name == "rem" else Reads.NOTHING
            elif Reads.TIME in reads and name not in _LINEAR:
                timed = [Reads.TIME in operand for operand in each]
                is_scaling = name in ("mul", "div") and timed in (
                    [True, False],
                    [False, name == "mul"],
                )
                is_gentle = name in _GENTLE or 0 <= equation.params.get("y", -1) <= 4
                if not (is_scaling or is_gentle or (name == "div" and Reads.STATE in each[1])):
                    self._signals += equation.outvars
                reads |= Reads.NOTHING if is_scaling else Reads.CURVED
            known.update(dict.fromkeys(equation.outvars, reads))

    def _is_left_alone(self, program: Any, equation: Any, kind: Kind, reads: Reads) -> bool:
        """Whether it is a kink in the state, which the steps shorten for by themselves."""
        is_many = Reads.STATE in reads and equation.outvars[0].aval.size > _MOST_KINKS
        if kind.is_kink:
            return is_many or Reads.TIME not in reads
        is_flags = equation.outvars[0].aval.dtype == bool
        is_fixed = not any(map(_is_traced, program.consts))
        return is_many and is_flags and is_fixed and is_continuous(program, equation)


def _natural(kind: Kind, equation: Any, operands: list[Any]) -> Array:
    mode = kind.mode(*operands) if kind.mode else as_written(equation, operands)[0]
    return jax.lax.stop_gradient(jnp.ravel(mode).astype(float))


def _gauge(kind: Kind, mode: Array, operands: list[Any]) -> Gauge:
    value = jnp.ravel(kind.value(*operands)).astype(float)
    return Gauge(value, *(bound.astype(float) for bound in kind.bounds(mode, *operands)))


def _key(atom: Any) -> Any:
    return None if isinstance(atom, core.Literal) else atom


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)
