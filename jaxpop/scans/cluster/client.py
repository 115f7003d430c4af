"""A job's chunks as tasks on a Dask cluster."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from jaxpop.runtime.choices import Choices
from jaxpop.scans.cluster import worker
from jaxpop.scans.cluster.serialised import SerialisedJob
from jaxpop.scans.grid import Regions
from jaxpop.scans.job import Job
from jaxpop.scans.memory import InMemory
from jaxpop.scans.store.results import Stored

if TYPE_CHECKING:
    from distributed import Client, Future

#: Tasks that wait at the scheduler, beyond two a thread. An adaptive cluster grows by them.
_BACKLOG = 1024


class Cluster:
    """Making one waits for a worker, and has it unpack the job, so that faults show at once."""

    def __init__(self, client: "Client", job: Job, choices: Choices) -> None:
        _check_client(client)
        self._client, self._running = client, set["Future"]()
        self._forcing = job.study.forcing
        # As a task's result, the job is sent once, and survives the loss of any worker.
        self._job = self._submit(worker.same, SerialisedJob(job, choices))
        try:
            described = _result(self._submit(worker.describe, self._job))
            first, self.least_batch, self.kernel, self.notice = described
            workers = len(client.nthreads())
        except BaseException:
            self.close()
            raise
        self.device = f"Dask, {workers} worker{'s' * (workers != 1)}: {first}"

    def fill(
        self,
        target: InMemory | Stored,
        due: Regions,
        advance: Callable[[int], None],
        warn_once: Callable[[Iterable[str]], None],
    ) -> None:
        from distributed import as_completed

        shared = isinstance(target, Stored) and target.location.is_shared
        writer = self._submit(worker.same, target) if shared else None
        # Values that come back through this process wait in the workers' memory.
        room = 2 * sum(self._client.nthreads().values()) + (_BACKLOG if shared else 2)
        # A GPU needs several chunks at once.
        size = max(1, self.least_batch // math.prod(due.chunk))
        pieces = (due[k : k + size] for k in range(0, len(due), size))
        tasks = (self._submit(worker.compute, self._job, piece, writer) for piece in pieces)
        finished = as_completed(list(itertools.islice(tasks, room)), loop=self._client.loop)
        for future in finished:
            piece, chunks, notices, forcing = _result(future)
            warn_once(notices)
            self._forcing.warn(forcing)
            self._running.remove(future)
            for region, values in zip(piece, chunks):
                target.write(region, values)
            advance(piece.points)
            finished.update(list(itertools.islice(tasks, 1)))

    def close(self) -> None:
        """Withdraw the tasks that have not begun."""
        while self._running:
            self._running.pop().release()

    def _submit(self, function: Callable[..., object], *arguments: object) -> "Future":
        key = f"jaxpop_{function.__name__}-{uuid.uuid4().hex}"
        future = self._client.submit(function, *arguments, key=key)
        self._running.add(future)
        return future


def _check_client(client: object) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "an executor needs Dask; install jaxpop with its extra [cluster]"
        ) from None
    if not isinstance(client, Client):
        raise TypeError(
            f"executor must be a dask.distributed.Client, not a {type(client).__name__}; "
            "pass Client(address) or Client(cluster)"
        )
    if client.asynchronous or client.status != "running":
        raise ValueError("the Dask client is closed or asynchronous; connect a new, plain Client")


def _result(future: "Future") -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except (CancelledError, KilledWorker) as error:
        killed = isinstance(error, KilledWorker)
        cause = "workers keep dying, perhaps for lack of memory" if killed else "it went away"
        raise ConnectionError(
            f"the Dask cluster did not finish: {cause}. With a store, finished chunks are kept; "
            "run the same scan again to go on"
        ) from error
