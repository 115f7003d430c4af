"""Decompositions: primitives that XLA leaves to libraries, written in simpler ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.tree_util import PyTreeDef

from jaxpop.compiler.parameters import Unsupported, checked_parameters, keywords
from jaxpop.jaxprs.equations import aval_of

Carry = TypeVar("Carry")


def _for_loop(count: int, step: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    return lax.fori_loop(0, count, step, start, unroll=count <= 4)


def _swapped(x: Array, first: Array, second: Array) -> Array:
    """Exchange two rows. The second differs between lanes, so masks find it."""
    rows = jnp.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
    found = jnp.sum(jnp.where(rows == second, x, 0), axis=0, dtype=x.dtype)
    return jnp.where(rows == first, found, jnp.where(rows == second, x[first], x))


@functools.partial(jnp.vectorize, signature="(m,n)->(m,n),(k),(m)")
def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Factorise by Gaussian elimination with partial pivoting."""
    rows, columns = (jnp.arange(size, dtype=np.int32) for size in matrix.shape)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, order = carry
        pivot = jnp.argmax(jnp.where(rows >= k, abs(a[:, k]), -1)).astype(np.int32)
        a = _swapped(a, k, pivot)
        factors = a[:, k, None] / jnp.where(a[k, k] == 0, 1, a[k, k])
        below = jnp.where(columns > k, a - factors * a[k], jnp.where(columns == k, factors, a))
        a = jnp.where(rows[:, None] > k, below, a)
        return a, pivots.at[k].set(pivot), _swapped(order, k, pivot)

    return _for_loop(min(matrix.shape), eliminate, (matrix, rows[: min(matrix.shape)], rows))


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    def one(pivots: Array) -> Array:
        start = jnp.arange(permutation_size, dtype=np.int32)
        return _for_loop(len(pivots), lambda k, order: _swapped(order, k, pivots[k]), start)

    return jnp.vectorize(one, signature="(k)->(m)")(pivots)


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool
) -> Array:
    transposes = transpose_a == left_side
    a, is_lower, size = a.mT if transposes else a, lower != transposes, a.shape[-1]
    rows = jnp.arange(size)[:, None]

    def substitute(step: Array, x: Array) -> Array:
        k = step if is_lower else size - 1 - step
        row = x[..., k, None, :] / (1 if unit_diagonal else a[..., k, k, None, None])
        waiting = rows > k if is_lower else rows < k
        return jnp.where(waiting, x - a[..., k, None] * row, jnp.where(rows == k, row, x))

    return _for_loop(size, substitute, b) if left_side else _for_loop(size, substitute, b.mT).mT


def _sort(*operands: Array, dimension: int, num_keys: int) -> list[Array]:
    """Sort by counting what precedes each entry, which needs no branch."""
    lines = [jnp.moveaxis(x, dimension, -1) for x in operands]
    places = jnp.arange(lines[0].shape[-1])
    precedes = places < places[:, None]
    for key in reversed(lines[:num_keys]):
        other, own = key[..., None, :], key[..., None]
        less, more = (
            (a < b) | (jnp.isnan(b) & ~jnp.isnan(a)) for a, b in ((other, own), (own, other))
        )
        precedes = less | (~more & precedes)
    order = jnp.argmax(jnp.sum(precedes, axis=-1)[..., None, :] == places[:, None], axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in lines]


def _zeta(s: Array, q: Array) -> Array:
    """Return Hurwitz's zeta, by the Euler–Maclaurin formula (DLMF 25.11.43) after twelve terms."""
    total = lax.fori_loop(0, 12, lambda k, total: total + (q + k) ** -s, jnp.zeros_like(s * q))
    far, series = q + 12, 0.0
    bernoulli = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
    for k, number in reversed(list(enumerate(bernoulli, 1))):
        series = number / math.factorial(2 * k) + series * (s + 2 * k - 1) * (s + 2 * k) / far**2  # type: ignore[assignment]
    return total + far**-s * (far / (s - 1) + 0.5 + series * s / far)


def _polygamma(n: Array, x: Array) -> Array:
    # The derivative of digamma reflects, since the sum would need a term for each pole passed.
    reflects = (x < 0) & (n == 1)
    direct = (
        (-1) ** (n + 1) * jnp.exp(lax.lgamma(n + 1)) * _zeta(n + 1, jnp.where(reflects, 1 - x, x))
    )
    direct = jnp.where(reflects, (np.pi / jnp.sin(np.pi * (x % 1))) ** 2 - direct, direct)
    return jnp.where(n == 0, lax.digamma(x), direct)


class _HighLevelPrimitive(Protocol):
    """Since JAX 0.12, `einsum` and others stay whole in a jaxpr, and bring their definition."""

    in_tree: PyTreeDef

    def expand(self, *arguments: object) -> object: ...


def _expanded(*operands: Array, _prim: _HighLevelPrimitive) -> list[Array]:
    return jax.tree.leaves(_prim.expand(*jax.tree.unflatten(_prim.in_tree, operands)))


def _platform_index(*, platforms: Sequence[Sequence[str] | None]) -> np.int32:
    """Choose the CPU's case on every device, so that all give the same bits."""
    return np.int32(next(k for k, case in enumerate(platforms) if case is None or "cpu" in case))


RULES: dict[str, Callable[..., Array | Sequence[Array] | np.int32]] = {
    "call_hi_primitive": _expanded,
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "platform_index": _platform_index,
    "polygamma": _polygamma,
    "sort": _sort,
    "triangular_solve": _triangular_solve,
    "zeta": _zeta,
}


def decomposed(equation: JaxprEqn) -> ClosedJaxpr:
    """Return a program of simpler primitives for the equation, or raise `Unsupported`."""
    primitive = equation.primitive
    # Equinox and Lineax define their primitives by JAX functions, of all their parameters.
    if (getattr(primitive.impl, "__module__", None) or "").startswith(("equinox", "lineax")):
        function = functools.partial(primitive.impl, **equation.params)
    elif primitive.name == "random_gamma":
        function = functools.partial(primitive.impl, **checked_parameters(equation, ("log_space",)))
    elif rule := RULES.get(primitive.name):
        function = functools.partial(rule, **checked_parameters(equation, keywords(rule)))
    else:
        raise Unsupported(primitive.name)
    forms = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(aval_of, equation.invars))
    return jax.make_jaxpr(function)(*forms)
