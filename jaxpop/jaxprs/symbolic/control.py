"""Branches and loops on expressions. What one iteration conserves, the whole loop conserves."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jax.extend import core

from jaxpop.jaxprs.equations import scan_operands, while_operands
from jaxpop.jaxprs.symbolic.arrays import Opaque, Value, filled, inputs_of, mapped, objects
from jaxpop.jaxprs.symbolic.polynomials import Expression, Monomial, Polynomial, Ring

_MOST_TERMS, _MOST_ROWS, _MOST_ENTRIES = 20_000, 64, 4096


class ProgramEvaluator(Protocol):
    """What these rules need of `evaluation.Evaluator`."""

    ring: Ring

    def run(self, program: core.ClosedJaxpr, values: Sequence[Value]) -> list[Value]: ...
    def unknown(self, variable: core.Var, inputs: int) -> Value: ...


def is_short(table: np.ndarray) -> bool:
    """Return whether a table's rows are told apart. Any row of a longer one is unknown."""
    return 0 < table.size <= _MOST_ENTRIES and len(table) <= _MOST_ROWS


def one_of(runner: ProgramEvaluator, cases: Sequence[np.ndarray], which: Expression) -> np.ndarray:
    """Return an array that equals one of the cases, chosen by an unknown function of `which`."""
    ring = runner.ring
    flags = [ring.function(("case", k, len(cases)), which) for k in range(1, len(cases))]

    def entry(first: Expression, *others: Expression) -> Expression:
        steps = map(ring.multiply, flags, (ring.subtract(other, first) for other in others))
        return ring.sum((first, *steps))

    return mapped(entry, *cases)


def _cond(runner: ProgramEvaluator, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    (index, *operands), branches = operands, equation.params["branches"]
    assert isinstance(index, np.ndarray)
    if not isinstance(which := objects(index).item(), dict):
        return runner.run(branches[int(np.clip(which, 0, len(branches) - 1))], operands)
    results: list[Value] = []
    for variable, *cases in zip(equation.outvars, *(runner.run(b, operands) for b in branches)):
        if any(isinstance(case, Opaque) for case in cases):
            results.append(runner.unknown(variable, inputs_of(runner.ring, [index, *cases])))
        else:
            results.append(one_of(runner, cases, which))
    return results


def _while(runner: ProgramEvaluator, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    params = equation.params
    test_constants, constants, starts = while_operands(equation, operands)

    def iterate(carry: list[Value]) -> _BodyResults:
        conditions = runner.run(params["cond_jaxpr"], test_constants + carry)
        return _BodyResults(runner.run(params["body_jaxpr"], constants + carry), [], conditions)

    return _by_induction(runner, equation, starts, iterate)


def _scan(runner: ProgramEvaluator, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    body = equation.params["jaxpr"]
    constants, starts, sequences = scan_operands(equation, operands)
    which = runner.ring.unknown(0)

    def row(table: Value, variable: core.Var) -> Value:
        if isinstance(table, np.ndarray) and is_short(table):
            return one_of(runner, [table[k, ...] for k in range(len(table))], which)
        return runner.unknown(variable, inputs_of(runner.ring, [table]))

    def iterate(carry: list[Value]) -> _BodyResults:
        rows = list(map(row, sequences, body.jaxpr.invars[len(constants) + len(starts) :]))
        results = runner.run(body, constants + carry + rows)
        return _BodyResults(results[: len(carry)], results[len(carry) :], [])

    return _by_induction(runner, equation, starts, iterate)


class _BodyResults(NamedTuple):
    """What one iteration of a loop gives."""

    carry: list[Value]
    #: What a scan stacks.
    outputs: list[Value]
    #: What decides the number of iterations.
    conditions: list[Value]


def _by_induction(
    runner: ProgramEvaluator,
    equation: core.JaxprEqn,
    starts: list[Value],
    iterate: Callable[[list[Value]], _BodyResults],
) -> list[Value]:
    """Return a loop's results, from one iteration on a carry of new inputs.

    Each term of that iteration's change, summed over all the iterations, is a new unknown.
    """
    ring = runner.ring
    before: list[Value] = [
        Opaque(ring.inputs(ring.new_input()))
        if isinstance(start, Opaque)
        else filled(start.shape, lambda _: ring.new_input())
        for start in starts
    ]
    after = iterate(before)
    deciding = inputs_of(ring, after.conditions)
    # For the input that stands for each carried entry: those that it is computed from.
    sources: dict[int, int] = {}
    changes: list[list[Polynomial] | None] = []
    for start, old, new in zip(starts, before, after.carry):
        if isinstance(start, Opaque) or isinstance(old, Opaque) or isinstance(new, Opaque):
            own, read = inputs_of(ring, [old]), inputs_of(ring, [start, new]) | deciding
            sources |= {1 << k: read for k in range(own.bit_length()) if own >> k & 1}
            changes.append(None)
            continue
        change = ring.expanded(list(mapped(ring.subtract, new, old).flat), _MOST_TERMS)
        for first, symbol, step in zip(objects(start).flat, old.flat, change):
            sources[ring.inputs(symbol)] = ring.inputs(first, step) | deciding
        changes.append(change)
    carried = functools.reduce(operator.or_, sources, 0)

    @functools.cache
    def reaching(inputs: int) -> int:
        """Return the inputs from before the loop that reach these, after any iteration."""
        seen, inputs = 0, inputs | deciding
        while waiting := inputs & carried & ~seen:
            seen |= (lowest := waiting & -waiting)
            inputs |= sources[lowest]
        return inputs & ~carried

    @functools.cache
    def summed(term: Monomial) -> Monomial:
        return next(iter(ring.unknown(reaching(ring.inputs_of(term)))))

    results: list[Value] = []
    for variable, start, old, steps in zip(equation.outvars, starts, before, changes):
        if steps is None or isinstance(start, Opaque):
            results.append(runner.unknown(variable, reaching(inputs_of(ring, [old]))))
        else:
            sums = [{summed(term): c for term, c in step.items()} or 0.0 for step in steps]
            results.append(mapped(ring.add, start, filled(start.shape, sums.__getitem__)))
    for variable, output in zip(equation.outvars[len(starts) :], after.outputs):
        results.append(runner.unknown(variable, reaching(inputs_of(ring, [output]))))
    return results


RULES = {"cond": _cond, "scan": _scan, "while": _while}
