"""Tangents by finite differences, for a model that JAX can run but cannot differentiate."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr

from jaxpop.dynamics.flat import FlatSystem
from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.tracing import jaxpr_of
from jaxpop.model.base import Model
from jaxpop.model.recording import Recording
from jaxpop.state.summary import Summary

_Pair = tuple[jax.Array, jax.Array]

#: Parts of the names of the primitives that may have no forward derivative.
_DOUBTFUL = ("callback", "custom_vjp", "ffi_call", "eig", "schur", "nextafter", "igamma", "beta")
#: The fingerprints of recordings that have derivatives.
_smooth: set[str] = set()


class DifferencedSystem(FlatSystem):
    """Orbits are run one after another, since a callback need not take a batch."""

    #: About the error of a central difference in float64.
    _least_noise = 1e-9

    def __init__(self, model: Model, obstacle: str) -> None:
        super().__init__(model)
        self.notice = (
            f"JAX cannot differentiate {model.name} ({obstacle}), so its tangents are finite "
            "differences, which are slower and rougher; a jax.custom_jvp would mend that"
        )

    def _with_method(self, **changes: object) -> Self:
        return self

    def _year(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        year = sequential_vmap(super()._year)

        def rule(point: _Pair, tangents: _Pair) -> _Pair:
            (x, theta), way = point, tangents[0]
            sizes = jnp.abs(x) + 1e-3 * jnp.where(jnp.any(x != 0), jnp.max(jnp.abs(x)), 1)
            reach = jnp.max(jnp.abs(way) / sizes)
            step = jnp.finfo(x.dtype).eps ** (1 / 3) / jnp.where(reach > 0, reach, 1)
            change = self.space.difference(year(x + step * way, theta), year(x - step * way, theta))
            return year(x, theta), change / (2 * step)

        differenced = jax.custom_jvp(lambda x, theta: year(x, theta))
        differenced.defjvp(rule)
        return differenced(x, theta)

    def _surveyed(
        self, x: jax.Array, theta: jax.Array, measure: Callable[[jax.Array], jax.Array] | None
    ) -> tuple[jax.Array, Summary[jax.Array]]:
        return sequential_vmap(functools.partial(super()._surveyed, measure=measure))(x, theta)


def system_to_scan(model: Model, recording: Recording | None = None) -> FlatSystem:
    model = model._recorded(recording) if recording else model
    system = FlatSystem(model)
    used = primitives(system.traced.program.jaxpr)
    if (key := system.recording.fingerprint) in _smooth:
        return system
    doubtful = sorted(name for name in used if any(part in name for part in _DOUBTFUL))
    try:
        # The user's functions alone are far quicker to differentiate than a year of an ODE.
        program = system.traced.tangent_program if doubtful else _tangent_of_changes(system)
        # This is what a custom_vjp leaves in a forward derivative.
        if "custom_lin" not in primitives(program.jaxpr):
            # What a callback or a rule does is not in the digest.
            _smooth.update([] if doubtful else [key])
            return system
        obstacle = "it uses custom_vjp"
    except (NotImplementedError, TypeError, ValueError) as error:
        if not (doubtful or isinstance(error, NotImplementedError)):
            raise
        obstacle = str(error).partition("\n")[0]
    return DifferencedSystem(model, f"it uses {', '.join(doubtful)}" if doubtful else obstacle)


def _tangent_of_changes(system: FlatSystem) -> ClosedJaxpr:
    def pushed(phase: jax.Array, x: jax.Array, theta: jax.Array) -> _Pair:
        return jax.jvp(lambda x: system.changes(phase, x, theta)[0], (x,), (x,))

    with jax.enable_x64(True):
        return jaxpr_of(pushed, np.ones(()), np.ones(system.size), np.ones(system.parameter_count))
