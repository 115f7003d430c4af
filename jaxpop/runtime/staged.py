"""Kernels on rows that the host holds and chooses: one for each stage, by LLVM or by XLA."""

import functools
import math
import threading
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxpop.compiler import native
from jaxpop.jaxprs.tracing import jaxpr_of
from jaxpop.runtime.backend import (
    MOST_IN_NARROW_TILE,
    NARROW_TILE,
    VECTORS,
    Backend,
    form_on,
    usable_cores,
)
from jaxpop.runtime.cache import cached
from jaxpop.runtime.computation import DONE, Computation
from jaxpop.runtime.kernels import Kernels, RunContext
from jaxpop.runtime.rows import EFFORT, Columns, is_done, queues_of
from jaxpop.runtime.threads import Threads, check_stop, interruptible, stoppable

#: Operations in one call: a fraction of a second, so that a run can be interrupted.
WORK = 2e9
#: Among so many rows, some will need a stage that is only likely.
_MANY = 64

#: It takes the table, the chosen rows' numbers and the rest of a header.
RowKernel = Callable[[np.ndarray, np.ndarray, Sequence[float]], None]


class StagedKernels(Kernels[RowKernel]):
    def finished(self, columns: Columns, context: RunContext) -> np.ndarray:
        self.finish(rows := self.format.filled(columns, self.backend.precision), context)
        return self.format.extracted(rows)

    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        """Run the rows, in place, until each is done."""
        active, queues = np.arange(len(rows)), queues_of(rows)
        while len(active):
            # The earliest queue goes first, so that later ones are as full as they can be.
            queue = queues.min()
            length, stage = divmod(int(queue), DONE + 1)
            places = np.flatnonzero(queues == queue)
            if self.computation.stages[stage].is_ordered_by_effort:
                # A tile takes as long as its slowest row.
                places = places[np.argsort(rows[active[places], EFFORT], kind="stable")]
            queues[places] = self.run(stage, length, rows, active[places], context)
            going = ~is_done(queues)
            active, queues = active[going], queues[going]

    def run(
        self, stage: int, length: int, rows: np.ndarray, chosen: np.ndarray, context: RunContext
    ) -> np.ndarray:
        """Put the chosen rows through a stage, and return the queue that each joins next."""
        context.check()
        kernel, most = self.compiled(stage, context.device), self._rows_within(WORK, length)
        shared, following = (length, *context.settings), []
        for first in range(0, len(chosen), most):
            context.check()
            kernel(rows, part := chosen[first : first + most], shared)
            following.append(queues := queues_of(rows, part))
            context.on_finished(int(np.count_nonzero(is_done(queues))))
        return np.concatenate(following)

    def tile_of(self, stage: int) -> int:
        """Return how many rows step together in this stage."""
        return self.backend.tile

    def _rows_within(self, work: float, length: int) -> int:
        """Return how many rows to run at once, in whole tiles, for about `work` operations."""
        tile = self.backend.tile
        tiles = work / (tile * max(length, 1) * self.computation.workload.cost)
        return int(np.clip(tile * int(tiles), tile, self.backend.capacity))

    def _stepped(self, stage: int) -> Callable[..., list[jax.Array]]:
        """Return the stage as a function from a header and one row's fields to its next fields."""
        return functools.partial(self.format.stepped, self.computation, stage)


class XlaKernels(StagedKernels):
    def _rows_within(self, work: float, length: int) -> int:
        return self.backend.tile

    def jitted(self, stage: int) -> jax.stages.Wrapped:
        def one_tile(header: jax.Array, rows: jax.Array) -> jax.Array:
            step = jax.vmap(functools.partial(self._stepped(stage), header))
            return self.format.joined(step(*self.format.split(rows)))

        return jax.jit(one_tile)

    def _built(self, stage: int, device: jax.Device) -> RowKernel:
        tile = self.backend.tile

        def compile_it() -> jax.stages.Compiled:
            shapes = (self.format.header_size,), (tile, self.format.width)
            forms = (form_on(device, s, self.backend.precision) for s in shapes)
            with self.computation.workload.lock, jax.default_device(device):
                lowered = self.jitted(stage).trace(*forms).lower()
            return lowered.compile(self.backend.compiler_options)

        def unpack(packed: tuple[bytes, PyTreeDef, PyTreeDef]) -> jax.stages.Compiled:
            code, inputs, outputs = packed
            # JAX looks up LAPACK's routines only when it lowers a call to one.
            jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
            return deserialize_and_load(code, inputs, outputs, device.client, [device])

        key = self._key(stage, device.id, device.device_kind, device.client.platform_version)
        compiled = cached(key, compile_it, serialize, unpack)
        workload = self.computation.workload
        has_open_loop, cost = workload.has_open_loop, tile * workload.cost

        def kernel(rows: np.ndarray, chosen: np.ndarray, shared: Sequence[float]) -> None:
            run = interruptible(compiled, has_open_loop or shared[0] * cost > WORK)
            header = np.array([tile, *shared], rows.dtype)
            with jax.enable_x64(rows.dtype == np.float64), jax.default_device(device):
                for first in range(0, len(chosen), tile):
                    check_stop()
                    part = chosen[first : first + tile]
                    # Spare lanes repeat other rows, which makes no loop longer.
                    rows[part] = np.asarray(run(header, rows[np.resize(part, tile)]))[: len(part)]

        return kernel


class NativeKernels(StagedKernels):
    def __init__(self, computation: Computation, backend: Backend) -> None:
        super().__init__(computation, backend)
        self._has_many_rows = False
        self._programs: dict[int, ClosedJaxpr] = {}

    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        self._has_many_rows = len(rows) >= _MANY
        super().finish(rows, context._replace(device=None))

    def finish_on_every_core(self, rows: np.ndarray, context: RunContext) -> None:
        def finish_share(chosen: np.ndarray) -> None:
            self.finish(share := np.ascontiguousarray(rows[chosen]), context)
            rows[chosen] = share

        on_every_core(finish_share, len(rows), self.backend.tile)

    def tile_of(self, stage: int) -> int:
        # Each lane of an uneven workload waits for the slowest.
        is_uneven, plan = self.computation.workload.is_uneven, self.computation.stages[stage]
        if self.backend.tile == 1:
            fits = self.computation.workload.size <= MOST_IN_NARROW_TILE
            return NARROW_TILE if fits and plan.is_crowded and not is_uneven else 1
        return (1 if is_uneven else int(VECTORS * plan.width)) * native.host().doubles

    def program(self, stage: int) -> ClosedJaxpr:
        """Return the trace of `_stepped`. Devices run the same one."""
        with self._locks.setdefault(stage, threading.Lock()):
            if stage not in self._programs:
                forms = np.zeros(self.format.header_size), *self.format.blank_fields
                with self.computation.workload.lock:
                    self._programs[stage] = jaxpr_of(self._stepped(stage), *forms)
        return self._programs[stage]

    def _built(self, stage: int, device: object) -> RowKernel:
        def compile_it() -> native.Code:
            tile, processor = self.tile_of(stage), native.host()
            lanes = VECTORS // 2 * processor.doubles if tile == 1 else tile
            is_large = self.backend.tile == 1
            module = native.rowwise(self.program(stage), lanes, tile == 1, is_large)
            # LLVM works without the GIL, so the next stage is traced meanwhile.
            plan = self.computation.stages[stage]
            following = plan.likely_next if self._has_many_rows else plan.sure_next
            if following is not None:
                self.prepare(following)
            return native.compiled(module, processor)

        return stoppable(native.Kernel(cached(self._key(stage), compile_it)))


def on_every_core(work: Callable[[np.ndarray], object], count: int, tile: int) -> None:
    """Deal out the numbers of `count` rows, in whole tiles, and call `work` on each core's."""
    shares = min(usable_cores(), math.ceil(count / tile))
    owners = np.arange(count) // tile % max(shares, 1)
    with Threads(max(shares, 1)) as threads:
        list(threads.map(work, (np.flatnonzero(owners == k) for k in range(shares))))
