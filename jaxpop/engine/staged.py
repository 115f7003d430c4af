"""Kernels for a CPU: one for each stage, on rows that the host has gathered."""

import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxpop.attractor.record import Orbit, Stage
from jaxpop.attractor.stages import STAGES
from jaxpop.engine.direct import compile_directly
from jaxpop.engine.kernels import HEADER, Kernels, Shift
from jaxpop.engine.lanes import Lanes
from jaxpop.engine.lanes.fusing import fused

#: Operations in one dispatch: a fraction of a second, so that a run can be interrupted.
_WORK = 2e9


class StagedKernels(Kernels):
    """A kernel's one argument is a message: the header, then the rows. It returns the rows."""

    def finish(self, rows: np.ndarray, shift: Shift) -> None:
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
            queues[places] = self.run(Stage(stage), length, rows, active[places], shift)
            going = queues % len(Stage) != Stage.DONE
            active, queues = active[going], queues[going]

    def run(
        self, stage: Stage, length: int, rows: np.ndarray, chosen: np.ndarray, shift: Shift
    ) -> np.ndarray:
        """Put the chosen rows through a stage, and return the queue that each joins next."""
        shift.check()
        kernel, most = self.compiled(stage, shift.device), self.rows_within(_WORK, length)
        message = np.empty(self._length, rows.dtype)
        message[1:HEADER] = (length, *vars(shift.criteria).values())
        buffer, following = self._rows_of(message), np.empty(len(chosen), np.int64)
        for first in range(0, len(chosen), most):
            shift.check()
            part = chosen[first : first + most]
            message[0] = count = len(part)
            np.take(rows, part, axis=0, out=buffer[:count], mode="clip")
            # Spare lanes repeat the last row, which makes no loop longer.
            buffer[count : count + -count % self.backend.tile] = buffer[count - 1]
            rows[part] = done = np.asarray(kernel(message))[:count]
            following[first : first + count] = queues = self.format.queues(done)
            shift.on_finished(int(np.count_nonzero(queues % len(Stage) == Stage.DONE)))
        return following

    def traced(self, part: Stage, device: Any) -> Any:
        def kernel(message: jax.Array) -> jax.Array:
            stage = functools.partial(self._all_tiles, part)
            return fused(stage, message, self.backend.tile, self.backend.replacements)

        place = jax.sharding.SingleDeviceSharding(device)
        message = jax.ShapeDtypeStruct((self._length,), self.backend.precision, sharding=place)
        return jax.jit(kernel).trace(message)

    def _compile(self, lowered: Any, device: Any) -> Any:
        direct = compile_directly(lowered, device, self.backend.compiler_options)
        return direct or super()._compile(lowered, device)

    def _all_tiles(self, stage: Stage, lanes: Lanes, message: jax.Array) -> jax.Array:
        size, header = self.backend.tile, message[:HEADER]

        def one_orbit(orbit: Orbit, shared: Any) -> Orbit:
            return STAGES[stage](self.task(shared), orbit)

        def one_tile(k: Any, rows: jax.Array) -> jax.Array:
            orbits = self.format.unpack(lax.dynamic_slice_in_dim(rows, k * size, size))
            tile = self.format.pack(lanes.map(one_orbit, orbits, list(header[1:])))
            return lax.dynamic_update_slice_in_dim(rows, tile, k * size, 0)

        tiles = (header[0].astype(int) + size - 1) // size
        return lax.fori_loop(0, tiles, one_tile, self._rows_of(message))

    @property
    def _length(self) -> int:
        return HEADER + self.backend.capacity * self.format.width

    def _rows_of(self, message: Any) -> Any:
        return message[HEADER:].reshape(self.backend.capacity, self.format.width)
