"""A graph as JAX operations on a tile of lanes, for a GPU.

Each number of a small state is an array of its own, so XLA fuses a whole step into few launches,
and Pallas keeps it in registers. Only operations that Triton has are used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpop.compiler.arrays import MOST_CELLS, Loops, in_cells
from jaxpop.compiler.lowering import Lowering, Unsupported
from jaxpop.compiler.nodes import COMPARISONS, OUTSIDE, Node, is_branch, is_memory
from jaxpop.compiler.schedule import TOP, Schedule

#: Operations in one turn of a loop. Beyond this a launch is cheap beside its work.
_MOST_WORK = 1200


def _round_to_even(x: Any) -> Any:
    up = jnp.floor(x) + (x - jnp.floor(x) >= 0.5)
    return up - ((up - x == 0.5) & (up != 2 * jnp.floor(up / 2)))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: getattr(lax, op) for op in ("add", "sub", "mul", "div", "neg", "abs", *COMPARISONS)},
    **{op: getattr(lax, f"bitwise_{op}") for op in ("and", "or", "xor")},
    "ashr": lax.shift_right_arithmetic,
    "floor": lax.floor,
    "lshr": lax.shift_right_logical,
    "roundeven": _round_to_even,
    "select": lambda *operands: lax.select(*jnp.broadcast_arrays(*operands)),
    "shl": lax.shift_left,
    "sqrt": lax.sqrt,
}


class Tile:
    """A program of a header and a row's fields, as a function of the row's separate numbers.

    An innermost loop takes up to `steps` steps a turn, since each turn launches its own kernels.
    """

    def __init__(self, program: Any, steps: int = 1, most_cells: int = MOST_CELLS) -> None:
        self._steps, avals = steps, program.in_avals
        cells = [
            [Node("lanes" if k else "shared", aval.dtype) for _ in range(aval.size)]
            for k, aval in enumerate(avals)
        ]
        self._inputs = [node for field in cells for node in field]
        arrays = [in_cells(field, aval.shape, aval.dtype) for field, aval in zip(cells, avals)]
        with np.errstate(all="ignore"):
            results = Lowering(Loops(most_cells=most_cells), {}).run(program, arrays, OUTSIDE)
            self._results = [node for field in results for node in field.cells()]
        self._schedule = Schedule(self._results)
        if any(is_memory(node) and node.value.size > most_cells for node in self._schedule.users):
            raise Unsupported(f"an array of more than {most_cells} numbers")

    def __call__(self, header: Sequence[Any], entries: Sequence[Any]) -> list[jax.Array]:
        values, shape = dict(zip(self._inputs, (*header, *entries))), entries[0].shape
        self._block(self._schedule.blocks[TOP], values, jnp.ones(shape, bool))
        return [jnp.broadcast_to(values[node], shape) for node in self._results]

    def _block(self, block: list[Node], values: dict[Node, Any], mask: Any) -> None:
        for node in block:
            if node.op == "loop":
                self._loop(node, values, mask)
            elif node.op not in ("phi", "lanes", "shared"):
                values[node] = _value(node, *(values.get(arg) for arg in node.args))

    def _is_straight(self, body: list[Node]) -> bool:
        """Whether it has no loop but branches, which cost less to take than to test."""
        loops = (node for node in body if node.op == "loop")
        return all(
            is_branch(each) and self._is_straight(self._schedule.body(each)) for each in loops
        )

    def _loop(self, loop: Node, values: dict[Node, Any], mask: Any) -> None:
        body = self._schedule.body(loop)
        phis, varying = [node for node in body if node.op == "phi"], self._schedule.varying
        is_innermost = self._is_straight(body)
        steps = max(1, min(self._steps, _MOST_WORK // len(body))) if is_innermost else 1

        def carried(values: dict[Node, Any], place: int) -> list[Any]:
            shapes = (mask.shape * bool({phi, phi.value} & varying) for phi in phis)
            return [
                jax.tree.map(
                    functools.partial(jnp.broadcast_to, shape=shape), values[phi.args[place]]
                )
                for phi, shape in zip(phis, shapes)
            ]

        def step(carry: list[Any]) -> list[Any]:
            inside = values | dict(zip(phis, carry))
            self._block(body, inside, carry[0] if carry[0].ndim else mask)
            return carried(inside, 1)

        def turn(carry: list[Any]) -> list[Any]:
            carry = step(carry)
            for _ in range(steps - 1):  # A step past the end is computed and thrown away.
                kept = functools.partial(_OPERATIONS["select"], carry[0])
                carry = jax.tree.map(kept, step(carry), carry)
            return carry

        going, *starts = carried(values, 0)
        if is_innermost and is_branch(loop):
            values.update(zip(phis, step([going, *starts])))
            return
        # The name shows in the compiled program, where launches per step are counted. The flag is
        # carried last: Triton crashes if a value that only the test reads comes before an array.
        with jax.named_scope(f"steps_{steps}" if is_innermost else "outer"):
            ends = lax.while_loop(
                lambda carry: jnp.max(carry[-1].astype(np.int32)) > 0,
                lambda carry: turn(carry[::-1])[::-1],
                [going & mask if going.ndim else going, *starts][::-1],
            )
        values.update(zip(phis, ends[::-1]))


def _value(node: Node, *operands: Any) -> Any:
    """A buffer is a list of its entries."""
    dtype, select = jax.dtypes.canonicalize_dtype(node.dtype), _OPERATIONS["select"]
    match node.op, operands:
        case "constant", _:
            return node.value.astype(dtype)
        case "buffer", _:
            blank = node.value.source is None
            return list(
                np.zeros(node.value.size, dtype) if blank else node.value.source.astype(dtype)
            )
        case "exit" | "pin", (value, *_):
            return value
        case "load", (entries, index):
            pairs = list(enumerate(entries))
            return functools.reduce(lambda x, k: select(index == k[0], k[1], x), pairs, entries[0])
        case "store", (entries, index, value):
            return [select(index == k, value, old) for k, old in enumerate(entries)]
        case "convert", (value,):
            return lax.convert_element_type(value, dtype)
        case "bitcast", (value,):
            return lax.bitcast_convert_type(value, dtype)
        case "call", _:
            return getattr(lax, node.value, lax.betainc)(*operands)  # which alone has another name
    return _OPERATIONS[node.op](*operands)
