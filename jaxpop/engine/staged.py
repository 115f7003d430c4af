"""Kernels for a CPU: one for each stage, on the rows that the host chooses."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpop.attractor.machine import STAGES
from jaxpop.attractor.record import Stage
from jaxpop.attractor.schedule import is_cheap
from jaxpop.compiler import native
from jaxpop.engine.backend import VECTORS, form_on
from jaxpop.engine.cache import cached
from jaxpop.engine.kernels import HEADER, Kernels, RunContext

#: Operations in one call: a fraction of a second, so that a run can be interrupted.
_WORK = 2e9
#: The stage that is all but sure to follow each, and one that some of many orbits will need.
_SURE = dict(itertools.pairwise((Stage.BEGIN, Stage.SETTLE, Stage.SEARCH, Stage.POLISH)))
_SURE[Stage.GROWTH] = Stage.CLOUD
_LIKELY = _SURE | {Stage.POLISH: Stage.WINDOW, Stage.WINDOW: Stage.CURVE}
_MANY = 64


class StagedKernels(Kernels):
    """A kernel takes the table, the chosen rows' numbers and the rest of a header."""

    def finish(self, rows: np.ndarray, context: RunContext) -> None:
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
        kernel, most = self.compiled(stage, context.device), self.rows_within(_WORK, length)
        shared, following = (length, *vars(context.criteria).values()), []
        for first in range(0, len(chosen), most):
            context.check()
            kernel(rows, part := chosen[first : first + most], shared)
            following.append(queues := self.format.queues(rows, part))
            context.on_finished(int(np.count_nonzero(queues % len(Stage) == Stage.DONE)))
        return np.concatenate(following)

    def _built(self, part: Stage, device: jax.Device) -> Callable[..., Any]:
        tile = self.backend.tile

        def one_tile(header: jax.Array, rows: jax.Array) -> jax.Array:
            stage = jax.vmap(functools.partial(STAGES[part], self.task(header)))
            return self.format.pack(stage(self.format.unpack(rows)))

        shapes = (HEADER,), (tile, self.format.width)
        forms = (form_on(device, s, self.backend.precision) for s in shapes)
        compiled = self._by_xla(part, device, lambda: jax.jit(one_tile).trace(*forms))

        def kernel(rows: np.ndarray, chosen: np.ndarray, shared: tuple[float, ...]) -> None:
            # Spare lanes repeat other rows, which makes no loop longer.
            done = compiled(np.array([tile, *shared], rows.dtype), rows[np.resize(chosen, tile)])
            rows[chosen] = np.asarray(done)[: len(chosen)]

        return kernel


class NativeKernels(StagedKernels):
    _following = _SURE

    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        self._following = _LIKELY if len(rows) >= _MANY else _SURE
        super().finish(rows, context._replace(device=None))

    def _prepare(self, stage: Stage) -> None:
        # A fault is raised again when the stage is needed.
        with contextlib.suppress(Exception), self.backend.arithmetic():
            self.compiled(stage, None)

    def _built(self, part: Stage, device: jax.Device) -> Callable[..., Any]:
        def compile_it() -> native.Code:
            tile, processor = self.backend.tile, native.host()
            lanes = self._vectors(part) * processor.doubles
            module = native.rowwise(self.program(STAGES[part]), lanes, along_entries=tile == 1)
            # LLVM works without the GIL, so the next stage is traced meanwhile.
            if part in self._following:
                threading.Thread(target=self._prepare, args=[self._following[part]]).start()
            return native.compiled(module, processor)

        return native.Kernel(cached(self._key(part), compile_it))

    def _vectors(self, stage: Stage) -> int:
        # Each lane of a solver waits for the one with the most steps.
        if self.system.is_continuous and self.backend.tile > 1:
            return 1
        # Two stages are long and seldom run, so more lanes would only take longer to compile.
        if self.backend.tile == 1 or stage in (Stage.BEGIN, Stage.POLISH):
            return VECTORS // 2
        return 2 * VECTORS if stage == Stage.SETTLE and is_cheap(self.system) else VECTORS
