"""Kernels for a GPU: a batch stays on the device, and each round of it is one call.

The device itself gathers the orbits that a stage needs into full tiles. Between rounds the host
reads three numbers.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpop.attractor.machine import STAGES
from jaxpop.attractor.record import Orbit, Stage
from jaxpop.compiler.lowering import Unsupported
from jaxpop.compiler.tiles import Tile
from jaxpop.engine.backend import form_on, power_of_two
from jaxpop.engine.kernels import HEADER, Kernels, RunContext

Stages = tuple[Stage, ...]

ROUND: Stages = tuple(stage for stage in Stage if Stage.BEGIN < stage < Stage.DONE)
#: Operations in one call: seconds at most, so that a run can be interrupted.
_WORK = 1e12


class ResidentKernels(Kernels):
    """A kernel takes the header and a table of rows. It returns the table, and what is next."""

    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        for first in range(0, len(rows), self.backend.capacity):
            self._finish_table(rows[first : first + self.backend.capacity], context)

    def _finish_table(self, rows: np.ndarray, context: RunContext) -> None:
        count = left = len(rows)
        length, stage = divmod(int(self.format.queues(rows[:1])[0]), len(Stage))
        # A small batch is not sent as a whole table, and few sizes mean few compilations.
        sent = np.full((power_of_two(2 * count - 1), rows.shape[1]), Stage.DONE, rows.dtype)
        sent[:count] = rows
        table = _padded(jax.device_put(sent, context.device), self.backend.capacity)
        while left:
            context.check()
            kernel = self.compiled(ROUND if stage in ROUND else (Stage(stage),), context.device)
            header = (self.rows_within(_WORK, length), length, *vars(context.criteria).values())
            table, outlook = kernel(np.array(header, rows.dtype), table)
            length, stage, unfinished = map(int, np.asarray(outlook))
            context.on_finished(left - unfinished)
            left = unfinished
        rows[:] = np.asarray(_head(table, len(sent)))[:count]

    def _built(self, part: Stages, device: jax.Device) -> Callable[..., Any]:
        return self._by_xla(part, device, lambda: self.traced(part, device))

    def traced(self, part: Stages, device: jax.Device) -> Any:
        shapes = (HEADER,), (self.backend.capacity, self.format.width)
        arrays = (form_on(device, s, self.backend.precision) for s in shapes)
        return self.jitted(part).trace(*arrays)

    def jitted(self, stages: Stages) -> Any:
        def kernel(header: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
            orbits = self.format.unpack(table)
            due = (orbits.length == header[1]) & (orbits.stage != Stage.DONE)
            due &= jnp.cumsum(due, dtype=np.int32) <= header[0]
            table = self._through(stages, header, table, due)
            return table, _outlook(self.format.unpack(table))

        return jax.jit(kernel, donate_argnums=1)

    def _through(
        self, stages: Stages, header: jax.Array, table: jax.Array, due: jax.Array
    ) -> jax.Array:
        """The table, with each row that is due put through those of the stages that it needs."""
        for stage in stages:
            with jax.named_scope(stage.name):
                table = self._through_stage(stage, header, table, due)
        return table

    def _through_stage(
        self, stage: Stage, header: jax.Array, table: jax.Array, due: jax.Array
    ) -> jax.Array:
        size, orbits = self.backend.tile, self.format.unpack(table)
        wanted, through = due & (orbits.stage == stage), self._on_rows(stage, header)
        # A tile takes as long as its longest cycle.
        order, count = in_order(wanted, orbits.candidate if stage == Stage.POLISH else None)

        def one_tile(k: jax.Array, table: jax.Array) -> jax.Array:
            places = k * size + jnp.arange(size, dtype=np.int32)
            # Spare lanes repeat the last row, which makes no loop longer.
            chosen = order[jnp.minimum(places, count - 1)]
            return put_back(table, chosen, places < count, through(table[chosen]))

        return lax.fori_loop(np.int32(0), (count + size - 1) // size, one_tile, table)

    def _on_rows(self, stage: Stage, header: jax.Array) -> Callable[[jax.Array], jax.Array]:
        try:
            tile = Tile(self.program(STAGES[stage]), self.backend.steps)
        except Unsupported:
            # Large arrays and libraries' routines have work enough for each launch as they are.
            mapped = jax.vmap(functools.partial(STAGES[stage], self.task(header)))
            return lambda rows: self.format.pack(mapped(self.format.unpack(rows)))
        return lambda rows: jnp.stack(tile(list(header), list(rows.T)), axis=1)


def in_order(wanted: jax.Array, key: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The numbers of all rows, with the wanted ones first and sorted by `key`; and their count."""
    numbers, count = jnp.arange(len(wanted), dtype=np.int32), jnp.sum(wanted, dtype=np.int32)
    if key is not None:
        ranks = jnp.where(wanted, key.astype(np.int32), np.iinfo(np.int32).max)
        return lax.sort_key_val(ranks, numbers)[1], count
    before = jnp.cumsum(wanted, dtype=np.int32)
    places = jnp.where(wanted, before - 1, count + numbers - before)
    return numbers.at[places].set(numbers, unique_indices=True), count


def put_back(table: jax.Array, chosen: jax.Array, used: jax.Array, rows: jax.Array) -> jax.Array:
    beyond = len(table) + jnp.arange(len(chosen), dtype=np.int32)
    return table.at[jnp.where(used, chosen, beyond)].set(rows, mode="drop", unique_indices=True)


def _outlook(orbits: Orbit) -> jax.Array:
    """The length and first stage of the shortest round to come, and the rows not yet done."""
    going = orbits.stage != Stage.DONE
    length = jnp.min(jnp.where(going, orbits.length, jnp.max(orbits.length)))
    stage = jnp.min(jnp.where(going & (orbits.length == length), orbits.stage, len(Stage)))
    return jnp.stack([length, stage, jnp.sum(going).astype(length.dtype)])


@jax.jit(static_argnums=1)
def _padded(rows: jax.Array, count: int) -> jax.Array:
    return jnp.pad(rows, ((0, count - len(rows)), (0, 0)), constant_values=int(Stage.DONE))


@jax.jit(static_argnums=1)
def _head(table: jax.Array, count: int) -> jax.Array:
    return table[:count]
