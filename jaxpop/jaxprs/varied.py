"""The part of an argument that a rule for a derivative is asked to vary."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")
#: Some leaves of a pytree, by their places in it.
Leaves = dict[int, Array]


class Varied(NamedTuple, Generic[Tree]):
    """The leaves of a pytree whose tangents are not symbolic zeros. The others need no work."""

    values: Leaves
    tangents: Leaves
    with_leaves: Callable[[Leaves], Tree]


def varied(primal: Tree, tangent: Tree) -> Varied[Tree]:
    values, structure = jax.tree.flatten(primal)
    each = enumerate(jax.tree.leaves(tangent))
    tangents = {k: leaf for k, leaf in each if not isinstance(leaf, SymbolicZero)}

    def with_leaves(new: Leaves) -> Tree:
        return jax.tree.unflatten(structure, [new.get(k, old) for k, old in enumerate(values)])

    return Varied({k: values[k] for k in tangents}, tangents, with_leaves)
