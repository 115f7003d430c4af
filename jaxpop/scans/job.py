"""A result in the making: chunks that can each be computed on their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxpop.scans.engine import Engine
from jaxpop.scans.grid import Region
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.reproduction import contradiction
from jaxpop.scans.study import Study

Chunks = Generator[Mapping[str, np.ndarray], None, None]


class Job(ABC):
    """A job is pickled on its way to a cluster's workers."""

    study: Study
    blueprint: Blueprint
    #: The shape of a chunk, along the blueprint's `sizes`.
    chunk: tuple[int, ...]

    def chunk_in_memory(self, least_batch: int) -> tuple[int, ...]:
        """Return a chunk's shape if there is no store, and `least_batch` orbits run together."""
        return self.chunk

    def contradiction(self, stored: xr.Dataset) -> str | None:
        """Return in words a value of its stored result that the model does not give, if any."""
        return contradiction(self.study, stored, list(self.blueprint.sizes))

    @abstractmethod
    def compute(
        self, engine: Engine, due: Sequence[Region], advance: Callable[[int], object]
    ) -> Chunks:
        """Yield every variable of each region in turn, and tell `advance` of finished points."""
