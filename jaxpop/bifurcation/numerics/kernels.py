"""A JAX function of a few vectors, compiled once and run on any number of NumPy rows."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.compiler import native
from jaxpop.compiler.lowering import Unsupported
from jaxpop.placement import on_device, on_host
from jaxpop.runtime.backend import usable_cores
from jaxpop.runtime.cache import cached
from jaxpop.runtime.threads import Threads, check_stop, interruptible, stoppable

#: Numbers in the table of one call: 32 MB.
_MOST_NUMBERS = 2**22
#: Fewer operations than this are done before a thread has started.
_WORTH_THREADS = 1e8
#: Operations in one call: a fraction of a second, so that Ctrl-C is heard.
_WORK = 2e9
_GPU_TILE = 4096
#: Kernels share a traced model, whose rules for derivatives JAX works out lazily and unguarded.
_tracing = threading.Lock()


class Target(NamedTuple):
    """How a model's kernels are to run."""

    is_gpu: bool
    #: Vector registers' worth of rows that run together; 0 if the lanes are one row's entries.
    vectors: int
    #: Whether the model calls back into Python, which keeps float64 only on the caller's thread.
    calls_python: bool
    #: Whether the model has a loop of its own, which need not end.
    has_open_loop: bool = False


class Kernel:
    """`function(*inputs)` gives a tuple. `key` names it on disk, or is None if nothing does."""

    def __init__(
        self,
        function: Callable[..., Sequence[jax.Array]],
        inputs: Sequence[int],
        outputs: Sequence[int],
        key: object,
        target: Target,
    ) -> None:
        self._function, self._key, self._target = function, key, target
        self._widths, self._inputs = (*inputs, *outputs), len(inputs)
        ends = (0, *itertools.accumulate(self._widths))
        self._places, self._width = [slice(*pair) for pair in itertools.pairwise(ends)], ends[-1]
        self._run: Callable[[np.ndarray, np.ndarray], None] | None = None
        self._lock = threading.Lock()

    def __call__(self, *inputs: np.ndarray, cost: float = 0) -> list[np.ndarray]:
        """The inputs' leading axes broadcast. `cost` is about the operations for one row."""
        shape = np.broadcast_shapes(*(each.shape[:-1] for each in inputs))
        count = math.prod(shape)
        if count > 1 and count * self._width > _MOST_NUMBERS:
            axis = int(np.argmax(shape))
            whole = (np.broadcast_to(each, (*shape, each.shape[-1])) for each in inputs)
            halves = zip(*(np.array_split(each, 2, axis) for each in whole))
            parts = [list(map(np.array, self(*half, cost=cost))) for half in halves]
            return [np.concatenate(pair, axis) for pair in zip(*parts)]
        table = np.zeros((*shape, self._width))
        for place, each in zip(self._places, inputs):
            table[..., place] = each
        if count:
            self._fill(table.reshape(count, -1), cost)
        return [table[..., place] for place in self._places[self._inputs :]]

    def prepare(self) -> None:
        """Compile on another thread. LLVM works without the GIL, so tracing goes on meanwhile."""

        def quietly() -> None:
            with contextlib.suppress(Exception):  # A fault is raised again when it is needed.
                self._compiled()

        if self._run is None and not self._lock.locked():
            threading.Thread(target=quietly).start()

    def _fill(self, table: np.ndarray, cost: float) -> None:
        run, rows, work = self._compiled(), np.arange(len(table)), cost * len(table)
        lanes = max(1, self._target.vectors * native.host().doubles)
        is_alone = self._target.is_gpu or self._target.calls_python
        if work < _WORTH_THREADS or len(rows) <= lanes or is_alone:
            return interruptible(run, self._target.has_open_loop or work > _WORK)(table, rows)
        pieces = max(2 * usable_cores(), work / _WORK)
        size = lanes * math.ceil(len(rows) / lanes / pieces)
        with Threads(usable_cores()) as threads:
            list(threads.map(lambda k: run(table, rows[k : k + size]), range(0, len(rows), size)))
        return None

    def _compiled(self) -> Callable[[np.ndarray, np.ndarray], None]:
        with self._lock:
            if self._run is None:
                self._run = self._by_xla() if self._target.is_gpu else self._for_the_cpu()
        return self._run

    def _whole(self, *fields: jax.Array) -> tuple[jax.Array, ...]:
        return *fields[: self._inputs], *self._function(*fields[: self._inputs])

    def _for_the_cpu(self) -> Callable[[np.ndarray, np.ndarray], None]:
        vectors, processor = self._target.vectors, native.host()

        def compile_it() -> native.Code:
            with _tracing, jax.enable_x64(True), on_host():
                forms = map(np.zeros, (1, *self._widths))
                program = jax.make_jaxpr(lambda _, *fields: self._whole(*fields))(*forms)
                module = native.rowwise(program, (vectors or 2) * processor.doubles, not vectors)
            return native.compiled(module, processor)

        try:
            kernel = stoppable(native.Kernel(cached(self._key, compile_it)))
        except Unsupported:
            return self._by_xla()
        return lambda table, rows: kernel(table, rows, ())

    def _by_xla(self) -> Callable[[np.ndarray, np.ndarray], None]:
        is_gpu = self._target.is_gpu
        tile = _GPU_TILE if is_gpu else 1 if self._target.calls_python else 4

        def one_row(row: jax.Array) -> jax.Array:
            return jax.numpy.concatenate(self._whole(*(row[place] for place in self._places)))

        with jax.enable_x64(True), on_device("gpu") if is_gpu else on_host():
            with _tracing:
                lowered = jax.jit(jax.vmap(one_row)).lower(np.zeros((tile, self._width)))
            compiled = interruptible(lowered.compile(), self._target.has_open_loop)

        def run(table: np.ndarray, rows: np.ndarray) -> None:
            with jax.enable_x64(True), on_device("gpu") if is_gpu else on_host():
                for first in range(0, len(rows), tile):
                    check_stop()
                    part = rows[first : first + tile]
                    table[part] = np.asarray(compiled(table[np.resize(part, tile)]))[: len(part)]

        return run
