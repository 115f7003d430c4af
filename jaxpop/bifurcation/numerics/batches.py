"""Many problems at once, as named tuples whose arrays all lead with the problem's row."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

Batch = TypeVar("Batch")
Fixed = TypeVar("Fixed")
#: Row numbers, a mask or a slice; or one number, which drops the leading axis.
Rows = np.ndarray | Sequence[int] | slice | int


def count_of(batch: object) -> int:
    return len(jax.tree.leaves(batch)[0])


def take(batch: Batch, rows: Rows) -> Batch:
    return jax.tree.map(lambda part: part[rows], batch)


def put(batch: Batch, rows: Rows, others: Batch) -> None:
    for part, new in zip(jax.tree.leaves(batch), jax.tree.leaves(others), strict=True):
        part[rows] = new


def copied(batch: Batch) -> Batch:
    return jax.tree.map(np.array, batch)


def joined(batches: Sequence[Batch]) -> Batch:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def by_row(numbers: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Reshape a number for each row to broadcast against `like`."""
    return numbers.reshape(-1, *[1] * (like.ndim - 1))


def choose(mask: np.ndarray, these: Batch, others: Batch) -> Batch:
    if mask.all() or not mask.any():
        return these if mask.all() else others
    return jax.tree.map(lambda a, b: np.where(by_row(mask, a), a, b), these, others)


def by_case(
    mask: np.ndarray, if_true: Callable[..., Batch], if_false: Callable[..., Batch], *given: object
) -> Batch:
    """Apply one function to the rows of the mask, and the other to the rest."""
    if not mask.any() or mask.all():
        return (if_true if mask.any() else if_false)(*given)
    both = joined([if_false(*take(given, ~mask)), if_true(*take(given, mask))])
    return take(both, np.argsort(np.argsort(mask, kind="stable")))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", a, b)


def norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors.conj(), vectors).real)


def largest(values: np.ndarray) -> np.ndarray:
    """Return the maximum along the last axis. NumPy's own is slow where that is short."""
    if values.shape[-1] > 4 or len(values) < 64:
        return values.max(axis=-1)
    found = values[..., 0]
    for k in range(1, values.shape[-1]):
        found = np.maximum(found, values[..., k])
    return found


def least(values: np.ndarray) -> np.ndarray:
    return -largest(-values)


def extended(vectors: np.ndarray, last: np.ndarray | float) -> np.ndarray:
    """Append one more entry to each vector."""
    longer = np.empty((*vectors.shape[:-1], vectors.shape[-1] + 1), vectors.dtype)
    longer[..., :-1], longer[..., -1] = vectors, last
    return longer


def members(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for groups of these sizes, the group of each member and its place in that."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def subdivisions(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut intervals into so many pieces, and return each cut's interval and share of it."""
    which, places = members(np.maximum(pieces, 1) - 1)
    return which, (places + 1) / pieces[which]


def in_blocks(size: int, function: Callable[[Fixed], Batch], given: Fixed) -> Batch:
    """Return `function(given)`, computed at most `size` rows at a time."""
    if (count := count_of(given)) <= size:
        return function(given)
    return joined([function(take(given, slice(k, k + size))) for k in range(0, count, size)])


def repeated(
    step: Callable[[Fixed, Batch], Batch],
    is_running: Callable[[Batch], np.ndarray],
    fixed: Fixed,
    start: Batch,
    most: int,
) -> Batch:
    """Repeat `state = step(fixed, state)` up to `most` times. A row that has ended is left out."""
    state, ended, rows = start, None, np.arange(count_of(start))
    for _ in range(most):
        if not (running := is_running(state)).any():
            break
        if not running.all():
            if ended is None:
                ended = copied(state)
            else:
                put(ended, rows[~running], take(state, ~running))
            rows, fixed, state = take((rows, fixed, state), np.flatnonzero(running))
        state = step(fixed, state)
    if ended is None:
        return state
    put(ended, rows, state)
    return ended
