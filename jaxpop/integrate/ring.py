"""The latest steps of a delay equation, as a ring of cubics from which its past is read."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.inputs.types import Named, Number
from jaxpop.integrate.history import Reach, unknown
from jaxpop.integrate.taylor import horner

#: In steps. A lag that falls on the end of an earlier step is read on the side of the present one.
_INWARDS = 1e-4

#: For each variable, the coefficients of a step's cubic.
Cubics = list[list[Array]]


class Ring(NamedTuple):
    """It holds one step more than a span, so that it serves any moment of the newest."""

    #: For each variable, a row for each step; None if it has no history.
    rows: tuple[Array | None, ...]
    #: The row that the next step replaces.
    spare: Array

    @staticmethod
    def of(spans: Sequence[Array | None]) -> "Ring":
        """Return the ring of one span's rows, oldest first."""
        rows = (None if each is None else jnp.concatenate([each[:1], each]) for each in spans)
        return Ring(tuple(rows), jnp.zeros((), int))

    @property
    def steps_in_span(self) -> int:
        return next(len(rows) for rows in self.rows if rows is not None) - 1

    def read(self, rows: Array, place: Array, side: Number = 0.0, is_span: bool = False) -> Array:
        """Return the values so many steps after the newest one's end, where its cubic goes on.

        If the place mostly `is_span` back, lanes can share one index, and need not each gather.
        """
        step = jnp.clip(jnp.floor(lax.stop_gradient(place + side)), -len(rows), -1)

        def own_row() -> Array:
            # An index below zero counts from the end.
            return jnp.moveaxis(rows[self.spare + step.astype(int)], place.ndim, 0)

        if is_span:
            shared = rows[self.spare - self.steps_in_span]
            terms = lax.cond(step != -self.steps_in_span, own_row, lambda: shared)
        else:
            terms = own_row()
        share = (place - step).reshape(*place.shape, *[1] * (rows.ndim - 2))
        return horner(list(terms), jnp.broadcast_to(share, terms.shape[1:]))

    def with_step(self, step: Cubics) -> "Ring":
        def replaced(rows: Array, terms: list[Array]) -> Array:
            row = jnp.stack(terms)
            return lax.dynamic_update_index_in_dim(
                rows, row, self.spare, 0, allow_negative_indices=False
            )

        rows = (own if own is None else replaced(own, terms) for own, terms in zip(self.rows, step))
        return Ring(tuple(rows), jnp.where(self.spare < self.steps_in_span, self.spare + 1, 0))

    def after(self, steps: Array) -> "Ring":
        """Work out its place anew. If only a loop reads its own count, all lanes share one."""
        size = self.steps_in_span + 1
        return self._replace(spare=(steps - size * jnp.floor((steps + 0.5) / size)).astype(int))


class SteppedPast(NamedTuple):
    """The `past` of a field, read from earlier steps."""

    present: Named
    ring: Ring
    reach: Reach
    #: The steps from the end of the ring's newest to the present.
    ahead: Array | float

    def __call__(self, lag: Number) -> Named:
        return self._read(lag, is_span=False)

    def at_memory(self) -> Named:
        return self._read(self.reach.memory, is_span=True)

    def _read(self, lag: Number, is_span: bool) -> Named:
        place = self.ahead - self.reach.share(lag) * self.ring.steps_in_span
        side = _INWARDS * (1 - 2 * self.ahead)
        return self.present._make(
            unknown(now, place) if rows is None else self.ring.read(rows, place, side, is_span)
            for now, rows in zip(self.present, self.ring.rows)
        )
