"""The check that a rule accounts for every parameter of its equation.

A rule reads the parameters that it names as keywords. Any other must be listed here as safe to
ignore. So a parameter that a newer JAX adds is refused, and never dropped.
"""

import functools
import inspect
from collections.abc import Callable

from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode, Precision

#: For each parameter that a rule need not read, the primitives that have it; None stands for any.
_IGNORED: dict[str, tuple[str, ...] | None] = {
    # Where arrays lie.
    **dict.fromkeys(("sharding", "out_sharding")),
    **dict.fromkeys(("devices", "srcs", "copy_semantics"), ("device_put",)),
    **dict.fromkeys(("in_shardings", "out_shardings", "in_layouts", "out_layouts"), ("jit",)),
    **dict.fromkeys(("ctx_mesh", "donated_invars"), ("jit",)),
    # What the types of the operands and results say too.
    "shape": ("broadcast_in_dim", "iota", "random_bits", "random_split"),
    "impl": ("random_seed", "random_wrap"),
    "new_sizes": ("reshape",),
    "limit_indices": ("slice",),
    "slice_sizes": ("dynamic_slice",),
    "weak_type": ("convert_element_type",),
    "out_dtype": ("mul",),
    "ft_out": ("scan",),
    # How a loop's operands are grouped, which `jaxprs.equations` reads.
    **dict.fromkeys(("cond_nconsts", "body_nconsts"), ("while",)),
    **dict.fromkeys(("num_carry", "ft_in"), ("scan",)),
    "num_consts": ("scan", "custom_jvp_call", "custom_vjp_call"),
    # Names, promises and hints for XLA.
    "name": ("jit", "name"),
    **dict.fromkeys(("indices_are_sorted", "unique_indices")),
    **dict.fromkeys(("inline", "keep_unused", "compiler_options_kvs"), ("jit",)),
    "unroll": ("polynomial",),
    "branches_platforms": ("cond",),
    # Requests that are always met: full precision, a stable sort, and no complex numbers.
    "accuracy": None,
    "precision": ("dot_general",),
    "is_stable": ("sort",),
    "conjugate_a": ("triangular_solve",),
    # Rules for derivatives and batches, which JAX has applied by now.
    "symbolic_zeros": ("custom_jvp_call", "custom_vjp_call"),
    "jvp_jaxpr_fun": ("custom_jvp_call",),
    **dict.fromkeys(("fwd_jaxpr_thunk", "bwd", "out_trees"), ("custom_vjp_call",)),
    **dict.fromkeys(("rule", "in_tree", "out_tree"), ("custom_vmap_call",)),
    **dict.fromkeys(("prevent_cse", "differentiated", "policy"), ("remat2", "checkpoint")),
}
_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS
#: A test of the value, for each parameter whose values the rules do not all cover.
_IS_SUPPORTED: dict[str, Callable[..., bool]] = {
    "mode": lambda mode: mode in _MODES,
    "platforms": lambda cases: any(case is None or "cpu" in case for case in cases),
    # An algorithm may round the factors to a shorter type.
    "precision": lambda pair: (
        pair is None
        or (isinstance(pair, tuple) and all(isinstance(each, Precision) for each in pair))
    ),
}


class Unsupported(Exception):
    """The compiler has no rule for something in a program.

    `places` are the source lines of the equation and of those around it, outermost first.
    """

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.places: list[str] = []


def checked_parameters(equation: JaxprEqn, read: tuple[str, ...]) -> dict[str, object]:
    """Return the parameters that are `read`, or refuse the equation if another one matters."""
    name = equation.primitive.name
    for key, value in equation.params.items():
        owners = _IGNORED.get(key, ())
        is_known = key in read or owners is None or name in owners
        if not is_known or (key in _IS_SUPPORTED and not _IS_SUPPORTED[key](value)):
            raise Unsupported(f"{name} with {key}={' '.join(str(value).split())[:40]}")
    return {key: equation.params[key] for key in read if key in equation.params}


@functools.cache
def keywords(rule: Callable[..., object]) -> tuple[str, ...]:
    """Return the parameters that a rule reads: its keyword-only arguments."""
    arguments = inspect.signature(rule).parameters.values()
    return tuple(each.name for each in arguments if each.kind is each.KEYWORD_ONLY)
