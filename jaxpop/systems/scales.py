"""The size by which each entry of an array is measured.

An entry has its own size, like a separate variable. But the cells of a mesh share one: they pass
their contents on to each other, and those in the tails hold only a solver's errors or rounding.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.systems.fingerprint import digest
from jaxpop.systems.layout import Layout
from jaxpop.systems.symbolic.changes import Changes, changes_of
from jaxpop.systems.tracing import jaxpr_of

Sizes = TypeVar("Sizes", Array, np.ndarray)

#: More entries of one variable than this, if they feed each other, are a mesh. Fewer will do
#: if their feeding switches with the state, as upwind: no relative tolerance holds at its onset.
_MOST_APART, _MOST_SWITCHED = 16, 4
#: The equations of a larger state are not read, and each of its long arrays is one mesh.
_MOST_ENTRIES = 4096
_MOST_KEPT = 64


class Meshes(NamedTuple):
    """Of one variable."""

    shape: tuple[int, ...]
    #: For each mesh, which entries it has.
    masks: tuple[np.ndarray, ...] = ()

    @staticmethod
    def whole(shape: tuple[int, ...]) -> "Meshes":
        return Meshes(shape, (np.ones(shape, bool),))

    @property
    def is_whole(self) -> bool:
        """Whether the variable has one size."""
        return math.prod(self.shape) == 1 or any(mask.all() for mask in self.masks)

    def shared(self, sizes: Sizes, library: ModuleType = jnp) -> Sizes:
        """Each cell's size replaced by the greatest in its mesh. Leading axes are kept."""
        axes = tuple(range(-len(self.shape), 0))
        for mask in self.masks:
            greatest = library.max(library.where(mask, sizes, 0), axes, keepdims=True)
            sizes = library.where(mask, greatest, sizes)
        return sizes


_found: dict[str, tuple[Meshes, ...]] = {}


def meshes_of(
    layout: Layout, changes: Callable[[Array, Array, Array], Sequence[Array]], parameter_count: int
) -> tuple[Meshes, ...]:
    """For each variable. `changes(x, phase, theta)` is as `changes_of` wants it."""
    shapes = layout.shapes.values()
    is_long = [math.prod(shape) > _MOST_SWITCHED for shape in shapes]
    if not any(is_long) or layout.size > _MOST_ENTRIES:
        return tuple(Meshes.whole(s) if long else Meshes(s) for s, long in zip(shapes, is_long))
    with jax.enable_x64(True):
        program = jaxpr_of(changes, np.ones(layout.size), np.zeros(()), np.ones(parameter_count))
    key = digest(program, layout.shapes).fingerprint
    if (meshes := _found.get(key)) is None:
        linked = _linked_entries(changes_of(program, layout.size), layout)
        meshes = tuple(
            Meshes(shape, tuple(m[own].reshape(shape) for m, most in linked if m[own].sum() > most))
            for shape, own in zip(shapes, layout.slices.values())
        )
        if len(_found) >= _MOST_KEPT:
            _found.clear()
        _found[key] = meshes
    return meshes


def _linked_entries(changes: Changes, layout: Layout) -> list[tuple[np.ndarray, int]]:
    """For each set of entries that feed each other: its mask, and the most that are no mesh.

    An entry is fed by those that can change it while it is zero.
    """
    places = (range(own.start, own.stop) for own in layout.slices.values())
    in_arrays = sum(1 << entry for own in places if len(own) > 1 for entry in own)
    sets: list[int] = []
    fed = switched = 0
    for entry, own in enumerate(zip(*changes.rows)):
        inputs, bit = changes.ring.inputs_at_zero(entry, own), 1 << entry
        if (sources := inputs & in_arrays & ~bit) and bit & in_arrays:
            fed |= bit
            switched |= bit if inputs & changes.switch else 0
            joined = sources | bit | sum(each for each in sets if each & (sources | bit))
            sets = [each for each in sets if not each & joined] + [joined]
    return [
        (
            np.array([(each & fed) >> entry & 1 for entry in range(layout.size)], bool),
            _MOST_SWITCHED if (each & switched).bit_count() > _MOST_SWITCHED else _MOST_APART,
        )
        for each in sets
    ]
