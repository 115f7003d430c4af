"""Kernels on rows that the host holds and chooses: one for each stage, by LLVM or by XLA."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import ClosedJaxpr

from jaxpop.analyses.attractor.machine import STAGES
from jaxpop.analyses.attractor.record import Orbit, Stage, Task, blank_orbit
from jaxpop.analyses.attractor.schedule import is_cheap
from jaxpop.analyses.criteria import Criteria
from jaxpop.compiler import native
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.jaxprs.tracing import jaxpr_of
from jaxpop.runtime.backend import VECTORS, Backend, form_on, usable_cores
from jaxpop.runtime.cache import cached
from jaxpop.runtime.kernels import HEADER, Kernels, RunContext
from jaxpop.runtime.threads import Threads, interruptible, stoppable

#: Operations in one call: a fraction of a second, so that a run can be interrupted.
WORK = 2e9
#: The stage that is all but sure to follow each, and one that some of many orbits will need.
_SURE = dict(itertools.pairwise((Stage.BEGIN, Stage.SETTLE, Stage.SEARCH, Stage.POLISH)))
_SURE[Stage.GROWTH] = Stage.CLOUD
_LIKELY = _SURE | {Stage.POLISH: Stage.WINDOW, Stage.WINDOW: Stage.CURVE}
_MANY = 64


#: It takes the table, the chosen rows' numbers and the rest of a header.
RowKernel = Callable[[np.ndarray, np.ndarray, Sequence[float]], None]


class StagedKernels(Kernels[RowKernel]):
    def finished(
        self, given: Mapping[str, np.ndarray], wanted: Sequence[str], context: RunContext
    ) -> list[np.ndarray]:
        self.finish(rows := self.format.filled(given, self.backend.precision), context)
        return self.format.extracted(rows, wanted)

    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        """Run the rows, in place, until each is done."""
        orbits: Any = self.format.unpack(rows)
        active, queues = np.arange(len(rows)), self.format.queues(rows)
        while len(active):
            # The earliest queue goes first, so that later ones are as full as they can be.
            queue = queues.min()
            length, stage = divmod(int(queue), len(Stage))
            places = np.flatnonzero(queues == queue)
            if stage == Stage.POLISH:
                # A tile takes as long as its longest cycle.
                places = places[np.argsort(orbits.candidate[active[places]], kind="stable")]
            queues[places] = self.run(Stage(stage), length, rows, active[places], context)
            going = queues % len(Stage) != Stage.DONE
            active, queues = active[going], queues[going]

    def run(
        self, stage: Stage, length: int, rows: np.ndarray, chosen: np.ndarray, context: RunContext
    ) -> np.ndarray:
        """Put the chosen rows through a stage, and return the queue that each joins next."""
        context.check()
        kernel, most = self.compiled(stage, context.device), self._rows_within(WORK, length)
        shared, following = (length, *vars(context.criteria).values()), []
        for first in range(0, len(chosen), most):
            context.check()
            kernel(rows, part := chosen[first : first + most], shared)
            following.append(queues := self.format.queues(rows, part))
            context.on_finished(int(np.count_nonzero(queues % len(Stage) == Stage.DONE)))
        return np.concatenate(following)

    def _rows_within(self, work: float, length: int) -> int:
        """How many rows to run at once, in whole tiles, for about `work` operations."""
        tile = self.backend.tile
        tiles = work / (tile * max(length, 1) * self.system.cost)
        return int(np.clip(tile * int(tiles), tile, self.backend.capacity))

    def _task(self, header: jax.Array) -> Task:
        _, length, *criteria = header
        return Task(self.system.linearised(), Criteria._unchecked(criteria), length.astype(int))


class XlaKernels(StagedKernels):
    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        with jax.default_device(context.device):
            super().finish(rows, context)

    def _rows_within(self, work: float, length: int) -> int:
        return self.backend.tile

    def jitted(self, stage: Stage) -> jax.stages.Wrapped:
        def one_tile(header: jax.Array, rows: jax.Array) -> jax.Array:
            move = jax.vmap(functools.partial(STAGES[stage], self._task(header)))
            return self.format.pack(move(self.format.unpack(rows)))

        return jax.jit(one_tile)

    def _built(self, stage: Stage, device: jax.Device) -> RowKernel:
        tile = self.backend.tile

        def compile_it() -> jax.stages.Compiled:
            shapes = (HEADER,), (tile, self.format.width)
            forms = (form_on(device, s, self.backend.precision) for s in shapes)
            with self.system.recording.lock:
                lowered = self.jitted(stage).trace(*forms).lower()
            return lowered.compile(self.backend.compiler_options)

        def unpack(packed: Any) -> jax.stages.Compiled:
            code, inputs, outputs = packed
            # JAX looks up LAPACK's routines only when it lowers a call to one.
            jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
            return deserialize_and_load(code, inputs, outputs, device.client, [device])

        key = self._key(stage, device.id, device.device_kind, device.client.platform_version)
        compiled = cached(key, compile_it, serialize, unpack)
        has_open_loop, cost = self.system.recording.has_open_loop, tile * self.system.cost

        def kernel(rows: np.ndarray, chosen: np.ndarray, shared: Sequence[float]) -> None:
            run = interruptible(compiled, has_open_loop or shared[0] * cost > WORK)
            # Spare lanes repeat other rows, which makes no loop longer.
            done = run(np.array([tile, *shared], rows.dtype), rows[np.resize(chosen, tile)])
            rows[chosen] = np.asarray(done)[: len(chosen)]

        return kernel


class NativeKernels(StagedKernels):
    def __init__(self, system: FlatSystem, backend: Backend) -> None:
        super().__init__(system, backend)
        self._following = _SURE
        self._programs: dict[Stage, ClosedJaxpr] = {}

    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        self._following = _LIKELY if len(rows) >= _MANY else _SURE
        super().finish(rows, context._replace(device=None))

    def finish_on_every_core(self, rows: np.ndarray, context: RunContext) -> None:
        shares = min(usable_cores(), -(-len(rows) // self.backend.tile))

        def finish_share(k: int) -> None:
            with self.backend.arithmetic():
                self.finish(share := np.ascontiguousarray(rows[k::shares]), context)
            rows[k::shares] = share

        with Threads(max(shares, 1)) as threads:
            list(threads.map(finish_share, range(shares)))

    def program(self, stage: Stage) -> ClosedJaxpr:
        """From a header and an orbit's fields to its next fields. Devices run the same trace."""

        def move(header: jax.Array, orbit: Orbit) -> Orbit:
            return STAGES[stage](self._task(header), orbit)

        with self._locks.setdefault(stage, threading.Lock()):
            if stage not in self._programs:
                forms = np.zeros(HEADER), blank_orbit(self.system)
                with self.system.recording.lock:
                    self._programs[stage] = jaxpr_of(move, *forms)
        return self._programs[stage]

    def prepare(self, stage: Stage) -> None:
        """Begin to compile it, in another thread."""

        def compile_it() -> None:
            # A fault is raised again when the stage is needed.
            with contextlib.suppress(Exception), self.backend.arithmetic():
                self.compiled(stage, None)

        threading.Thread(target=compile_it).start()

    def _built(self, stage: Stage, device: object) -> RowKernel:
        def compile_it() -> native.Code:
            tile, processor = self.backend.tile, native.host()
            lanes = self._vectors(stage) * processor.doubles
            module = native.rowwise(self.program(stage), lanes, along_entries=tile == 1)
            # LLVM works without the GIL, so the next stage is traced meanwhile.
            if stage in self._following:
                self.prepare(self._following[stage])
            return native.compiled(module, processor)

        return stoppable(native.Kernel(cached(self._key(stage), compile_it)))

    def _vectors(self, stage: Stage) -> int:
        # Each lane of a solver waits for the one with the most steps.
        if self.system.is_continuous and self.backend.tile > 1:
            return 1
        # Two stages are long and seldom run, so more lanes would only take longer to compile.
        if self.backend.tile == 1 or stage in (Stage.BEGIN, Stage.POLISH):
            return VECTORS // 2
        return 2 * VECTORS if stage == Stage.SETTLE and is_cheap(self.system) else VECTORS
