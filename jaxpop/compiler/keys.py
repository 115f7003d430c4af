"""The keys of `jax.random`, and the bits that are drawn from them.

A key's two words are one uint64 here, so every rule that moves numbers moves keys too. Splitting,
folding in and drawing are each Threefry-2x32 of a key and a counter (Salmon et al. 2011).
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.random import threefry_prng_impl

from jaxpop.compiler.arrays import Entry, Index, LazyArray, Loops, Rule, Shape, position
from jaxpop.compiler.nodes import INDEX, Node, constant, scopes_of, where
from jaxpop.compiler.parameters import Unsupported
from jaxpop.jaxprs.equations import Atom, aval_of, is_key

#: The one type of key that has rules, which is JAX's default.
KEY = jax.random.key_dtype(threefry_prng_impl.name)
_WORD, _PAIR = np.dtype(np.uint32), np.dtype(np.uint64)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
#: The operations in one hash.
_COST = 120


def form_of(atom: Atom) -> ShapedArray:
    """Return the shape of an atom, and the type that its entries have in the graph."""
    aval = aval_of(atom)
    return ShapedArray(aval.shape, _PAIR) if is_key(aval) else aval


def packed(keys: jax.Array) -> np.ndarray:
    """Return constant keys as the graph holds them."""
    with jax.core.eval_context():
        words = np.asarray(jax.random.key_data(keys), _PAIR)
    return np.asarray(words[..., 0] << np.uint64(32) | words[..., 1])


def filler(word: int) -> int:
    """Return the key that stands for a missing one, which has this word twice."""
    return int(word) << 32 | int(word)


def _joined(high: Node, low: Node) -> Node:
    return high.astype(_PAIR) << 32 | low.astype(_PAIR)


def _words(pair: Node) -> tuple[Node, Node]:
    return (pair >> 32).astype(_WORD), pair.astype(_WORD)


def _threefry(first: Node, second: Node, x: Node, y: Node) -> tuple[Node, Node]:
    """Return the hash of the counter (x, y) under the key (first, second), in twenty rounds."""
    schedule = first, second, first ^ second ^ _PARITY
    x, y = x + first, y + second
    for k in range(1, 6):
        for count in _ROTATIONS[(k - 1) % 2]:
            x += y
            y = (y << count | y >> 32 - count) ^ x
        x, y = x + schedule[k % 3], y + (schedule[(k + 1) % 3] + k)
    return x, y


def _broadcast(x: LazyArray, index: Index) -> Node:
    return x[(k if n > 1 else 0 for k, n in zip(index, x.shape))]


def _counted(
    shape: Shape, dtype: np.dtype, keys: LazyArray, combine: Callable[[Node, Node], Node]
) -> LazyArray:
    """Return an array that leads with the keys' axes. The others count the hashes of each key."""
    if not jax.threefry_partitionable.value:
        raise Unsupported("jax.random with jax_threefry_partitionable=False")
    rank = len(keys.shape)

    def entry(index: Index) -> Node:
        counter = constant(position(index[rank:], shape[rank:]), INDEX).astype(_PAIR)
        return combine(*_threefry(*_words(keys[index[:rank]]), *_words(counter)))

    return LazyArray(shape, dtype, entry, keys.scopes, keys.cost + _COST)


def _split(loops: Loops, shape: Shape, keys: LazyArray) -> LazyArray:
    return _counted(shape, _PAIR, keys, _joined)


def _bits(loops: Loops, shape: Shape, keys: LazyArray, *, bit_width: int) -> LazyArray:
    dtype = np.dtype(f"u{bit_width // 8}")
    combine = _joined if dtype == _PAIR else lambda x, y: (x ^ y).astype(dtype)
    return _counted(shape, dtype, keys, combine)


def _fold_in(loops: Loops, shape: Shape, keys: LazyArray, data: LazyArray) -> LazyArray:
    def entry(index: Index) -> Node:
        counter = constant(0, _WORD), _broadcast(data, index).astype(_WORD)
        return _joined(*_threefry(*_words(_broadcast(keys, index)), *counter))

    return LazyArray(shape, _PAIR, entry, scopes_of([keys, data]), keys.cost + data.cost + _COST)


def _hash(loops: Loops, shape: Shape, *words: LazyArray) -> list[Entry]:
    def entry(index: Index) -> Node:
        return _joined(*_threefry(*(_broadcast(x, index) for x in words)))

    pairs = loops.tabulate(shape, _PAIR, entry)
    return [lambda i: _words(pairs[i])[0], lambda i: _words(pairs[i])[1]]


def _seed(loops: Loops, shape: Shape, seeds: LazyArray) -> Entry:
    # A shorter seed leaves the high word zero, even if it is negative.
    return lambda i: seeds[i].astype(_PAIR if seeds.dtype.itemsize == 8 else _WORD).astype(_PAIR)


def _wrap(loops: Loops, shape: Shape, words: LazyArray) -> Entry:
    return lambda i: _joined(words[(*i, 0)], words[(*i, 1)])


def _unwrap(loops: Loops, shape: Shape, keys: LazyArray) -> Entry:
    return lambda i: where(constant(i[-1], INDEX).eq(0), *_words(keys[i[:-1]]))


RULES: dict[str, Rule] = {
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_seed": _seed,
    "random_split": _split,
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
    "threefry2x32": _hash,
}
