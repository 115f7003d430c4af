"""Whether a rule accounts for every parameter of its equation.

A rule reads the parameters that it names as keywords. Any other must be listed here as leaving the
values alone. So a parameter that a newer JAX adds is refused, and never dropped.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jax.lax import GatherScatterMode, Precision

#: For each parameter that needs no reading, the primitives that have it; None stands for any.
_IMMATERIAL: dict[str, tuple[str, ...] | None] = {
    # Where arrays lie.
    **dict.fromkeys(("sharding", "out_sharding")),
    **dict.fromkeys(("devices", "srcs", "copy_semantics"), ("device_put",)),
    **dict.fromkeys(("in_shardings", "out_shardings", "in_layouts", "out_layouts"), ("jit",)),
    **dict.fromkeys(("ctx_mesh", "donated_invars"), ("jit",)),
    # What the types of the operands and results say too.
    "shape": ("broadcast_in_dim", "iota"),
    "new_sizes": ("reshape",),
    "limit_indices": ("slice",),
    "slice_sizes": ("dynamic_slice",),
    "weak_type": ("convert_element_type",),
    "out_dtype": ("mul",),
    "ft_out": ("scan",),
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
    **dict.fromkeys(("num_consts", "symbolic_zeros"), ("custom_jvp_call", "custom_vjp_call")),
    "jvp_jaxpr_fun": ("custom_jvp_call",),
    **dict.fromkeys(("fwd_jaxpr_thunk", "bwd", "out_trees"), ("custom_vjp_call",)),
    **dict.fromkeys(("rule", "in_tree", "out_tree"), ("custom_vmap_call",)),
    **dict.fromkeys(("prevent_cse", "differentiated", "policy"), ("remat2", "checkpoint")),
}
_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS
#: The values that the rules cover, where that is not all of them.
_COVERED: dict[str, Callable[[Any], bool]] = {
    "mode": lambda mode: mode in _MODES,
    "platforms": lambda cases: any(case is None or "cpu" in case for case in cases),
    # An algorithm may round the factors to a shorter type.
    "precision": lambda pair: (
        pair is None
        or (isinstance(pair, tuple) and all(isinstance(each, Precision) for each in pair))
    ),
}


class Unsupported(Exception):
    """`places` are the source lines of the equation and of those around it, outermost first."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.places: list[str] = []


def accounted(equation: Any, read: tuple[str, ...]) -> dict[str, Any]:
    """Return the parameters that are `read`, or refuse the equation if another one matters."""
    name = equation.primitive.name
    for key, value in equation.params.items():
        owners = _IMMATERIAL.get(key, ())
        is_known = key in read or owners is None or name in owners
        if not is_known or (key in _COVERED and not _COVERED[key](value)):
            raise Unsupported(f"{name} with {key}={' '.join(str(value).split())[:40]}")
    return {key: equation.params[key] for key in read if key in equation.params}


@functools.cache
def keywords(rule: Callable[..., Any]) -> tuple[str, ...]:
    """Return the parameters that a rule reads: its keyword-only arguments."""
    arguments = inspect.signature(rule).parameters.values()
    return tuple(each.name for each in arguments if each.kind is each.KEYWORD_ONLY)
