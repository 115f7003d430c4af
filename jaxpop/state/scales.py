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

from jaxpop.jaxprs.fingerprint import Memo, digest
from jaxpop.jaxprs.symbolic.changes import Changes, changes_of
from jaxpop.jaxprs.tracing import jaxpr_of
from jaxpop.state.layout import Layout

Sizes = TypeVar("Sizes", Array, np.ndarray)

#: More entries of one variable than this, if they feed each other, are a mesh. Fewer will do
#: if their feeding switches with the state, as upwind: no relative tolerance holds at its onset.
_MOST_APART, _MOST_SWITCHED = 16, 4
#: The equations of a larger state are not read, and each of its long arrays is one mesh.
_MOST_ENTRIES = 4096
#: Of the largest entry. Down a chain, a class fills as a high power of time, and no step is short
#: enough for a relative error at its very beginning.
_LEAST_FED = 1e-36
#: Of the greatest cell of a map's mesh, whose rounding is then well within a cycle's tolerance.
_LEAST_CELL = 1e-4
#: Of its share at the start. An entry that is no population may be zero but for rounding.
_LEAST_SIGNED = 1e-5


class Meshes(NamedTuple):
    """Of one variable."""

    shape: tuple[int, ...]
    #: For each mesh, which entries it has.
    masks: tuple[np.ndarray, ...] = ()
    #: Which entries others feed, in a mesh or not; None if that was not looked into.
    is_fed: np.ndarray | None = None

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

    def attainable(self, sizes: Array) -> Array:
        """The sizes to which a solver can hold the entries."""
        if self.is_fed is None or not self.is_fed.any():
            return self.shared(sizes)
        return jnp.maximum(self.shared(sizes), _LEAST_FED * self.is_fed * jnp.max(sizes))


class Scales(NamedTuple):
    """Of a flat state."""

    layout: Layout
    meshes: tuple[Meshes, ...]
    #: The model's start, with no zeros.
    usual: list[np.ndarray]
    populations: tuple[str, ...]

    @property
    def is_apart(self) -> np.ndarray:
        each = zip(self.layout.names, self.meshes)
        return self.layout.spread({name: not meshes.is_whole for name, meshes in each}) > 0

    def of(self, sizes: Sizes, library: ModuleType, is_exact: bool) -> Sizes:
        """What measures each entry. If the model `is_exact`, smaller cells of a mesh count too."""
        if self.layout.size == len(self.meshes):
            return sizes
        parts, variables = [], self.layout.unflatten(sizes)
        for name, meshes, usual, own in zip(self.layout.names, self.meshes, self.usual, variables):
            scale = meshes.shared(own, library)
            if is_exact and meshes.masks:
                scale = library.maximum(own, _LEAST_CELL * scale)
            if not (meshes.is_whole or name in self.populations):
                whole, shares = Meshes.whole(meshes.shape), np.abs(usual) / np.abs(usual).max()
                scale = library.maximum(scale, _LEAST_SIGNED * shares * whole.shared(own, library))
            parts.append(scale.reshape(*sizes.shape[:-1], math.prod(meshes.shape)))
        return library.concatenate(parts, -1)


_found = Memo[tuple[Meshes, ...]]()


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
    key = digest(program, layout.shapes)
    return _found.get(key, lambda: _meshes_in(changes_of(program, layout.size), layout))


def _meshes_in(changes: Changes, layout: Layout) -> tuple[Meshes, ...]:
    linked = _linked_entries(changes, layout)
    is_fed = np.any([np.zeros(layout.size, bool), *(mask for mask, _ in linked)], axis=0)
    return tuple(
        Meshes(
            shape,
            tuple(m[own].reshape(shape) for m, most in linked if m[own].sum() > most),
            is_fed[own].reshape(shape),
        )
        for shape, own in zip(layout.shapes.values(), layout.slices.values())
    )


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
