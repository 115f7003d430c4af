"""A result in the making: chunks that can each be computed on their own."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from jaxpop.engine.pool import Engine
from jaxpop.scans.grid import Region, region_shape, regions
from jaxpop.scans.memory import Blueprint, InMemory
from jaxpop.scans.progress import progress_bar
from jaxpop.scans.store import OnDisk
from jaxpop.scans.study import Study

Chunks = Generator[Mapping[str, np.ndarray], None, None]


class RunOptions(TypedDict, total=False):
    """How and where a job runs; `scan` describes these."""

    store: str | os.PathLike[str] | None
    overwrite: bool
    progress: bool | None


class Job(ABC):
    study: Study
    blueprint: Blueprint
    #: The shape of a chunk, along the blueprint's `sizes`.
    chunk: tuple[int, ...]

    @abstractmethod
    def compute(
        self, engine: Engine, todo: Sequence[Region], advance: Callable[[Any], Any]
    ) -> Chunks:
        """Every variable of each region in turn. `advance` is told of points as they finish."""


def run(
    job: Job,
    *,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute the job's chunks, and write each as soon as it is whole."""
    engine = Engine(job.study.system, job.study.criteria)
    plan = job.blueprint
    plan = plan._replace(attrs={**plan.attrs, "device": engine.backend.describe()})
    target = InMemory(plan) if store is None else OnDisk(store, plan, job.chunk, overwrite)
    todo = list(regions(tuple(plan.sizes.values()), job.chunk))
    total = sum(math.prod(region_shape(region)) for region in todo)
    with (
        progress_bar(total, progress) as advance,
        closing(job.compute(engine, todo, advance)) as chunks,
    ):
        for region, values in zip(todo, chunks):
            target.write(region, values)
    return target.dataset()
