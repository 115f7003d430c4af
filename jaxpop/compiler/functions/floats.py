"""Exact operations on the bits of a float64, and calls of functions on single numbers."""

import numpy as np

from jaxpop.compiler.nodes import BOOL, DOUBLE, Node, call, constant, loop, pinned, where

#: Adding this rounds to an integer, and leaves that in the last bits of the sum.
SHIFTER = 1.5 * 2.0**52


def bits(x: Node) -> Node:
    return x.view(np.dtype(f"i{x.dtype.itemsize}"))


def truncate(x: Node, width: int) -> Node:
    """Keep the leading `width` bits. A product is exact if the widths add up to 53 or less."""
    return (bits(x) & -1 << (53 - width)).view(DOUBLE)


def flip_sign(x: Node, signs: Node) -> Node:
    """Negate x where the top bit of `signs` is set."""
    return (bits(x) ^ (signs & -(2**63))).view(DOUBLE)


def rounded(x: Node, unit: float) -> Node:
    """Return the nearest multiple of `unit`, a power of two, for x below 2⁵¹ units."""
    return x + SHIFTER * unit - SHIFTER * unit


def two_sum(a: Node, b: Node) -> tuple[Node, Node]:
    """Return the rounded sum, and its exact rounding error (Knuth)."""
    total = a + b
    b_taken = total - a
    return total, (a - (total - b_taken)) + (b - b_taken)


def is_normal(x: Node) -> Node:
    """Return whether x is positive, finite and not subnormal."""
    return (x >= np.finfo(x.dtype).tiny) & (x < np.inf)


def call_in_double(name: str, *operands: Node) -> Node:
    """Call a subroutine of ours, or else a library's function, for one lane after another."""
    return call(name, *(x.astype(DOUBLE) for x in operands)).astype(operands[0].dtype)


def with_fallback(fast: Node, is_rare: Node, name: str, *operands: Node) -> Node:
    """Return `fast`, but in the lanes where `is_rare`, the value of the function `name`."""

    def call_once(active: Node, value: Node) -> tuple[Node, Node]:
        exact = call_in_double(name, *(pinned(x, active.scopes) for x in operands))
        return constant(False, BOOL), where(active, exact, value)

    return loop([is_rare, fast], call_once, is_rare=True)[1]
