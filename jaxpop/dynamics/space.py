"""The space in which a flat state lies: the roles of its entries, their sizes, and distances."""

import copy
from functools import cached_property
from types import ModuleType
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.dynamics.neutral import Neutral
from jaxpop.model.base import Model, wrap
from jaxpop.state.scales import Scales

Vector = TypeVar("Vector", Array, np.ndarray)


def infinitesimal() -> float:
    """Return a share of a population that is as good as none, but whose square is a float."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** (1 / 3)


class StateSpace:
    """A *variable* is a number or an array that the user named. An *entry* is one number of it."""

    def __init__(self, model: Model, is_exact: bool) -> None:
        """The year `is_exact` if rounding is its only error."""
        self._model, self._is_exact = model, is_exact
        self.layout = layout = model._layout
        self.size = layout.size
        self.is_population = layout.spread(dict.fromkeys(model.populations, 1)) > 0
        self.is_angle = layout.spread(model.angles) > 0
        #: The period of each angle, and 1 elsewhere.
        self.circumference = np.where(self.is_angle, layout.spread(model.angles), 1.0)
        self.neutral = Neutral.none(self.size)

    def without(self, neutral: Neutral) -> Self:
        """Return the space with no tangent or distance in these directions."""
        twin = copy.copy(self)
        twin.neutral = neutral
        return twin

    @property
    def accumulates(self) -> np.ndarray:
        """For each entry, whether it is a running total."""
        return self.neutral.accumulates

    @property
    def gaining(self) -> np.ndarray:
        """The entries whose mean increase is reported: angles, and running totals."""
        return np.flatnonzero(self.is_angle | self.accumulates)

    @property
    def is_apart(self) -> np.ndarray:
        """For each entry, whether it is of an array that has several sizes."""
        return self._scales.is_apart

    def wrapped(self, x: Array) -> Array:
        if not self.is_angle.any():
            return x
        return jnp.where(self.is_angle, wrap(x, self.circumference), x)

    def difference(self, x: Vector, y: Vector, library: ModuleType = jnp) -> Vector:
        """Return x − y: the short way round for angles, and zero for running totals."""
        way = x - y
        if self.is_angle.any():
            turns = library.floor(way / self.circumference + 0.5)
            way = library.where(self.is_angle, way - turns * self.circumference, way)
        return library.where(self.accumulates, 0, way) if self.accumulates.any() else way

    def scales(self, sizes: Array) -> Array:
        """Return what measures each entry: its own size, or in a mesh a share of the greatest."""
        # Rounding is so far below the tolerances that an exact year's smaller cells can be seen.
        return self._scales.of(sizes, jnp, self._is_exact and sizes.dtype == np.float64)

    def by_mesh(self, sizes: Vector, library: ModuleType = jnp) -> Vector:
        """Return `scales`, with one size for all the cells of a mesh."""
        return self._scales.of(sizes, library, is_exact=False)

    def by_variable(self, sizes: Array) -> Array:
        """Return each entry replaced by the greatest within its variable."""
        return self.layout.flatten(
            jnp.broadcast_to(jnp.max(part), part.shape) for part in self.layout.unflatten(sizes)
        )

    def by_entry(self, values: Array) -> Array:
        """Return the first values, one for each variable, repeated for each of its entries."""
        shapes = self.layout.shapes.values()
        return self.layout.flatten(jnp.broadcast_to(values[k], s) for k, s in enumerate(shapes))

    @cached_property
    def _scales(self) -> Scales:
        model = self._model
        return Scales(self.layout, model._meshes(), model._typical_state, model.populations)
