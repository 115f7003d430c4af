"""What every reader of a jaxpr needs to know of its equations, in each version of JAX."""

from collections.abc import Sequence
from typing import TypeVar, cast

import numpy as np
from jax import Array, dtypes
from jax.core import ShapedArray
from jax.extend import core

#: An operand or a result of an equation.
Atom = core.Var | core.Literal
#: The primitives that only call a program, each with the parameter that holds it.
CALLEE_PARAMETERS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
#: The primitives that are linear in their real operands, taken together.
LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack stop_gradient sub tile transpose unstack""".split()  # noqa: SIM905
)

T = TypeVar("T")


def aval_of(atom: Atom) -> ShapedArray:
    """Return the shape and type of an atom that is an array."""
    return cast(ShapedArray, atom.aval)


def is_key(aval: object) -> bool:
    """Return whether it is the type of an array of `jax.random`'s keys, which NumPy lacks."""
    dtype = getattr(aval, "dtype", np.dtype(bool))
    return not isinstance(dtype, np.dtype) and dtypes.issubdtype(dtype, dtypes.prng_key)


def jaxpr_and_constants(
    program: core.ClosedJaxpr | core.Jaxpr,
) -> tuple[core.Jaxpr, Sequence[Array]]:
    """Return a program's jaxpr and the values of its constants, whether or not it is closed."""
    if isinstance(program, core.ClosedJaxpr):
        return program.jaxpr, program.consts
    return program, ()


def scan_operands(equation: core.JaxprEqn, operands: list[T]) -> tuple[list[T], list[T], list[T]]:
    """Split the operands of a `scan` into its constants, initial carry and scanned arrays."""
    params = equation.params
    if "num_carry" in params:
        return _split(operands, params["num_consts"], params["num_carry"])
    constants, carry = params["ft_in"].unpack()[:2]  # since JAX 0.12
    return _split(operands, len(constants), len(carry))


def while_operands(equation: core.JaxprEqn, operands: list[T]) -> tuple[list[T], list[T], list[T]]:
    """Split the operands of a `while` into its test's constants, its body's, and initial carry."""
    return _split(operands, equation.params["cond_nconsts"], equation.params["body_nconsts"])


def _split(items: list[T], first: int, second: int) -> tuple[list[T], list[T], list[T]]:
    return items[:first], items[first : first + second], items[first + second :]
