"""What a worker of the cluster does."""

import threading
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpop.placement import on_host
from jaxpop.scans.cluster.serialised import SerialisedJob
from jaxpop.scans.engine import Engine
from jaxpop.scans.engines import engine_for
from jaxpop.scans.grid import Regions
from jaxpop.scans.job import Job
from jaxpop.scans.store.results import Stored

Value = TypeVar("Value")

_MOST_JOBS = 4
_unpacked: OrderedDict[str, tuple[Job, Engine]] = OrderedDict()
_unpacked_lock = threading.Lock()


def same(value: Value) -> Value:
    return value


def describe(packed: SerialisedJob) -> tuple[str, int, str, str | None]:
    backend = _open(packed)[1].backend
    return backend.describe(), backend.least_batch, backend.kernel, backend.notice


class Computed(NamedTuple):
    piece: Regions
    #: Its values, unless the worker wrote them.
    chunks: list[Mapping[str, np.ndarray]]
    #: Of the devices that this worker has given up.
    notices: list[str]
    #: Of forcing that does not repeat at one of this worker's points.
    forcing: str | None


@on_host()
def compute(packed: SerialisedJob, piece: Regions, writer: Stored | None) -> Computed:
    job, engine = _open(packed)
    with closing(job.compute(engine, piece, lambda count: None)) as chunks:
        if writer is None:
            return Computed(piece, list(chunks), engine.faults.notices, job.study.forcing.notice)
        for region, values in zip(piece, chunks, strict=True):
            writer.write(region, values)
    return Computed(piece, [], engine.faults.notices, job.study.forcing.notice)


@on_host()
def _open(packed: SerialisedJob) -> tuple[Job, Engine]:
    """Unpack and trace a job once, however many tasks and threads the worker has."""
    with _unpacked_lock:
        if packed.label not in _unpacked:
            job = packed.open()
            engine = engine_for(job.study, packed.choices)
            _unpacked[packed.label] = job, engine
            if len(_unpacked) > _MOST_JOBS:
                _unpacked.popitem(last=False)
        return _unpacked[packed.label]
