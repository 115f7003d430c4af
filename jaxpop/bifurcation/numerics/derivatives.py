"""A function of a state, parameters and a count of years, with its first three derivatives.

Each is forward-mode, the only mode that an adaptive solver allows, and takes one direction in a
row. So one kernel of each order serves every period, parameter and kind of bifurcation.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import jax
import numpy as np
from jax.extend import core

from jaxpop.bifurcation.numerics.compiled_model import CompiledModel
from jaxpop.runtime.row_function import RowFunction, Vectors

#: Of the state, the free parameters, and the years as a vector of one number.
Function = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class Derivatives:
    """The compiled orders 0 to 3 of one of a model's functions, which `name` tells from others."""

    def __init__(self, model: CompiledModel, name: str, function: Function) -> None:
        size, count = model.size, model.count
        self._model, self._name = model, name
        self._original, self._widths = function, (size, count, 1)
        self.noise = float(model.system.noise)
        orders: list[tuple[Callable[..., Vectors], list[int], int]] = [
            (self._image, [], 1),
            (self._first, [size, count], 2),
            (self._second, [size, count] * 2, 3),
            (self._third, [size] * 3, 1),
        ]
        self._orders = [
            model.function(f"{name}, order {order}", each, [size] * outputs, [1, *tangents])
            for order, (each, tangents, outputs) in enumerate(orders)
        ]

    def prepare(self) -> None:
        """Start compiling in the background."""
        for order in self._orders[1:]:
            order.prepare()

    def __call__(
        self,
        order: int,
        x: np.ndarray,
        values: np.ndarray,
        years: np.ndarray,
        *tangents: np.ndarray,
    ) -> list[np.ndarray]:
        """Return the derivatives of this order. Tangents have further axes after the first."""
        return _evaluate(self._orders[order], order, x, values, years, tangents)

    def kernel(self, order: int) -> RowFunction:
        return self._orders[order]

    def mixed_third(
        self, x: np.ndarray, values: np.ndarray, years: np.ndarray, *tangents: np.ndarray
    ) -> np.ndarray:
        """Return the third derivative along three tangents, of the state and the parameters.

        Only a threshold's second derivatives need it, so it is compiled when first called.
        """
        size, count, _ = self._widths
        kernel = self._model.function(
            f"{self._name}, mixed order 3", self._mixed_third, [size], [1, *[size, count] * 3]
        )
        return _evaluate(kernel, 3, x, values, years, tangents)[0]

    @cached_property
    def _program(self) -> core.ClosedJaxpr:
        """One trace for all orders, so that the model's Python runs once."""
        return jax.make_jaxpr(self._original)(*map(np.ones, self._widths))

    def _function(self, x: jax.Array, values: jax.Array, years: jax.Array) -> jax.Array:
        return core.jaxpr_as_fun(self._program)(x, values, years)[0]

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

    def _mixed_third(
        self, x: jax.Array, values: jax.Array, years: jax.Array, *tangents: jax.Array
    ) -> tuple[jax.Array]:
        def second(x: jax.Array, values: jax.Array) -> jax.Array:
            return self._second(x, values, years, *tangents[:4])[2]

        return (jax.jvp(second, (x, values), tangents[4:])[1],)


def _evaluate(
    kernel: RowFunction,
    order: int,
    x: np.ndarray,
    values: np.ndarray,
    years: np.ndarray,
    tangents: Sequence[np.ndarray],
) -> list[np.ndarray]:
    more = (None,) * (tangents[0].ndim - 2 if tangents else 0)
    point = (each[:, *more] for each in (x, values, years[:, None]))
    return kernel(*point, *tangents, length=2**order * years.max(initial=0))
