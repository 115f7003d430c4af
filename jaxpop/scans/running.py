"""Running a job: here or on a cluster, into memory or a store."""

import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, Unpack

import xarray as xr

from jaxpop.analyses.criteria import criteria_in, recorded
from jaxpop.dynamics.environment import drivers_of
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.numbers import whole_number
from jaxpop.placement import on_host
from jaxpop.runtime.choices import ALLOWED, Choices
from jaxpop.scans.cluster.client import Cluster
from jaxpop.scans.engines import engine_for
from jaxpop.scans.grid import Regions
from jaxpop.scans.job import Job
from jaxpop.scans.memory import InMemory
from jaxpop.scans.progress import progress_bar
from jaxpop.scans.store.location import Location, StoreLike
from jaxpop.scans.store.results import Stored

if TYPE_CHECKING:
    from distributed import Client


class RunOptions(TypedDict, total=False):
    """How and where a job runs; `scan` describes these."""

    store: StoreLike | None
    overwrite: bool
    progress: bool | None
    executor: "Client | None"
    shard: tuple[int, int] | str | None
    device: str
    precision: str
    kernel: str


class Run(NamedTuple):
    """What one call did. It is in the result's `encoding["run"]`, and is not saved.

    Users' pickles of a result hold its module and name, so those stay.
    """

    device: str
    #: Points computed by this call, and points of its share that the store already had.
    computed: int
    kept: int


def run(job: Job, **options: Unpack[RunOptions]) -> xr.Dataset:
    """Compute the chunks that are missing, and write each as soon as it is whole."""
    for name in options:
        if name not in RunOptions.__annotations__:
            raise TypeError(unknown_name("option", name, RunOptions.__annotations__, "a run"))
    store, executor = options.get("store"), options.get("executor")
    location = None if store is None else Location(store)
    regions, shard = Regions(tuple(job.blueprint.sizes.values()), job.chunk), _shard(options)
    given: Mapping[str, Any] = options
    choices = Choices(**{name: given[name] for name in ALLOWED if given.get(name) is not None})
    criteria = recorded(
        criteria_in(choices.precision, job.study.criteria), bool(drivers_of(job.study.system.model))
    )
    overwrite = options.get("overwrite", False)
    faults: set[str] = set()

    def warn_once(notices: Iterable[str]) -> None:
        for notice in sorted(set(notices) - faults):
            faults.add(notice)
            warnings.warn(notice, stacklevel=5)

    # Threads that run kernels choose their own devices.
    with _advice_on_interrupt(location, overwrite), on_host():
        runner = _InProcess(job, choices) if executor is None else Cluster(executor, job, choices)
        with closing(runner):
            system = job.study.system
            notices = (runner.notice, system.notice, system.model._advice())
            if notice := ". ".join(filter(None, notices)):
                warnings.warn(notice, stacklevel=3)
            record = vars(choices) | {"device": runner.device, "kernel": runner.kernel}
            record["criteria"] = json.dumps(criteria)
            plan = job.blueprint._replace(attrs={**job.blueprint.attrs, **record})
            target: InMemory | Stored
            if location is None:
                share = Regions(regions.shape, job.chunk_in_memory(runner.least_batch))
                target = InMemory(plan, len(share))
            else:
                target = Stored(location, plan, job.chunk, overwrite, job.contradiction)
                share = target.regions[shard]
            due = target.missing(share)
            kept = share.points - due.points
            with progress_bar(share.points, options.get("progress"), kept) as advance:
                runner.fill(target, due, advance, warn_once)
    result, device = target.dataset(share), runner.device
    if faults:
        result.attrs["device"] = device = f"{device}, then the CPU"
    result.encoding["run"] = Run(device, due.points, kept)
    return result


class _InProcess:
    """Runs a job in this process."""

    def __init__(self, job: Job, choices: Choices) -> None:
        self._job, self._engine = job, engine_for(job.study, choices)
        backend = self._engine.backend
        self.device, self.kernel, self.notice = backend.describe(), backend.kernel, backend.notice
        self.least_batch = backend.least_batch

    def fill(
        self,
        target: InMemory | Stored,
        due: Regions,
        advance: Callable[[int], None],
        warn_once: Callable[[Iterable[str]], None],
    ) -> None:
        """Compute and write the chunks. `warn_once` hears of each device that is given up."""
        if due:
            with closing(self._job.compute(self._engine, due, advance)) as chunks:
                for region, values in zip(due, chunks, strict=True):
                    warn_once(self._engine.faults.notices)
                    target.write(region, values)

    def close(self) -> None:
        """Nothing outlives `fill`."""


def _shard(options: RunOptions) -> slice:
    """Return a shard's chunks: every N-th, so that the costly parts of a map are spread evenly."""
    shard: tuple[int, ...] | str | None = options.get("shard")
    if shard is None:
        return slice(None)
    if isinstance(shard, str) and (parts := re.fullmatch(r"(\d+)/(\d+)", shard)):
        shard = tuple(map(int, parts.groups()))
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise ValueError(f"a shard is I/N or (I, N) with I from 0, such as 0/4; not {shard!r}")
    index = whole_number("the number of a shard", shard[0], least=0)
    count = whole_number("the count of shards", shard[1])
    if index >= count:
        raise ValueError(f"there is no shard {index}/{count}: I runs from 0 to {count - 1}")
    if options.get("store") is None:
        raise ValueError("shards meet in a store; give them all the same store=... (-o STORE)")
    if options.get("overwrite"):
        raise ValueError(
            "with overwrite each shard would erase the others' work; "
            "leave it out, and remove the old store first or choose another path"
        )
    return slice(index, None, count)


@contextmanager
def _advice_on_interrupt(location: Location | None, overwrite: bool) -> Iterator[None]:
    """Add to a KeyboardInterrupt a note on how to resume."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        again = "run the same command again" + " without overwrite" * overwrite
        interrupt.add_note(
            "Nothing was saved. A run with a store (store=..., -o STORE) can be resumed."
            if location is None
            else f"Finished chunks are kept in {location}; to resume, {again}."
        )
        raise
