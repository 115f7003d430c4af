"""Tangents by finite differences, for a model that JAX can run but cannot differentiate."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxpop.systems.cost import primitives
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.model import Model
from jaxpop.systems.summary import Summary

#: Parts of the names of the primitives that may have no forward derivative.
_DOUBTFUL = ("callback", "custom_vjp", "ffi_call", "eig", "schur", "nextafter", "igamma", "beta")
#: About the error of a central difference in float64.
_NOISE = 1e-9


class DifferencedSystem(FlatSystem):
    """Orbits are run one after another, since a callback need not take a batch."""

    def __init__(self, model: Model, obstacle: str) -> None:
        super().__init__(model)
        self.noise = max(self.noise, _NOISE)
        self.notice = (
            f"JAX cannot differentiate {model.name} ({obstacle}), so its tangents are finite "
            "differences, which are slower and rougher; a jax.custom_jvp would mend that"
        )

    def _solving(self, **changes: Any) -> Self:
        return self

    def _year(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        year = sequential_vmap(super()._year)

        def rule(point: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            (x, theta), way = point, tangents[0]
            sizes = jnp.abs(x) + 1e-3 * jnp.where(jnp.any(x != 0), jnp.max(jnp.abs(x)), 1)
            reach = jnp.max(jnp.abs(way) / sizes)
            step = jnp.finfo(x.dtype).eps ** (1 / 3) / jnp.where(reach > 0, reach, 1)
            change = self.difference(year(x + step * way, theta), year(x - step * way, theta))
            return year(x, theta), change / (2 * step)

        differenced = jax.custom_jvp(lambda x, theta: year(x, theta))
        differenced.defjvp(rule)
        return differenced(x, theta)

    def _surveyed(self, x: jax.Array, theta: jax.Array) -> tuple[jax.Array, Summary]:
        return sequential_vmap(super()._surveyed)(x, theta)


def system_to_scan(model: Model) -> FlatSystem:
    system = FlatSystem(model)
    used = primitives(system.program.jaxpr)
    if not (doubtful := sorted(name for name in used if any(part in name for part in _DOUBTFUL))):
        return system
    try:
        # This is what a custom_vjp leaves in a forward derivative.
        is_smooth = "custom_lin" not in primitives(system.tangent_program.jaxpr)
    except (NotImplementedError, TypeError, ValueError):
        is_smooth = False
    return system if is_smooth else DifferencedSystem(model, f"it uses {', '.join(doubtful)}")
