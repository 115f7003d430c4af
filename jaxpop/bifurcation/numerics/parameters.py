"""The numbers that a threshold depends on, as one vector."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.entries import entry_in, entry_names
from jaxpop.model.base import Model
from jaxpop.model.setting import Setting


class Spans:
    """Named numbers and arrays, one after another along a last axis."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)

    def split(self, flat: Any) -> dict[str, Any]:
        ends = itertools.accumulate(map(math.prod, self.shapes.values()))
        return {
            name: flat[..., end - math.prod(shape) : end].reshape((*flat.shape[:-1], *shape))[()]
            for (name, shape), end in zip(self.shapes.items(), ends)
        }


class FreeParameters(Spans):
    """Those that are not derived. An entry that is given on its own has its place in its array."""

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
        #: One for each number.
        self.names = tuple(each for item in self.shapes.items() for each in entry_names(*item))

    def spelt(self, name: str) -> str:
        """As it stands in `names`, if it does."""
        entry = entry_in(name)
        return (
            str(entry.within(self.shapes[entry.array]))
            if entry and entry.array in self.shapes
            else name
        )

    def given(self, values: Any) -> dict[str, Any]:
        """A vector as the values of a setting."""
        places = {name: self.names.index(spelt) for name, spelt in self._entries.items()}
        return self.split(values) | {name: values[place] for name, place in places.items()}

    def numbers(self, given: Mapping[str, Any]) -> list[Any]:
        """The values of a setting, one by one; 0 for what is missing."""
        numbers = []
        for name, shape in self.shapes.items():
            value = given.get(name, 0.0)
            library: Any = np if isinstance(value, float | np.ndarray) else jnp
            numbers += (
                list(library.broadcast_to(library.asarray(value), shape).ravel())
                if shape
                else [value]
            )
        for name, spelt in self._entries.items():
            numbers[self.names.index(spelt)] = given.get(name, 0.0)
        return numbers
