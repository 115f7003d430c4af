"""Whether a program that draws random numbers has a derivative by some of its inputs.

In x·exp(σ·normal(key)) the draw is the same for every x, and the result moves smoothly with x. In
poisson(key, x) it moves in steps: its slope is zero between them, and says nothing of its mean.
"""

import enum
import functools
import operator
from collections.abc import Collection, Iterable, Sequence

import jax.numpy as jnp
from jax.extend import core

from jaxpop.jaxprs.equations import (
    CALLEE_PARAMETERS,
    Atom,
    aval_of,
    is_key,
    jaxpr_and_constants,
    scan_operands,
    while_operands,
)

Program = core.ClosedJaxpr | core.Jaxpr
_ROUNDINGS = ("ceil", "floor", "round", "sign")
#: Of real numbers, these guard against single points and NaN, and part no interval from another.
_GUARDS = ("eq", "is_finite", "ne")


class _Source(enum.Flag):
    """What a value depends on."""

    NONE = 0
    INPUT = enum.auto()
    CHANCE = enum.auto()
    DISCRETE_DRAW = enum.auto()


def has_discrete_draw(
    program: Program, inputs: Collection[int], random: Collection[int] = ()
) -> bool:
    """Return whether a discrete draw lies between the arguments at `inputs` and any result.

    That is an integer, a comparison or a rounding that depends both on those arguments and on
    chance: on a key, or on an argument at `random`. An array counts as one value.
    """
    arguments = [
        (_Source.INPUT if k in inputs else _Source.NONE)
        | (_Source.CHANCE if k in random else _Source.NONE)
        for k in range(len(jaxpr_and_constants(program)[0].invars))
    ]
    return _Source.DISCRETE_DRAW in _union(_results(program, arguments))


def _union(sources: Iterable[_Source]) -> _Source:
    return functools.reduce(operator.or_, sources, _Source.NONE)


def _results(program: Program, arguments: Sequence[_Source]) -> list[_Source]:
    jaxpr = jaxpr_and_constants(program)[0]
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Atom) -> _Source:
        source = _Source.NONE if isinstance(atom, core.Literal) else known.get(atom, _Source.NONE)
        return source | _Source.CHANCE if is_key(atom.aval) else source

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars)))))
    return list(map(read, jaxpr.outvars))


def _apply(equation: core.JaxprEqn, operands: list[_Source]) -> list[_Source]:
    name, params = equation.primitive.name, equation.params
    if name in CALLEE_PARAMETERS:
        return _results(params[CALLEE_PARAMETERS[name]], operands)
    if name == "cond":
        cases = (_results(branch, operands[1:]) for branch in params["branches"])
        return [operands[0] | _union(each) for each in zip(*cases)]
    if name == "while":
        test_constants, constants, carry = while_operands(equation, operands)
        while True:
            (test,) = _results(params["cond_jaxpr"], test_constants + carry)
            new = _results(params["body_jaxpr"], constants + carry)
            if carry == (carry := [a | b | test for a, b in zip(carry, new)]):
                return carry
    if name == "scan":
        constants, carry, rows = scan_operands(equation, operands)
        while True:
            new = _results(params["jaxpr"], constants + carry + rows)
            if carry == (carry := [a | b for a, b in zip(carry, new)]):
                return carry + new[len(carry) :]
    source = _union(operands)
    if name in _GUARDS and _is_real(equation.invars[0]):
        return [source & _Source.DISCRETE_DRAW]
    is_discrete = name in _ROUNDINGS or not all(map(_is_real, equation.outvars))
    if _Source.INPUT | _Source.CHANCE in source and is_discrete:
        source |= _Source.DISCRETE_DRAW
    return [source] * len(equation.outvars)


def _is_real(atom: Atom) -> bool:
    return jnp.issubdtype(aval_of(atom).dtype, jnp.inexact)
