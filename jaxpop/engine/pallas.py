"""A whole round as one Pallas kernel, in which each thread keeps its orbit in registers."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton

from jaxpop.attractor.machine import STAGES
from jaxpop.attractor.record import Orbit, Stage, Task
from jaxpop.compiler.tiles import Tile
from jaxpop.engine.backend import BLOCK, Backend
from jaxpop.engine.kernels import HEADER
from jaxpop.engine.resident import ResidentKernels, Stages, in_order, put_back
from jaxpop.systems.flat import FlatSystem

_WARP = 32
#: Newton's method holds a Jacobian. At this size it takes half of a thread's 255 registers.
MOST_ENTRIES = 8
#: XLA takes many minutes to compile the interpreter's program of a large kernel for a CPU.
_MOST_INTERPRETED = 4
_MOST_CELLS = MOST_ENTRIES**2
_REMEDY = "leave the kernel out to use the usual one"


class PallasKernels(ResidentKernels):
    """On a CPU the kernel runs in Pallas's interpreter, which is a check and not fast."""

    def __init__(self, system: FlatSystem, backend: Backend) -> None:
        super().__init__(system, backend)
        counts = {
            "state entries": (system.size, MOST_ENTRIES),
            "state entries on a CPU": (system.size * backend.is_cpu, _MOST_INTERPRETED),
            "parameters": (system.parameter_count, _MOST_CELLS - 1),
            "variables and observables": (len(system.quantities), _MOST_CELLS),
        }
        for what, (count, most) in counts.items():
            if count > most:
                raise ValueError(
                    f"the Pallas kernel takes at most {most} {what}, and {system.model.name} "
                    f"has {count}; {_REMEDY}"
                )
        self._check_lowers()

    def _through(
        self, stages: Stages, header: jax.Array, table: jax.Array, due: jax.Array
    ) -> jax.Array:
        def one_orbit(task: Task, orbit: Orbit) -> Orbit:
            for stage in stages:
                orbit = _if_due(stage, task, orbit)
            return orbit

        # Orbits that need the same stage share blocks, and blocks of spare rows end at once.
        order, count = in_order(due, self.format.unpack(table).stage)
        used = jnp.arange(len(table)) < count
        columns = jnp.where(used, table[order].T, int(Stage.DONE))
        columns = _by_blocks(self._tile(one_orbit), header, columns, self.backend.is_cpu)
        return put_back(table, order, used, columns.T)

    def _tile(self, one_orbit: Callable[[Task, Orbit], Orbit]) -> Tile:
        return Tile(self.program(one_orbit), most_cells=_MOST_CELLS)

    def _check_lowers(self) -> None:
        """Triton lacks some of JAX. Even in the interpreter, say so before any work."""
        system, width = self.system, self.format.width

        def year(_: Task, orbit: Orbit) -> Orbit:
            found = jax.jvp(lambda x: system.lift(x, orbit.theta), (orbit.x,), (orbit.tangent,))
            found = found, system.survey(orbit.x, orbit.theta)
            return orbit.update(miss=sum(map(jnp.sum, jax.tree.leaves(found))))

        call = jax.jit(lambda head, rest: _by_blocks(self._tile(year), head, rest, False))
        dtype = self.backend.precision
        try:
            with self.backend.arithmetic(), some_gpu():
                traced = call.trace(np.zeros(HEADER, dtype), np.zeros((width, BLOCK), dtype))
                traced.lower(lowering_platforms=("cuda",))
        except Exception as error:  # Pallas has no one type for what it cannot do.
            reason = str(error).strip().partition("\n")[0].partition(". ")[0][:200]
            raise ValueError(
                f"the Pallas kernel cannot run {system.model.name} ({reason}); it takes "
                f"elementwise arithmetic on arrays of up to {_MOST_CELLS} numbers, so {_REMEDY}"
            ) from error


def some_gpu() -> AbstractContextManager[object]:
    """A context in which the kernel can be lowered for CUDA on any machine.

    JAX 0.12 asks which card it is for, so an A100 stands in.
    """
    card = {"device_kind": "NVIDIA A100", "num_cores": None, "platform": "gpu"}
    fields = {field.name for field in dataclasses.fields(jax.sharding.AbstractDevice)}
    if "platform" not in fields:
        return nullcontext()
    device = jax.sharding.AbstractDevice(**card)  # type: ignore[arg-type]
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=device))


def _if_due(stage: Stage, task: Task, orbit: Orbit) -> Orbit:
    """A loop of one turn at most: unlike a branch, a whole block can skip it.

    An orbit that the stage sends to itself is in its next round, and must wait for that call.
    """
    return lax.while_loop(
        lambda carry: carry[0] == stage,
        lambda carry: (jnp.full_like(carry[0], Stage.DONE), STAGES[stage](task, carry[1])),
        (orbit.stage, orbit),
    )[1]


def _by_blocks(tile: Tile, header: jax.Array, columns: jax.Array, interpret: bool) -> jax.Array:
    """The tile's program on each column."""
    width, count = columns.shape

    def jaxpop_round(header: Any, before: Any, after: Any) -> None:
        lanes = pl.ds(pl.program_id(0) * BLOCK, BLOCK)
        results = tile([header[k] for k in range(HEADER)], [before[k, lanes] for k in range(width)])
        for k, entry in enumerate(results):
            after[k, lanes] = entry

    return pl.pallas_call(
        jaxpop_round,
        jax.ShapeDtypeStruct(columns.shape, columns.dtype),
        grid=(count // BLOCK,),
        input_output_aliases={1: 0},
        compiler_params=triton.CompilerParams(num_warps=BLOCK // _WARP, num_stages=1),
        interpret=interpret,
    )(header, columns)
