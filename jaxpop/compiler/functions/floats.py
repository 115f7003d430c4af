"""Exact operations on the bits of a float64, and calls of functions on single numbers."""

from typing import Any

import numpy as np

from jaxpop.compiler.nodes import DOUBLE, Node, call, constant, loop, pinned, where

#: Adding this rounds to a whole number, and leaves that in the last bits.
WHOLE = 1.5 * 2.0**52


def bits(x: Node) -> Node:
    return x.view(f"i{x.dtype.itemsize}")


def truncate(x: Node, width: int) -> Node:
    """The leading `width` bits of x. A product is exact if the widths add up to 53 or less."""
    return (bits(x) & -1 << (53 - width)).view(DOUBLE)


def flip_sign(x: Node, signs: Node) -> Node:
    """Negate x where the top bit of `signs` is set."""
    return (bits(x) ^ (signs & -(2**63))).view(DOUBLE)


def rounded(x: Node, unit: float) -> Node:
    """The nearest multiple of a power of two, for x below 2⁵¹ of them."""
    return x + WHOLE * unit - WHOLE * unit


def two_sum(a: Node, b: Node) -> tuple[Node, Node]:
    """The rounded sum, and exactly what its rounding lost (Knuth)."""
    total = a + b
    b_taken = total - a
    return total, (a - (total - b_taken)) + (b - b_taken)


def is_normal(x: Node) -> Node:
    """Positive, finite and not subnormal."""
    return (x >= np.finfo(x.dtype).tiny) & (x < np.inf)


def library(name: str, *operands: Node) -> Node:
    """A subroutine of ours, or else a library's function, called for one lane after another."""
    return call(name, *(x.astype(DOUBLE) for x in operands)).astype(operands[0].dtype)


def mended(fast: Node, is_rare: Node, name: str, *operands: Node) -> Node:
    """`fast`, with the subroutine's value in the few lanes that its formula does not serve."""

    def once(going: Node, value: Node) -> Any:
        exact = library(name, *(pinned(x, going.scopes) for x in operands))
        return constant(False, bool), where(going, exact, value)

    return loop([is_rare, fast], once, is_rare=True)[1]
