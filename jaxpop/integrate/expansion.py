"""The Taylor coefficients of a solution, from the traced equations of its right-hand side."""

import functools
import operator
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxpop.integrate import series
from jaxpop.integrate.approximations import APPROXIMATIONS, SHARED_RECIPROCAL, Substitutes
from jaxpop.integrate.series import LinearTail, Series, Tail
from jaxpop.integrate.stepper import RightHandSide, SolutionPoint, State
from jaxpop.jaxprs.equations import LINEAR, Atom, aval_of
from jaxpop.jaxprs.interpreter import needed, variables
from jaxpop.jaxprs.tracing import evaluate_equation

#: For each variable, its coefficients from order 0 up.
Coefficients = tuple[tuple[Array, ...], ...]
#: A longer combination that is read twice is summed once.
_MOST_SHARED_TAILS = 2

_ARITHMETIC: dict[str, Callable[..., Series]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "square": lambda x: x**2,
}
#: Each takes the function's value, and its operands' series.
_FUNCTIONS: dict[str, Callable[..., Series]] = {
    "pow": lambda y, x, exponent: series.power(x, exponent, y),
    "sqrt": lambda y, x: series.power(x, Series(jnp.full_like(y, 0.5)), y),
    "exp": lambda y, x: series.exp(x, y),
    "expm1": lambda y, x: Series(y, series.exp(x, lax.exp(x.value)).weights),
    "log": lambda y, x: series.log(x, y, 1 / x.value),
    "log1p": lambda y, x: series.log(x, y, 1 / (1 + x.value)),
    "tanh": lambda y, x: series.composed(x, y, lambda y: Series(jnp.ones(())) - y**2),
    "logistic": lambda y, x: series.composed(x, y, lambda y: y - y**2),
}
#: The convolutions that a primitive needs, if no operand is a constant.
_CONVOLUTIONS = dict.fromkeys(("mul", "div", "square", "exp", "expm1", "log", "log1p"), 1)
_CONVOLUTIONS |= dict.fromkeys(("pow", "sqrt", "sin", "cos", "tanh", "logistic"), 2)
_CONVOLUTIONS |= {"dot_general": 1, "integer_pow": 1}


def convolutions(jaxpr: core.Jaxpr, phase: core.Var, state: Sequence[core.Var]) -> float:
    """Return how many convolutions a field's series takes; infinitely many if it has none.

    It has one if all that varies is an analytic function that we have a recurrence for.
    """
    varying, count = {phase, *state}, 0.0
    for equation in needed(jaxpr, jaxpr.outvars):
        varies = [not isinstance(x, core.Literal) and x in varying for x in equation.invars]
        if not any(varies):
            continue
        name, results = equation.primitive.name, list(map(aval_of, equation.outvars))
        if (
            any(each.dtype != aval_of(phase).dtype for each in results)
            or name not in LINEAR | _CONVOLUTIONS.keys()
        ):
            return np.inf
        is_scaling = varies == [True, False] or (varies == [False, True] and name != "div")
        if name in _CONVOLUTIONS and not (is_scaling and name != "pow"):
            count += _CONVOLUTIONS[name] * max(aval_of(x).size for x in equation.invars)
        varying.update(equation.outvars)
    return count


class Expansion(NamedTuple):
    """A right-hand side, ready to be expanded."""

    program: "_Program"
    #: The values that it reads, and that depend on neither the phase nor the state.
    constants: list[Array]

    @staticmethod
    def of(rhs: RightHandSide, like: SolutionPoint, is_loose: bool) -> "Expansion":
        """Trace it, and evaluate all in it that depends on neither the phase nor the state.

        If the tolerance `is_loose`, sines and cosines are approximate.
        """
        traced = jax.make_jaxpr(rhs)(like.phase, like.state)
        jaxpr = traced.jaxpr
        known: dict[core.Var, Array] = dict(zip(jaxpr.constvars, traced.consts))
        varying, equations = list(jaxpr.invars), []
        for equation in needed(jaxpr, jaxpr.outvars):
            if all(each in known for each in variables(equation.invars)):
                operands = [_value_of(each, known) for each in equation.invars]
                known.update(zip(equation.outvars, evaluate_equation(equation, operands)))
            else:
                equations.append(_simplified(equation))
                varying += equation.outvars

        atoms = [*(each for equation in equations for each in equation.invars), *jaxpr.outvars]
        fixed = {id(x): x for x in atoms if isinstance(x, core.Literal) or x in known}
        places = {id(each): k for k, each in enumerate([*fixed.values(), *varying])}
        operations = tuple(
            _Operation(e.primitive, tuple(e.params.items()), tuple(places[id(x)] for x in e.invars))
            for e in equations
        )
        program = _Program(operations, tuple(places[id(each)] for each in jaxpr.outvars), is_loose)
        return Expansion(program, [_value_of(each, known) for each in fixed.values()])

    def slope(self, phase: Array, state: State) -> State:
        values, substitutes = [*self.constants, phase, *state], self.program.substitutes
        for each in self.program.operations:
            values += each.apply(*(values[k] for k in each.operands), substitutes=substitutes)
        return tuple(values[k] for k in self.program.slopes)

    def coefficients(self, phase: Array, state: State, size: Array, order: int) -> Coefficients:
        """Return the solution's series in u, at the phase `phase + size * u`."""
        phase, size = lax.stop_gradient((phase, size))
        return _expanded(self.program, order, self.constants, state, phase, size)


class _Operation(NamedTuple):
    primitive: core.Primitive
    params: tuple[tuple[str, Hashable], ...]
    #: Places in the list of values: the constants, the phase, the state, and then each result.
    operands: tuple[int, ...]

    def apply(self, *operands: Array, substitutes: Substitutes | None = None) -> Sequence[Array]:
        primitive = self.primitive
        if substitutes and primitive.name in substitutes:
            return [substitutes[primitive.name](*operands)]
        results = primitive.bind(*operands, **primitive.get_bind_params(dict(self.params)))
        return results if primitive.multiple_results else [results]


class _Program(NamedTuple):
    """The part of a right-hand side that varies within a step.

    Unlike jaxprs, equal ones compare equal. So the long trace of a series is made only once.
    """

    operations: tuple[_Operation, ...]
    slopes: tuple[int, ...]
    is_loose: bool

    @property
    def substitutes(self) -> Substitutes:
        return APPROXIMATIONS if self.is_loose else SHARED_RECIPROCAL


def _value_of(atom: Atom, known: dict[core.Var, Array]) -> Array:
    return atom.val if isinstance(atom, core.Literal) else known[atom]


def _simplified(equation: core.JaxprEqn) -> core.JaxprEqn:
    """Return our own `div` as a plain division, and a power such as x ** 2.0 as a whole one."""
    name, last = equation.primitive.name, equation.invars[-1]
    if name == "custom_jvp_call":
        return equation.replace(primitive=lax.div_p, params={})
    if name == "pow" and isinstance(last, core.Literal) and float(last.val).is_integer():
        params = {"y": int(last.val)}
        return equation.replace(
            primitive=lax.integer_pow_p, params=params, invars=equation.invars[:1]
        )
    return equation


@functools.partial(jax.jit, static_argnums=(0, 1))
def _expanded(
    program: _Program, order: int, constants: list[Array], state: State, phase: Array, size: Array
) -> Coefficients:
    def variable(start: Array, place: int) -> Series:
        return series.solution(start, lambda: values[place], size)

    solution = list(map(variable, state, program.slopes))
    values = [*map(Series, constants), Series(phase, {LinearTail(): size}), *solution]
    readers = Counter(k for each in program.operations for k in each.operands)
    for operation in program.operations:
        for result in _series_of(operation, [values[k] for k in operation.operands], program):
            is_shared = readers[len(values)] > 1 and len(result.weights) > _MOST_SHARED_TAILS
            values.append(result.collapsed if is_shared else result)
    terms = []
    for k in range(order + 1):
        terms.append([each[k] for each in solution])
        if 0 < k < order:  # Terms are traced in the program's order, so no recursion goes deep.
            for each in values:
                each.trace(k)
    return tuple(
        tuple(jnp.zeros_like(own[0]) if term is None else term for term in own)
        for own in zip(*terms)
    )


def _series_of(operation: _Operation, operands: list[Series], program: _Program) -> list[Series]:
    name, starts = operation.primitive.name, [x.value for x in operands]
    values = operation.apply(*starts, substitutes=program.substitutes)
    # Only a derivative's formula has truth values, as that of a power tests for a base of zero.
    if not (_is_real(values[0]) and any(x.weights for x in operands)):
        return list(map(Series, values))
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*operands)]
    if name in _FUNCTIONS:
        return [_FUNCTIONS[name](values[0], *operands)]
    if name in ("sin", "cos"):
        slope = program.substitutes.get("cos", lax.cos) if name == "sin" else _minus_sine(program)
        return [series.sinusoid(operands[0], values[0], slope(*starts))]
    if name == "integer_pow":
        return [operands[0] ** cast(int, dict(operation.params)["y"])]
    assert name in LINEAR | {"dot_general"}, f"{name} has no series"
    terms = functools.cache(
        functools.partial(_bilinear if name == "dot_general" else _linear, operation, operands)
    )

    def series_at(place: int) -> Series:
        return Series(values[place], {Tail(lambda k: terms(k)[place] if terms(k) else None): 1.0})

    return list(map(series_at, range(len(values))))


def _minus_sine(program: _Program) -> Callable[[Array], Array]:
    return lambda x: -program.substitutes.get("sin", lax.sin)(x)


def _linear(operation: _Operation, operands: list[Series], k: int) -> Sequence[Array]:
    """Return its results' k-th terms, unless zero. Whole numbers and truth values are indices."""
    terms = [x[k] for x in operands]
    if all(term is None for term in terms):
        return ()
    rest = (jnp.zeros_like(x.value) if _is_real(x.value) else x.value for x in operands)
    return operation.apply(*(own if term is None else term for term, own in zip(terms, rest)))


def _bilinear(operation: _Operation, operands: list[Series], k: int) -> Sequence[Array]:
    a, b = operands
    pairs = ((a[j], b[k - j]) for j in range(k + 1))
    products = [operation.apply(x, y)[0] for x, y in pairs if x is not None and y is not None]
    return [functools.reduce(lax.add, products)] if products else ()


def _is_real(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)
