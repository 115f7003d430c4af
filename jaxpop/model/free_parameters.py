"""The numbers that a threshold or an attractor depends on, as one vector."""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.entries import entry_in, entry_names
from jaxpop.inputs.types import Number
from jaxpop.model.base import Model
from jaxpop.model.setting import Setting

Vector = TypeVar("Vector", np.ndarray, jax.Array)


class Spans:
    """Named numbers and arrays, one after another along a last axis."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        #: One for each number.
        self.names = tuple(each for item in self.shapes.items() for each in entry_names(*item))

    def split(self, flat: Vector) -> dict[str, Vector]:
        parts, first = {}, 0
        for name, shape in self.shapes.items():
            end = first + math.prod(shape)
            parts[name] = flat[..., first:end].reshape(flat.shape[:-1] + shape)[()]
            first = end
        return parts


class FreeParameters(Spans):
    """The parameters that are not derived. An entry given on its own has its place in its array."""

    def __init__(self, setting: Setting[Model]) -> None:
        free, own = {*setting.fixed, *setting.varying}, setting.model.params
        shapes = setting.shapes([*(n for n in own if n in free), *sorted(free.difference(own))])
        #: An entry as it was given → its name among `names`.
        self._entries = {
            name: str(entry.within(shapes[entry.array]))
            for name in shapes
            if (entry := entry_in(name)) and entry.array in free
        }
        super().__init__(
            {name: shape for name, shape in shapes.items() if name not in self._entries}
        )

    def spelt(self, name: str) -> str:
        """Return a name as it stands in `names`, if it does."""
        entry = entry_in(name)
        return (
            str(entry.within(self.shapes[entry.array]))
            if entry and entry.array in self.shapes
            else name
        )

    def given(self, values: jax.Array) -> dict[str, jax.Array]:
        """Convert a vector to the values of a setting."""
        places = {name: self.names.index(spelt) for name, spelt in self._entries.items()}
        return self.split(values) | {name: values[place] for name, place in places.items()}

    def numbers(self, given: Mapping[str, Number]) -> list[Number]:
        """Return the values of a setting one by one, with 0 for what is missing."""
        numbers: list[Number] = []
        for name, shape in self.shapes.items():
            value = given.get(name, 0.0)
            library: ModuleType = np if isinstance(value, float | np.ndarray) else jnp
            numbers += (
                list(library.broadcast_to(library.asarray(value), shape).ravel())
                if shape
                else [value]
            )
        for name, spelt in self._entries.items():
            numbers[self.names.index(spelt)] = given.get(name, 0.0)
        return numbers
