"""How a year depends on the state, as its equations show: smoothly or not, and linearly or not."""

from collections.abc import Collection

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxpop.dynamics.environment import drivers_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.types import Named, Params
from jaxpop.integrate.expansion import convolutions
from jaxpop.jaxprs.corners import has_corner_in
from jaxpop.jaxprs.draws import has_discrete_draw
from jaxpop.jaxprs.interpreter import inlined_jaxpr, needed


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


def jumping_parameters(system: FlatSystem) -> list[str]:
    """Return those that move a jump which a driver sets off, as in where(u < p.chance, a, b).

    The derivative along a path misses such a move. A field's switch in time is no such jump.
    """
    jaxpr, names = _changes_by_name(system), system.model._parameter_layout.names
    phase = jaxpr.invars[len(system.model.state)]
    is_timed = [any(phase in e.invars for e in needed(jaxpr, [each])) for each in jaxpr.outvars]
    jaxpr = jaxpr.replace(outvars=[v for v, timed in zip(jaxpr.outvars, is_timed) if not timed])
    places = {name: len(jaxpr.invars) - len(names) + k for k, name in enumerate(names)}
    drivers = [places.pop(name) for name in drivers_of(system.model)]
    # A rhythm's own phase is such a jump, but the functions that read it need not be.
    places = {name: k for name, k in places.items() if name not in system.model._timing}
    return [n for n, k in places.items() if drivers and has_discrete_draw(jaxpr, [k], drivers)]


def has_corners(system: FlatSystem, varied: Collection[str]) -> bool:
    """Return whether a jump, a kink or a trigger reads the state, in the model or an observable.

    So does a driver count as state, if one of the varied parameters moves its draws or its phase.
    """
    jaxpr, model = _changes_by_name(system), system.model
    of_state = set(jaxpr.invars[: len(model.state)])
    inputs = dict(zip(model._parameter_layout.names[::-1], jaxpr.invars[::-1]))
    for name, driver in drivers_of(model).items():
        if {*driver._parameters, *(model._timing if driver._moves else ())} & {*varied}:
            of_state.add(inputs[name])
    return has_corner_in(jaxpr, of_state)


def _changes_by_name(system: FlatSystem) -> Jaxpr:
    """Return the trace of all that a year computes, from the variables, phase and parameters."""
    model = system.model

    def changes(s: Named, phase: Array, p: Params) -> object:
        rows, signals = model._changes(phase, s, p)
        # A flow's section is no trigger.
        triggers = signals[: len(rows) - 1] if system.clock.is_uneven else signals
        return rows, [each > 0 for each in triggers], model._observe(s, p)

    s, p = (
        layout.State(*map(np.ones, layout.shapes.values()))
        for layout in (model._layout, model._parameter_layout)
    )
    with jax.enable_x64(True):
        return inlined_jaxpr(changes, s, np.zeros(()), p).jaxpr


def _changes(system: FlatSystem) -> Jaxpr:
    def changes(x: Array, phase: Array, theta: Array) -> tuple[Array, Array]:
        return system.changes(phase, x, theta)

    with jax.enable_x64(True):
        point = np.ones(system.size), np.zeros(()), np.ones(system.parameter_count)
        return inlined_jaxpr(changes, *point).jaxpr
