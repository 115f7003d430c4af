"""A function of a state, parameters and a count of years, with its first three derivatives.

Each is forward-mode, the only mode that an adaptive solver allows, and takes one direction in a
row. So one kernel of each order serves every period, parameter and kind of bifurcation.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxpop.bifurcation.numerics.kernels import Kernel, Target
from jaxpop.dynamics.flat import FlatSystem

#: Of the state, the free parameters, and the years as a vector of one number.
Function = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class Derivatives:
    """Compiled kernels of orders 0 to 3, for a function with `count` free parameters."""

    def __init__(
        self, function: Function, system: FlatSystem, count: int, key: str | None, target: Target
    ) -> None:
        self._function, self._cost, self.noise, size = (
            function,
            system.traced.cost,
            float(system.noise),
            system.size,
        )
        point, tangent = (size, count, 1), (size, count)
        orders: list[tuple[Callable[..., tuple[jax.Array, ...]], tuple[int, ...], int]] = [
            (self._image, point, 1),
            (self._first, point + tangent, 2),
            (self._second, point + tangent + tangent, 3),
            (self._third, (*point, size, size, size), 1),
        ]
        self._kernels = [
            Kernel(each, inputs, [size] * outputs, key and (key, order, target), target)
            for order, (each, inputs, outputs) in enumerate(orders)
        ]

    def prepare(self) -> None:
        """Start compiling in the background."""
        for kernel in self._kernels[1:]:
            kernel.prepare()

    def __call__(
        self,
        order: int,
        x: np.ndarray,
        values: np.ndarray,
        years: np.ndarray,
        *tangents: np.ndarray,
    ) -> list[np.ndarray]:
        """Run the kernel of this order. Tangents have further axes after the first."""
        more = (None,) * (tangents[0].ndim - 2 if tangents else 0)
        point = (each[:, *more] for each in (x, values, years[:, None]))
        cost = self._cost * 2**order * years.max(initial=0)
        return self._kernels[order](*point, *tangents, cost=cost)

    def _image(self, x: jax.Array, values: jax.Array, years: jax.Array) -> tuple[jax.Array]:
        return (self._function(x, values, years),)

    def _first(
        self, x: jax.Array, values: jax.Array, years: jax.Array, *tangent: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the image, and its derivative along the tangent."""
        return jax.jvp(lambda x, values: self._function(x, values, years), (x, values), tangent)

    def _second(
        self, x: jax.Array, values: jax.Array, years: jax.Array, *tangents: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the image, its derivative along the second tangent, and that along both."""
        (image, _), (slope, second) = jax.jvp(
            lambda x, values: self._first(x, values, years, *tangents[:2]),
            (x, values),
            tangents[2:],
        )
        return image, slope, second

    def _third(
        self, x: jax.Array, values: jax.Array, years: jax.Array, *tangents: jax.Array
    ) -> tuple[jax.Array]:
        """Return the third derivative along three tangents, of the state alone."""

        def along(
            function: Callable[..., jax.Array], tangent: jax.Array, x: jax.Array
        ) -> jax.Array:
            return jax.jvp(function, (x,), (tangent,))[1]

        function: Callable[..., jax.Array] = lambda x: self._function(x, values, years)  # noqa: E731
        for tangent in tangents:
            function = partial(along, function, tangent)
        return (function(x),)
