"""The ways in which a model's state changes, as polynomials."""

from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.symbolic.arrays import Opaque, Value, filled, inputs_of, objects
from jaxpop.jaxprs.symbolic.evaluation import MOST_ENTRIES, Evaluator
from jaxpop.jaxprs.symbolic.polynomials import Expression, Ring

_MOST_TERMS = 20_000


class Changes(NamedTuple):
    #: Its first symbols, and its first inputs, are the entries of the state.
    ring: Ring
    #: For each rate or jump, an expression for each entry.
    rows: list[list[Expression]]
    #: The inputs of all else that the model reads, such as the level of a trigger.
    signals: int
    #: An extra input, on which all depends that passes through a comparison or a corner that the
    #: state decides.
    switch: int


def is_zero(program: core.ClosedJaxpr) -> bool:
    """Return whether all its results are proved to be zero, whatever its arguments."""
    ring, size = Ring(), sum(aval_of(variable).size for variable in program.jaxpr.invars)
    evaluator = Evaluator(ring, most_entries=MOST_ENTRIES + 2 * size)
    results = _run(evaluator, program, [evaluator.unknown(v, 0) for v in program.jaxpr.invars])
    return not any(
        isinstance(each, Opaque) or any(ring.expanded(list(objects(each).flat), _MOST_TERMS))
        for each in results
    )


def changes_of(program: core.ClosedJaxpr, size: int) -> Changes:
    """Return a program's changes of the state, as polynomials.

    `program` takes the flat state, and then whatever else may have any value. It gives the
    signals, and then each flat change.
    """
    ring = Ring()
    state = filled((size,), lambda _: ring.new_input())
    switch = ring.new_input()
    evaluator = Evaluator(ring, switch=switch)
    others = [evaluator.unknown(variable, 0) for variable in program.jaxpr.invars[1:]]
    signals, *rows = _run(evaluator, program, [state, *others])

    def entries(row: Value) -> list[Expression]:
        if isinstance(row, Opaque):
            return [ring.unknown(row.inputs) for _ in range(size)]
        return list(objects(row))

    return Changes(ring, list(map(entries, rows)), inputs_of(ring, [signals]), ring.inputs(switch))


def _run(evaluator: Evaluator, program: core.ClosedJaxpr, values: list[Value]) -> list[Value]:
    with jax.enable_x64(True), jax.core.eval_context(), np.errstate(all="ignore"):
        return evaluator.run(program, values)
