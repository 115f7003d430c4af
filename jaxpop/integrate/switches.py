"""Finds the switches in a field's jaxpr, and the terms of its forcing that may hide a pulse."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxpop.integrate.continuity import is_continuous
from jaxpop.integrate.nonsmooth import NonsmoothOp, nonsmooth_op
from jaxpop.jaxprs.equations import LINEAR, aval_of
from jaxpop.jaxprs.interpreter import needed, variables

#: These make no narrow feature, which a step could miss, out of functions of time that have none.
_PULSE_FREE = LINEAR | {"cos", "dot_general", "mul", "sin", "square"}
#: Above this size, locating each kink of an array costs more than stepping through them.
_MOST_KINKS = 4


class Dependence(enum.Flag):
    """What a value changes with, while the modes stay fixed."""

    NONE = 0
    STATE = enum.auto()
    TIME = enum.auto()
    NONLINEAR_IN_TIME = enum.auto()


class Switch(NamedTuple):
    """A nonsmooth operation whose changes of mode are located as events."""

    op: NonsmoothOp
    #: Its entries in the vector of all modes.
    entries: slice
    #: That of its switching function.
    dependence: Dependence


def find_switches(
    program: core.ClosedJaxpr, variable_count: int, locates_kinks: bool = False
) -> tuple[dict[core.Var, Switch], list[core.Var]]:
    """Return the switches by their results, and the values that may have pulses in time.

    The program takes the phase, the variables and the parameters. It returns the slopes, and then
    the guards, which are switches even if they depend on the parameters alone.
    """
    jaxpr = program.jaxpr
    phase, *state = jaxpr.invars[: 1 + variable_count]
    known = {phase: Dependence.TIME} | dict.fromkeys(state, Dependence.STATE)
    guards = set(variables(jaxpr.outvars[variable_count:]))
    switches: dict[core.Var, Switch] = {}
    pulse_terms: list[core.Var] = []
    mode_count = 0
    for equation in needed(jaxpr, jaxpr.outvars):
        name, result = equation.primitive.name, equation.outvars[0]
        operands = [
            Dependence.NONE if isinstance(atom, core.Literal) else known.get(atom, Dependence.NONE)
            for atom in equation.invars
        ]
        dependence = functools.reduce(operator.or_, operands, Dependence.NONE)
        if not (dependence or result in guards) or name in ("eq", "ne", "is_finite"):
            continue
        op = nonsmooth_op(equation)
        if op and (locates_kinks or not _needs_no_event(program, equation, op, dependence)):
            entries = slice(mode_count, mode_count + aval_of(result).size)
            mode_count = entries.stop
            divides_by_time = name == "rem" and Dependence.TIME in operands[1]
            nonlinear = Dependence.NONLINEAR_IN_TIME if divides_by_time else Dependence.NONE
            switches[result] = Switch(op, entries, dependence | nonlinear)
            if not (op.is_kink or name == "rem"):
                dependence = Dependence.NONE  # The mode alone decides the result.
        elif Dependence.TIME in dependence and not _is_linear_in_time(name, operands):
            if _may_make_pulse(equation, operands):
                pulse_terms += equation.outvars
            dependence |= Dependence.NONLINEAR_IN_TIME
        known.update(dict.fromkeys(equation.outvars, dependence))
    return switches, pulse_terms


def is_traced_float(value: object) -> bool:
    return isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)


def _is_linear_in_time(primitive: str, operands: Sequence[Dependence]) -> bool:
    has_time = [Dependence.TIME in operand for operand in operands]
    if primitive == "mul":
        return sum(has_time) == 1
    if primitive == "div":
        return has_time == [True, False]
    return primitive in LINEAR


def _may_make_pulse(equation: core.JaxprEqn, operands: Sequence[Dependence]) -> bool:
    name = equation.primitive.name
    is_low_power = 0 <= equation.params.get("y", -1) <= 4
    divides_by_state = name == "div" and Dependence.STATE in operands[1]
    return not (name in _PULSE_FREE or is_low_power or divides_by_state)


def _needs_no_event(
    program: core.ClosedJaxpr, equation: core.JaxprEqn, op: NonsmoothOp, dependence: Dependence
) -> bool:
    """Return whether it is only a kink in the state, for which the steps shorten by themselves."""
    result = aval_of(equation.outvars[0])
    is_large = Dependence.STATE in dependence and result.size > _MOST_KINKS
    if op.is_kink:
        return is_large or Dependence.TIME not in dependence
    is_comparison = result.dtype == bool
    is_provable = not any(map(is_traced_float, program.consts))
    return is_large and is_comparison and is_provable and is_continuous(program, equation)
