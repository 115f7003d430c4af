"""Integrals along an orbit, as one more variable of its ODE.

They then share the state's error control, its switches and its saltation matrices. A sum over the
steps would miss how a moving switch changes an integral.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.integrate.error_norms import max_entry
from jaxpop.integrate.method import Method
from jaxpop.integrate.stepper import State

#: Takes the phase, the state and the parameters, and returns the slopes and then any guards.
Slopes = Callable[[Array, State, tuple[Array, ...]], Sequence[Array]]


class Quadrature(NamedTuple):
    #: Of the phase and the other variables. Its values should be of order 1.
    integrand: Callable[[Array, State], Array]
    #: The new variable's start, and its unit. That is the state's size, which error norms compare
    #: it with; and from zero it would have no relative error.
    start: Array

    @staticmethod
    def of(
        integrand: Callable[[Array, State], Array], state: State, method: Method
    ) -> "Quadrature":
        size = max_entry([jnp.abs(value) for value in jax.lax.stop_gradient(state)])
        size = jnp.where(size > 1e-50 * method.typical_size, size, method.typical_size)
        form = jax.eval_shape(integrand, jnp.zeros(()), state)
        return Quadrature(integrand, jnp.full(form.shape, size))

    def added_to(self, slopes: Slopes) -> Slopes:
        def extended(phase: Array, state: State, parameters: tuple[Array, ...]) -> list[Array]:
            own, count = slopes(phase, state[:-1], parameters), len(state) - 1
            return [*own[:count], self.start * self.integrand(phase, state[:-1]), *own[count:]]

        return extended

    def integrals(self, end: Array) -> Array:
        """Return the integrals by the phase, from the new variable's last value."""
        return end / self.start - 1
