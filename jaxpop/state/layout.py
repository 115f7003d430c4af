"""A model's state or parameters, by name and as one flat vector."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.names import named_tuple, unknown_name
from jaxpop.inputs.types import Named, Number

Tree = TypeVar("Tree")


class Layout:
    """Where each variable, a number or an array, lies in one flat vector.

    A variable with `nodes` has one more axis, in front: its present value, and so many rows of its
    history. Users see and give only the present.
    """

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        owner: str,
        what: str = "state variable",
        nodes: Mapping[str, int] | None = None,
    ) -> None:
        self.nodes = dict(nodes or {})
        self._declared = Layout(shapes, owner, what) if self.nodes else None
        self.shapes = shapes = {
            name: (1 + self.nodes[name], *shape) if name in self.nodes else shape
            for name, shape in shapes.items()
        }
        self.names = tuple(shapes)
        self.owner = owner
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            length = math.prod(shape)
            self.slices[name] = slice(self.size, self.size + length)
            self.size += length
        #: The index of each variable's first entry.
        self.firsts = np.array([place.start for place in self.slices.values()])
        #: The class of named tuples that the user's functions receive.
        self.State: Any = (
            self.declared.State if self.nodes else named_tuple(what, self.names, owner)
        )

    @property
    def declared(self) -> "Layout":
        """The layout of the present alone."""
        return self._declared or self

    @cached_property
    def present_entries(self) -> np.ndarray:
        """The places of the declared layout's entries."""
        return np.unique(self.declared_entries, return_index=True)[1]

    @cached_property
    def declared_entries(self) -> np.ndarray:
        """For each entry, the place of its present value in the declared layout."""
        places = self.declared.unflatten(np.arange(self.declared.size))
        return np.concatenate(
            [[], *map(np.broadcast_to, places, self.shapes.values())], None
        ).astype(int)

    def present(self, state: Named) -> Named:
        """Return one state without its histories, if it has them."""
        whole = (n for n in self.nodes if jnp.ndim(getattr(state, n)) == len(self.shapes[n]))
        return state._replace(**{name: getattr(state, name)[0] for name in whole})

    def shown(self, flat: np.ndarray | jax.Array) -> dict[str, Any]:
        """Return each variable as users see it. Leading axes of `flat` are kept."""
        present = flat[..., self.present_entries] if self.nodes else flat
        return self.declared.unflatten(present)._asdict()

    def flatten(self, state: Iterable[Number]) -> jax.Array:
        return jnp.concatenate([jnp.ravel(value) for value in state] or [jnp.zeros(0)])

    def unflatten(self, flat: np.ndarray | jax.Array) -> Any:
        """Return the named state. Leading axes of `flat` are kept."""
        return self.State(*(self._part(flat, name) for name in self.names))

    def _part(self, flat: np.ndarray | jax.Array, name: str) -> np.ndarray | jax.Array:
        shape, place = self.shapes[name], self.slices[name]
        part = flat[..., place if shape else place.start]
        return part.reshape(*flat.shape[:-1], *shape) if len(shape) > 1 else part

    def spread(self, values: Mapping[str, float]) -> np.ndarray:
        """Return a flat vector with each variable's value in all its entries, and 0 elsewhere."""
        flat = np.zeros(self.size)
        for name, value in values.items():
            flat[self.slices[name]] = value
        return flat

    def variable_sizes(self, states: np.ndarray) -> np.ndarray:
        """Return the largest entry of each variable, for each row."""
        return np.maximum.reduceat(np.abs(states), self.firsts, axis=-1)

    def by_entry(self, values: np.ndarray) -> np.ndarray:
        """Repeat each variable's value for each of its entries, along the last axis."""
        return np.repeat(values, np.diff(self.firsts, append=self.size), axis=-1)

    def coerce(self, role: str, returned: object) -> Named:
        """Return the named state, from any of the forms that a user's function may return."""
        if self._declared:
            return self._declared.coerce(role, returned)
        values = self._in_order(role, returned)
        return self.State(*(self._checked(role, n, v) for n, v in zip(self.names, values)))

    def _in_order(self, role: str, returned: Any) -> list[Any]:
        wanted = f"return one value for each of {', '.join(self.names)}"
        if returned is None:
            raise TypeError(f"{role} returned nothing; {wanted}")
        if set(getattr(returned, "_fields", ())) == set(self.names):
            returned = returned._asdict()
        if isinstance(returned, Mapping):
            for name in returned:
                if name not in self.shapes:
                    message = unknown_name("state variable", name, self.names, self.owner)
                    raise ValueError(f"{role} returned an {message}")
            if missing := [name for name in self.names if name not in returned]:
                raise ValueError(f"{role} left out {', '.join(missing)}; {wanted}")
            return [returned[name] for name in self.names]
        if isinstance(returned, tuple | list):
            if len(returned) == len(self.names):
                return list(returned)
            if len(self.names) == 1 and len(returned) in (
                self.size,
                *self.shapes[self.names[0]][:1],
            ):
                return [returned]
            raise ValueError(
                f"{role} returned {len(returned)} values for a state of {len(self.names)}; {wanted}"
            )
        if len(self.names) == 1:
            return [returned]
        shape = np.shape(returned)
        if shape == (self.size,):
            return list(self.unflatten(returned))
        if shape[:1] == (len(self.names),):
            return list(returned)
        raise ValueError(f"{role} returned one value of shape {shape}; {wanted}")

    def _checked(self, role: str, name: str, value: object) -> jax.Array:
        array = real_array(f"{role} returned, for {name!r},", value)
        shape = self.shapes[name]
        if array.size == 1 and shape in ((), (1,)):
            return array.reshape(shape)
        if array.shape != shape:
            raise ValueError(
                f"{role} returned shape {array.shape} for {name!r}, whose start has shape {shape}; "
                "return that shape, or change the start in `state`"
            )
        return array


def as_rows(parts: Iterable[Number], count: int) -> np.ndarray:
    """Flatten arrays side by side. Each leads with an axis of `count` points, or of one for all.

    Rows that are all alike are one read-only row, broadcast.
    """
    blocks = [part.reshape(len(part), -1) for part in map(np.asarray, parts)]
    if blocks and count > 1 and all(len(block) == 1 for block in blocks):
        return np.broadcast_to(row := as_rows(blocks, 1), (count, row.shape[1]))
    # Whole columns are far quicker to fill.
    rows, left = np.empty((count, sum(block.shape[1] for block in blocks)), order="F"), 0
    for block in blocks:
        rows[:, left : (left := left + block.shape[1])] = block
    return rows


def real_array(source: str, value: object) -> jax.Array:
    """Convert what a user's function returned to the working precision. `source` opens an error."""
    try:
        array = jnp.asarray(value)
    except jax.errors.JAXTypeError:
        raise
    except (TypeError, ValueError):
        raise TypeError(f"{source} a {type(value).__name__}; return real numbers") from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{source} a complex number; return real numbers")
    return array.astype(jnp.result_type(float))


def has_nan(state: Iterable[jax.Array]) -> jax.Array:
    return jnp.any(jnp.stack([jnp.any(jnp.isnan(value)) for value in jax.tree.leaves(state)]))


def nan_where(state: Tree, condition: jax.Array) -> Tree:
    """Return the state, or NaN throughout (derivatives too) if the condition holds."""
    return jax.tree.map(lambda value: value * jnp.where(condition, jnp.nan, 1.0), state)
