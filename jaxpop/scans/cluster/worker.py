"""What a worker of the cluster does."""

import threading
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import closing
from typing import TypeVar

import numpy as np

from jaxpop.engine.pool import Engine
from jaxpop.scans.cluster.serialised import SerialisedJob
from jaxpop.scans.grid import Regions
from jaxpop.scans.job import Job
from jaxpop.scans.store.results import Stored
from jaxpop.systems.devices import on_host

Value = TypeVar("Value")

_MOST_JOBS = 4
_unpacked: OrderedDict[str, tuple[Job, Engine]] = OrderedDict()
_unpacked_lock = threading.Lock()


def same(value: Value) -> Value:
    return value


def describe(packed: SerialisedJob) -> tuple[str, int, str, str | None]:
    backend = _open(packed)[1].backend
    return backend.describe(), backend.least_batch, backend.kernel, backend.notice


@on_host()
def compute(
    packed: SerialisedJob, piece: Regions, writer: Stored | None
) -> tuple[Regions, list[Mapping[str, np.ndarray]]]:
    """The piece, and its values unless there is a writer for them."""
    job, engine = _open(packed)
    with closing(job.compute(engine, piece, lambda count: None)) as chunks:
        if writer is None:
            return piece, list(chunks)
        for region, values in zip(piece, chunks, strict=True):
            writer.write(region, values)
    return piece, []


@on_host()
def _open(packed: SerialisedJob) -> tuple[Job, Engine]:
    """A worker unpacks and traces a job once, however many tasks and threads it has."""
    with _unpacked_lock:
        if packed.label not in _unpacked:
            job = packed.open()
            engine = Engine(job.study.system, job.study.criteria, packed.choices)
            _unpacked[packed.label] = job, engine
            if len(_unpacked) > _MOST_JOBS:
                _unpacked.popitem(last=False)
        return _unpacked[packed.label]
