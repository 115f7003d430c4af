"""A traced vector field, which can be evaluated with the modes of its switches held fixed."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpop.integrate.approximations import Substitutes, evaluate_with
from jaxpop.integrate.expansion import convolutions
from jaxpop.integrate.stepper import State
from jaxpop.integrate.switches import Dependence, Switch, find_switches, is_traced_float
from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.interpreter import Environment, evaluated, inlined_jaxpr, needed, run
from jaxpop.jaxprs.tables import invariants
from jaxpop.jaxprs.tracing import evaluate_equation

#: These are not defined for all real numbers.
_PARTIAL_FUNCTIONS = {"acos", "acosh", "asin", "atanh", "log", "log1p", "pow", "rsqrt", "sqrt"}

#: `choose(switch, equation, operands)` returns the switch's mode, as a vector.
_ChooseMode = Callable[[Switch, core.JaxprEqn, list[Array]], Array]


class FieldArgs(NamedTuple):
    """All that a field reads, beside the phase and the state, and may be differentiated by."""

    parameters: tuple[Array, ...]
    #: The traced values that the user's functions close over, and then the hoisted tables.
    constants: tuple[Array, ...]


class SwitchingValues(NamedTuple):
    """For each mode, the value of its switching function and the bounds within which it holds."""

    value: Array
    low: Array
    high: Array

    def gaps(self, sides: Array) -> Array:
        """Return each value less its upper bound where `sides` is positive, and else its lower."""
        return self.value - jnp.where(sides > 0, self.high, self.low)


class Field:
    """The trace of `function(phase, state, parameters)`, which returns slopes and then guards.

    A guard is a comparison at which a step must end though no slope reads it, such as a
    trigger's condition.
    """

    def __init__(
        self,
        function: Callable[[Array, State, tuple[Array, ...]], Sequence[Array]],
        state: tuple[Array | np.ndarray, ...],
        parameters: tuple[Array | np.ndarray, ...],
        locates_kinks: bool = False,
    ) -> None:
        program = inlined_jaxpr(function, np.zeros(()), state, parameters)
        self._jaxpr, self._variable_count = program.jaxpr, len(state)
        self._slopes = self._jaxpr.outvars[: len(state)]
        self._guards = self._jaxpr.outvars[len(state) :]
        self._traced_constants = tuple(filter(is_traced_float, program.consts))
        #: None stands for each traced constant, which `FieldArgs` supplies.
        self._constants = [None if is_traced_float(c) else c for c in program.consts]
        self._hoisted: list[core.Var] = []
        self._switches, self._pulse_terms = find_switches(program, len(state), locates_kinks)
        self.mode_count = max((each.entries.stop for each in self._switches.values()), default=0)
        #: For each guard, its index among the modes; None for one that never changes.
        self.guard_modes = list(map(self._mode_index, self._guards))
        #: Whether a branch may be undefined just beyond the switch that selects it.
        self.is_partial = any(e.primitive.name in _PARTIAL_FUNCTIONS for e in self._jaxpr.eqns)

    def bind(self, parameters: tuple[Array, ...]) -> FieldArgs:
        """Return the arguments for a season, having done the work on tables that no step alters."""
        jaxpr, varying = self._jaxpr, self._jaxpr.invars[: 1 + self._variable_count]
        self._hoisted = invariants(jaxpr, varying, sum(aval_of(x).size for x in varying[1:]))
        inputs = (*jaxpr.constvars, *jaxpr.invars[len(varying) :])
        values = (*self._all_constants(iter(self._traced_constants)), *parameters)
        tables = evaluated(jaxpr, dict(zip(inputs, values, strict=True)), self._hoisted)
        return FieldArgs(parameters, (*self._traced_constants, *tables))

    @property
    def reads_time(self) -> bool:
        phase, equations = self._jaxpr.invars[0], needed(self._jaxpr, self._jaxpr.outvars)
        return any(atom is phase for equation in equations for atom in equation.invars)

    @property
    def convolutions(self) -> float:
        """How many its Taylor series takes; infinitely many if it has none."""
        phase, *state = self._jaxpr.invars[: 1 + self._variable_count]
        return np.inf if self.mode_count else convolutions(self._jaxpr, phase, state)

    @property
    def may_pulse(self) -> bool:
        return bool(self._pulse_terms) or any(
            Dependence.NONLINEAR_IN_TIME in switch.dependence for switch in self._switches.values()
        )

    @property
    def can_slide(self) -> np.ndarray:
        """For each mode, whether the state changes it and the field may jump there."""
        mask = np.zeros(self.mode_count, bool)
        for op, entries, dependence in self._switches.values():
            mask[entries] = Dependence.STATE in dependence and not op.is_kink
        mask[[index for index in self.guard_modes if index is not None]] = False
        return mask

    @property
    def is_time_event(self) -> np.ndarray:
        """For each mode, whether the time alone changes it, as it does a table's row."""
        mask = np.zeros(self.mode_count, bool)
        for _, entries, dependence in self._switches.values():
            mask[entries] = Dependence.TIME in dependence and Dependence.STATE not in dependence
        return mask

    @property
    def is_state_event(self) -> np.ndarray:
        """For each mode, whether the state changes it."""
        mask = np.zeros(self.mode_count, bool)
        for _, entries, dependence in self._switches.values():
            mask[entries] = Dependence.STATE in dependence
        return mask

    def gaps(self, phase: Array, state: State, args: FieldArgs) -> Array:
        """Return each switching function that the state changes, less its nearer bound."""
        if not self.is_state_event.any():
            return jnp.zeros(0)
        modes = self.modes(phase, state, args)
        values = self.switching_values(phase, state, args, modes)
        sides = (values.value - values.low) - (values.high - values.value)
        return values.gaps(sides)[np.flatnonzero(self.is_state_event)]

    def slope(
        self,
        phase: Array,
        state: State,
        args: FieldArgs,
        modes: Array | None = None,
        substitutes: Substitutes | None = None,
    ) -> State:
        """Return the slope in these modes; with none, as the equations are written."""
        choose = None if modes is None else lambda switch, _, __: modes[switch.entries]
        values = self._evaluate(phase, state, args, choose, substitutes)
        return tuple(map(jnp.asarray, values.of(self._slopes)))

    def guards(self, phase: Array, state: State, args: FieldArgs) -> list[Array]:
        """Return whether each guard's comparison holds."""
        return self._evaluate(phase, state, args).of(self._guards)

    def switching_values(
        self, phase: Array, state: State, args: FieldArgs, modes: Array
    ) -> SwitchingValues:
        parts = []

        def choose(switch: Switch, _: core.JaxprEqn, operands: list[Array]) -> Array:
            parts.append(_switching_values(switch, modes[switch.entries], operands))
            return modes[switch.entries]

        self._evaluate(phase, state, args, choose)
        return SwitchingValues(*map(jnp.concatenate, zip(*parts)))

    def modes(
        self,
        phase: Array,
        state: State,
        args: FieldArgs,
        held: Array | None = None,
        slack: Array | None = None,
    ) -> Array:
        """Return the modes at a point. Those `held` stay while within `slack` of their bounds."""
        parts = []

        def choose(switch: Switch, equation: core.JaxprEqn, operands: list[Array]) -> Array:
            mode = _mode_as_written(switch, equation, operands)
            if held is not None and slack is not None:
                value, low, high = _switching_values(switch, held[switch.entries], operands)
                has_left = jnp.maximum(low - value, value - high) > slack[switch.entries]
                mode = jnp.where(has_left, mode, held[switch.entries])
            parts.append(mode)
            return mode

        self._evaluate(phase, state, args, choose)
        return jnp.concatenate(parts)

    def forcing(
        self, phase: Array, state: State, args: FieldArgs
    ) -> tuple[list[Array], list[Array]]:
        """Return the terms that may have pulses in time, and the modes that depend on time."""
        switching_terms, modes = [], []

        def choose(switch: Switch, equation: core.JaxprEqn, operands: list[Array]) -> Array:
            mode = _mode_as_written(switch, equation, operands)
            value = switch.op.switching_function(*operands)
            if Dependence.TIME in switch.dependence:
                modes.append(mode)
            if Dependence.NONLINEAR_IN_TIME in switch.dependence:
                switching_terms.append(value)
            return mode

        values = self._evaluate(phase, state, args, choose)
        return values.of(self._pulse_terms) + switching_terms, modes

    def _evaluate(
        self,
        phase: Array,
        state: State,
        args: FieldArgs,
        choose: _ChooseMode | None = None,
        substitutes: Substitutes | None = None,
    ) -> Environment:
        """Run the jaxpr, with each switch in the mode that `choose` returns for it."""
        supplied = iter(args.constants)
        constants = self._all_constants(supplied)
        tables = dict(zip(self._hoisted, supplied))

        def rule(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
            results = equation.outvars
            if any(each in tables for each in results):
                return list(map(tables.get, results, evaluate_equation(equation, operands)))
            if choose and results and (switch := self._switches.get(results[0])):
                form = aval_of(results[0])
                mode = choose(switch, equation, operands).reshape(form.shape)
                return [switch.op.result(mode, *operands).astype(form.dtype)]
            return evaluate_with(substitutes, equation, operands)

        return run(self._jaxpr, (*constants, phase, *state, *args.parameters), rule)

    def _all_constants(self, traced: Iterator[Array]) -> list[Array]:
        return [next(traced) if c is None else c for c in self._constants]

    def _mode_index(self, guard: core.Var | core.Literal) -> int | None:
        switch = None if isinstance(guard, core.Literal) else self._switches.get(guard)
        return None if switch is None else switch.entries.start


def _mode_as_written(switch: Switch, equation: core.JaxprEqn, operands: list[Array]) -> Array:
    mode = switch.op.mode(*operands) if switch.op.mode else evaluate_equation(equation, operands)[0]
    return jax.lax.stop_gradient(jnp.ravel(mode).astype(float))


def _switching_values(switch: Switch, mode: Array, operands: list[Array]) -> SwitchingValues:
    value = jnp.ravel(switch.op.switching_function(*operands)).astype(float)
    low, high = switch.op.bounds(mode, *operands)
    return SwitchingValues(value, low.astype(float), high.astype(float))
