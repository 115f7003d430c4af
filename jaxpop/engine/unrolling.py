"""Several steps in each turn of a loop. On a GPU every turn launches kernels of its own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpop.engine.lanes import Lanes
from jaxpop.engine.lanes.values import Value
from jaxpop.systems.cost import operations, primitives

#: Operations in one turn. Beyond this a launch is cheap beside its work, and compiling is slow.
_MOST_WORK = 1200
_BODIES = {"while": "body_jaxpr", "scan": "jaxpr"}


class UnrolledLanes(Lanes):
    """A tile whose innermost loops take several steps a turn, with no rewrites for the CPU."""

    def __init__(self, count: int, most_steps: int) -> None:
        super().__init__(count, {})
        self._most_steps = most_steps

    def _apply(self, equation: Any, operands: list[Any]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        body = params[_BODIES[name]] if name in _BODIES else None
        if body is None or primitives(body.jaxpr) & set(_BODIES) or body.effects:
            return super()._apply(equation, operands)
        steps = max(1, min(self._most_steps, _MOST_WORK // max(1, operations(body.jaxpr))))
        if name == "scan":
            # A scan of fewer than two whole turns is written out in full.
            steps = steps if params["length"] >= 2 * steps else max(1, params["length"])
            equation = equation.replace(params=params | {"unroll": steps})
        elif steps > 1:
            equation, operands = _unrolled(equation, operands, steps)
        # The name shows in the compiled program, where launches per step are counted.
        with jax.named_scope(f"steps_{steps}"):
            return super()._apply(equation, operands)


def _unrolled(loop: Any, operands: list[Any], steps: int) -> tuple[Any, list[Any]]:
    """An equivalent loop and its operands. A step past the end is computed and thrown away."""
    test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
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
