"""The history of a delay equation, as its values at a few lags.

The lags up to a *span* are cut into equal blocks, each with a polynomial through Radau's nodes. The
values then obey an ODE (Breda, Diekmann, Gyllenberg, Scarabel and Vermiglio, 2016, SIAM Journal on
Applied Dynamical Systems 15). At these nodes a block delays by a Padé approximant that is
A-stable, so it adds no unstable root.

A variable with a history is an array whose first row is its present value, and whose others are
those at the nodes, by rising lag.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Legendre, legendre

from jaxpop.inputs.types import Named, Number
from jaxpop.state.layout import real_array

#: With so many, two variables with one block each, or one with two blocks, are a small state.
NODES_IN_BLOCK = 15
#: The share of the span by which rounding may take a lag beyond its range.
LAG_SLACK = 1e-6

_RADAU = (Legendre.basis(NODES_IN_BLOCK) - Legendre.basis(NODES_IN_BLOCK - 1)).roots().astype(float)
#: A block's nodes, in its own length. The last is its end.
_NODES = np.append((_RADAU[:-1] + 1) / 2, 1.0)
_WITH_START = np.append(0.0, _NODES)


class Reach(NamedTuple):
    """How far back a history goes, in the model's time."""

    #: The longest lag that may be read.
    memory: Array
    #: The longest that is held. It exceeds a memory that is next to nothing.
    span: Array

    def share(self, lag: Number) -> Array:
        """Return the lag as a share of the span; NaN if it is not within the memory."""
        share = real_array("the lag is", lag) / self.span
        room = lax.stop_gradient(jnp.stack([share, self.memory / self.span - share]))
        # A comparison would be a switch, at which a solver's steps must end.
        return share + 0 * jnp.sum(jnp.sqrt(room + LAG_SLACK), axis=0)


class NodalPast(NamedTuple):
    """The `past` of a field, read from the nodes."""

    present: Named
    #: For each variable; None if it has none.
    histories: tuple[Array | None, ...]
    reach: Reach

    def __call__(self, lag: Number) -> Named:
        share = self.reach.share(lag)

        def value(history: Array) -> Array:
            blocks = len(history) // NODES_IN_BLOCK
            place, rows = share * blocks, history
            if blocks > 1:
                block = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, blocks - 1)
                first = NODES_IN_BLOCK * block.astype(int)[..., None]
                place, rows = place - block, history[first + np.arange(len(_WITH_START))]
            weights = _lagrange_weights(place)
            spread = weights.reshape(*weights.shape, *[1] * (history.ndim - 1))
            return jnp.sum(spread * rows, axis=share.ndim)

        return self.present._make(
            unknown(now, share) if history is None else value(history)
            for now, history in zip(self.present, self.histories)
        )


def unknown(like: Array, lag: Array) -> Array:
    """Return what stands for the past of a variable that has no history."""
    return jnp.full((*lag.shape, *like.shape), jnp.nan)


def node_shares(blocks: int) -> np.ndarray:
    """Return the lag of each node, as a share of the span."""
    return ((np.arange(blocks)[:, None] + _NODES) / blocks).ravel()


def transport(history: Array, span: Array) -> Array:
    """Return the rate of change at each node, by which the values pass to longer lags."""
    nodes = _by_block(history)
    # Less the value at the block's start, a constant history has exactly no change.
    rises = nodes - history[:-1:NODES_IN_BLOCK][:, None]
    slopes = _in_each_block(_interpolation(_WITH_START, _NODES, 1)[:, 1:], rises)
    return slopes * (-len(nodes) / span)


def with_halved_blocks(history: Array) -> Array:
    """Return the same polynomials, at the nodes of twice as many blocks."""
    halves = _in_each_block(_interpolation(_NODES, node_shares(2)), _by_block(history))
    return jnp.concatenate([history[:1], halves])


def cubics(history: Array, cells_in_block: int) -> Array:
    """Return Hermite's cubic for each of equal cells, oldest first, as rows of four coefficients.

    The present value is not read, so it may have jumped from the history's own end.
    """
    edges, nodes = np.linspace(1, 0, cells_in_block + 1), _by_block(history)[::-1]
    values, slopes = (
        jnp.einsum("ij,kj...->ki...", _interpolation(_NODES, edges, order) * unit, nodes)
        for order, unit in enumerate((1, -1 / cells_in_block))
    )
    terms = hermite(values[:, :-1], slopes[:, :-1], values[:, 1:], slopes[:, 1:])
    return jnp.stack(terms, axis=2).reshape(-1, 4, *history.shape[1:])


def hermite(first: Array, first_slope: Array, last: Array, last_slope: Array) -> list[Array]:
    """Return the coefficients of the cubic with these values and slopes at 0 and at 1."""
    rise = last - first
    cube = first_slope + last_slope - 2 * rise
    return [first, first_slope, rise - first_slope - cube, cube]


def _by_block(history: Array) -> Array:
    return history[1:].reshape(-1, NODES_IN_BLOCK, *history.shape[1:])


def _in_each_block(matrix: np.ndarray, nodes: Array) -> Array:
    return jnp.einsum("ij,kj...->ki...", matrix, nodes).reshape(-1, *nodes.shape[2:])


def _interpolation(nodes: np.ndarray, places: np.ndarray, order: int = 0) -> np.ndarray:
    """Return the matrix from values at the nodes to the polynomial's derivative at the places."""
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return legendre.legval(2 * places - 1, legendre.legder(series, order, scl=2)).T


def _lagrange_weights(place: Array) -> Array:
    """Return the weights of a block's start and nodes, by products that hold at the nodes too."""
    gaps = [place - node for node in _WITH_START.tolist()]
    before, after = [jnp.ones_like(place)], [jnp.ones_like(place)]
    for first, last in zip(gaps[:-1], gaps[:0:-1]):
        before.append(before[-1] * first)
        after.append(after[-1] * last)
    return jnp.stack(before, axis=-1) * jnp.stack(after[::-1], axis=-1) * _barycentric_weights()


@functools.cache
def _barycentric_weights() -> np.ndarray:
    return 1 / np.prod(_WITH_START[:, None] - _WITH_START + np.eye(len(_WITH_START)), axis=1)
