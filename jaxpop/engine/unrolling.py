"""Several steps in each turn of a loop. On a GPU every turn launches kernels of its own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpop.engine.lanes import Lanes, control
from jaxpop.engine.lanes.values import Value
from jaxpop.systems.cost import operations, primitives

MOST_STEPS = 8
#: Operations in one turn. Beyond this a launch is cheap beside its work, and compiling is slow.
_MOST_WORK = 1200


class UnrolledLanes(Lanes):
    """A tile whose innermost loops take several steps a turn, with no rewrites for the CPU."""

    def __init__(self, count: int) -> None:
        super().__init__(count, {}, fuse=False)

    def _apply(self, equation: Any, operands: list[Any]) -> Sequence[Value]:
        if equation.primitive.name != "while":
            return super()._apply(equation, operands)
        return control.run_while(self, *_unrolled(equation, operands))


def steps_per_turn(body: Any) -> int:
    if primitives(body.jaxpr) & {"while", "scan"} or body.effects:
        return 1
    return max(1, min(MOST_STEPS, _MOST_WORK // max(1, operations(body.jaxpr))))


def _unrolled(loop: Any, operands: list[Any]) -> tuple[Any, list[Any]]:
    """An equivalent loop and its operands. A step past the end is computed and thrown away."""
    test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
    if (steps := steps_per_turn(body)) == 1:
        return loop, operands
    tested = loop.params["cond_nconsts"]
    fixed = tested + loop.params["body_nconsts"]

    def turn(*given: Any) -> Any:
        carry = core.jaxpr_as_fun(body)(*given[tested:])
        for _ in range(steps - 1):
            (going,) = core.jaxpr_as_fun(test)(*given[:tested], *carry)
            stepped = core.jaxpr_as_fun(body)(*given[tested:fixed], *carry)
            carry = [lax.select(going, *map(jnp.asarray, pair)) for pair in zip(stepped, carry)]
        return carry

    longer = jax.make_jaxpr(turn)(*test.in_avals[:tested], *body.in_avals)
    # The body now needs the test's constants too.
    params = loop.params | {"body_jaxpr": longer, "body_nconsts": fixed}
    return loop.replace(params=params), operands[:tested] + operands
