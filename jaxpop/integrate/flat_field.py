"""A right-hand side as a function of flat vectors, for the linear algebra of implicit methods."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate.stepper import RightHandSide, SizesOf, SolutionPoint, State
from jaxpop.jaxprs.interpreter import evaluated

#: The variables as one vector, and then a vector for each tangent. A frame's are rows of one.
Vectors = tuple[Array, ...]


class FlatField:
    """One trace of `rhs`, from which each use takes only the equations that it needs.

    A state holds the variables, and each order of derivative doubles it with tangents. An array
    that has no slope, a frame's growth, may follow. `Vectors` leave that out.
    """

    def __init__(self, rhs: RightHandSide, point: SolutionPoint, variable_count: int) -> None:
        self._count, self._start = variable_count, lax.stop_gradient(point.state)
        self._length = variable_count * 2 ** int(math.log2(len(point.state) // variable_count))
        self._shapes = [value.shape for value in point.state[:variable_count]]
        ends = list(itertools.accumulate(value.size for value in point.state[:variable_count]))
        self._places = list(map(slice, [0, *ends], ends))

        def flat_rhs(phase: Array, vectors: Vectors) -> Vectors:
            return self.flatten(rhs(phase, self.unflatten(vectors, self._start)))

        self._vectors = self.flatten(self._start)
        program = jax.make_jaxpr(flat_rhs)(point.phase, self._vectors)
        self._jaxpr, self._constants = program.jaxpr, program.consts
        # JAX would differentiate a whole loop that read the parameters, only to drop the result.
        self._frozen_constants = [
            lax.stop_gradient(each) if isinstance(each, jax.core.Tracer) else each
            for each in program.consts
        ]

    def flatten(self, state: State) -> Vectors:
        def joined(arrays: State) -> Array:
            rows = arrays[0].shape[: arrays[0].ndim - len(self._shapes[0])]
            return jnp.concatenate([each.reshape(*rows, -1) for each in arrays], axis=-1)

        return tuple(
            joined(state[k : k + self._count]) for k in range(0, self._length, self._count)
        )

    def unflatten(self, vectors: Vectors, rest_from: State) -> State:
        """Return the state, with what `Vectors` leave out taken from another."""
        arrays = tuple(
            vector[..., place].reshape((*vector.shape[:-1], *shape))
            for vector in vectors
            for place, shape in zip(self._places, self._shapes)
        )
        return arrays + rest_from[len(arrays) :]

    def sizes(self, vectors: Vectors, sizes_of: SizesOf) -> list[list[Array]]:
        """Return the magnitudes of the variables, and then of any tangents."""
        return [sizes_of(self.unflatten((vector,), ())) for vector in vectors]

    def without_derivatives(self, phase: Array, vectors: Vectors) -> Vectors:
        """Return all the slopes, as constants to JAX."""
        phase = lax.stop_gradient(phase)
        return self._evaluate(self._frozen_constants, phase, vectors, len(vectors))

    def of_variables(self, phase: Array, variables: Array) -> Array:
        """Return the slope of the variables alone, which may be differentiated."""
        return self._of_variables(self._constants, phase, variables)

    def jacobian(self, phase: Array, variables: Array) -> Array:
        """Return the Jacobian of the variables' slope, as a constant to JAX."""
        phase, variables = lax.stop_gradient((phase, variables))
        slope = functools.partial(self._of_variables, self._frozen_constants, phase)
        return jax.jacfwd(slope)(variables)

    def _of_variables(self, constants: list[Array], phase: Array, variables: Array) -> Array:
        return self._evaluate(constants, phase, (variables, *self._vectors[1:]), 1)[0]

    def _evaluate(
        self, constants: list[Array], phase: Array, vectors: Vectors, wanted: int
    ) -> Vectors:
        jaxpr = self._jaxpr
        inputs = zip((*jaxpr.constvars, *jaxpr.invars), (*constants, phase, *vectors), strict=True)
        return tuple(map(jnp.asarray, evaluated(jaxpr, dict(inputs), jaxpr.outvars[:wanted])))
