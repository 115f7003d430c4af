"""How a year depends on the state, as its equations show: smoothly or not, and linearly or not."""

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxpop.dynamics.flat import FlatSystem
from jaxpop.integrate.expansion import convolutions
from jaxpop.jaxprs.draws import has_discrete_draw
from jaxpop.jaxprs.interpreter import inlined_jaxpr


def is_affine(system: FlatSystem) -> bool:
    """Return whether all that is done to the state is to scale it, and to add to it."""
    jaxpr = _changes(system)
    has_switches = jaxpr.outvars[1].aval.size > 1  # type: ignore[attr-defined]
    # A series in the state alone then has no products.
    is_linear = convolutions(jaxpr, jaxpr.invars[0], []) == 0
    return is_linear and not (has_switches or system.space.is_angle.any())


def has_derivative(system: FlatSystem) -> bool:
    """Return whether no draw of whole numbers, such as of births, depends on the state."""
    return not (system.model._key_names and has_discrete_draw(_changes(system), inputs=[0]))


def _changes(system: FlatSystem) -> Jaxpr:
    def changes(x: Array, phase: Array, theta: Array) -> tuple[Array, Array]:
        return system.changes(phase, x, theta)

    with jax.enable_x64(True):
        point = np.ones(system.size), np.zeros(()), np.ones(system.parameter_count)
        return inlined_jaxpr(changes, *point).jaxpr
