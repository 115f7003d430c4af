"""The ways in which a model's state changes, as polynomials."""

from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxpop.systems.symbolic.arrays import Opaque, Value, filled, inputs_of, objects
from jaxpop.systems.symbolic.evaluation import Evaluator
from jaxpop.systems.symbolic.polynomials import Expression, Ring


class Changes(NamedTuple):
    #: Its first symbols, and its first inputs, are the entries of the state.
    ring: Ring
    #: For each rate or jump, an expression for each entry.
    rows: list[list[Expression]]
    #: The inputs of all else that the model reads, such as the level of a trigger.
    signals: int


def changes_of(program: core.ClosedJaxpr, size: int) -> Changes:
    """`program` takes the flat state, and then whatever else may have any value.

    It gives the signals, and then each flat change.
    """
    ring = Ring()
    evaluator, state = Evaluator(ring), filled((size,), lambda _: ring.new_input())
    others = [evaluator.unknown(variable, 0) for variable in program.jaxpr.invars[1:]]
    with jax.enable_x64(True), jax.core.eval_context(), np.errstate(all="ignore"):
        signals, *rows = evaluator.run(program, [state, *others])

    def entries(row: Value) -> list[Expression]:
        if isinstance(row, Opaque):
            return [ring.unknown(row.inputs) for _ in range(size)]
        return list(objects(row))

    return Changes(ring, list(map(entries, rows)), inputs_of(ring, [signals]))
