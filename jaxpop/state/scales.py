"""The size by which each entry of an array is measured.

An entry has its own size, like a separate variable. But the cells of a mesh share one: they pass
their contents on to each other, and those in the tails hold only a solver's errors or rounding.
An entry is *fed* by those that can change it while it is zero.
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

#: More entries of one variable than this, if they feed each other, are a mesh.
_MOST_APART = 16
#: The same, if the flux between them switches with the state, as an upwind flux does. No relative
#: tolerance holds at its onset.
_MOST_SWITCHED = 4
#: The equations of a larger state are not read, and each of its long arrays is one mesh.
_MOST_ENTRIES = 4096
#: The least size of a fed entry, as a share of the largest. Down a chain, a class fills as a high
#: power of time, and no step is short enough for a relative error at its very beginning.
_LEAST_FED = 1e-36
#: The least size of a cell in a map's mesh, as a share of the greatest. The rounding of that is
#: then well within a cycle's tolerance.
_LEAST_CELL = 1e-4
#: The least size of an entry that is no population, over what its share at the start would give.
#: Such an entry may be zero but for rounding.
_LEAST_SIGNED = 1e-5


class Meshes(NamedTuple):
    """The meshes within one variable."""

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
        """Replace each cell's size by the greatest in its mesh. Leading axes are kept."""
        axes = tuple(range(-len(self.shape), 0))
        for mask in self.masks:
            greatest = library.max(library.where(mask, sizes, 0), axes, keepdims=True)
            sizes = library.where(mask, greatest, sizes)
        return sizes

    def attainable(self, sizes: Array) -> Array:
        """Return the sizes relative to which a solver can keep its tolerance."""
        if self.is_fed is None or not self.is_fed.any():
            return self.shared(sizes)
        return jnp.maximum(self.shared(sizes), _LEAST_FED * self.is_fed * jnp.max(sizes))


class Scales(NamedTuple):
    """The rule by which each entry of a flat state is given a size."""

    layout: Layout
    meshes: tuple[Meshes, ...]
    #: The model's start, with no zeros.
    usual: list[np.ndarray]
    populations: tuple[str, ...]

    @property
    def is_apart(self) -> np.ndarray:
        """For each entry, whether it is of an array that has several sizes."""
        each = zip(self.layout.names, self.meshes)
        return self.layout.spread({name: not meshes.is_whole for name, meshes in each}) > 0

    def of(self, sizes: Sizes, library: ModuleType, is_exact: bool) -> Sizes:
        """Return each entry's scale. If the model `is_exact`, smaller cells of a mesh count too."""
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


_known_meshes = Memo[tuple[Meshes, ...]]()


def meshes_of(
    layout: Layout, changes: Callable[[Array, Array, Array], Sequence[Array]], parameter_count: int
) -> tuple[Meshes, ...]:
    """Return each variable's meshes. `changes(x, phase, theta)` is as `changes_of` wants it."""
    shapes = layout.shapes.values()
    is_long = [math.prod(shape) > _MOST_SWITCHED for shape in shapes]
    if not any(is_long) or layout.size > _MOST_ENTRIES:
        return tuple(Meshes.whole(s) if long else Meshes(s) for s, long in zip(shapes, is_long))
    with jax.enable_x64(True):
        program = jaxpr_of(changes, np.ones(layout.size), np.zeros(()), np.ones(parameter_count))
    key = digest(program, layout.shapes)
    return _known_meshes.get(key, lambda: _meshes_in(changes_of(program, layout.size), layout))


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
    """Return a mask for each set of entries that feed each other, and the most that are no mesh."""
    # Sets of entries are integers, with a bit for each entry.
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
