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
    def __init__(
        self, function: Function, system: FlatSystem, count: int, key: str | None, target: Target
    ) -> None:
        """`count` is that of the free parameters."""
        self._function, self._cost, self.noise, size = (
            function,
            system.cost,
            float(system.noise),
            system.size,
        )
        point, way = (size, count, 1), (size, count)
        orders: list[tuple[Callable[..., tuple[jax.Array, ...]], tuple[int, ...], int]] = [
            (self._image, point, 1),
            (self._first, point + way, 2),
            (self._second, point + way + way, 3),
            (self._third, (*point, size, size, size), 1),
        ]
        self._kernels = [
            Kernel(each, inputs, [size] * outputs, key and (key, order, target), target)
            for order, (each, inputs, outputs) in enumerate(orders)
        ]

    def prepare(self) -> None:
        for kernel in self._kernels[1:]:
            kernel.prepare()

    def __call__(
        self, order: int, x: np.ndarray, values: np.ndarray, years: np.ndarray, *ways: np.ndarray
    ) -> list[np.ndarray]:
        """The outputs of the method of that order. Directions have further axes after the first."""
        more = (None,) * (ways[0].ndim - 2 if ways else 0)
        point = (each[:, *more] for each in (x, values, years[:, None]))
        cost = self._cost * 2**order * years.max(initial=0)
        return self._kernels[order](*point, *ways, cost=cost)

    def _image(self, x: jax.Array, values: jax.Array, years: jax.Array) -> tuple[jax.Array]:
        return (self._function(x, values, years),)

    def _first(
        self, x: jax.Array, values: jax.Array, years: jax.Array, *way: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The image, and its change along the way."""
        return jax.jvp(lambda x, values: self._function(x, values, years), (x, values), way)

    def _second(
        self, x: jax.Array, values: jax.Array, years: jax.Array, *ways: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The image, its change along the second way, and its change along both."""
        (image, _), (slope, bend) = jax.jvp(
            lambda x, values: self._first(x, values, years, *ways[:2]), (x, values), ways[2:]
        )
        return image, slope, bend

    def _third(
        self, x: jax.Array, values: jax.Array, years: jax.Array, *ways: jax.Array
    ) -> tuple[jax.Array]:
        """The change along three ways, of the state alone."""

        def along(function: Callable[..., jax.Array], way: jax.Array, x: jax.Array) -> jax.Array:
            return jax.jvp(function, (x,), (way,))[1]

        function: Callable[..., jax.Array] = lambda x: self._function(x, values, years)  # noqa: E731
        for way in ways:
            function = partial(along, function, way)
        return (function(x),)
