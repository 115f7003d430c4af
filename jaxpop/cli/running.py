"""The options that say how and where a job runs, for every command that runs one."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jaxpop.cli import export, outputs
from jaxpop.runtime.choices import ALLOWED

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from jaxpop.scans.running import RunOptions

_SCHEDULER_TIMEOUT = 30  # seconds
_CHOICE_HELP = {
    "device": "by default this machine's GPUs, or else the CPU",
    "precision": "float32 is faster on most GPUs, and wrong more often",
    "kernel": "by default llvm on a CPU, cuda on NVIDIA's cards and opencl on others",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    add = group.add_argument
    add("-o", "--output", metavar="PATH", help="write .nc or .csv, or write or resume a .zarr")
    add("--overwrite", action="store_true", help="replace an earlier jaxpop result")
    add("--shard", metavar="I/N", help="compute only share I of N, with I from 0")
    add("--scheduler", metavar="ADDRESS", help="run on Dask: tcp://host:port or a scheduler file")
    for name in _CHOICE_HELP:
        add_choice(group, name)
    add("-q", "--quiet", action="store_true", help="show no progress bar")


def add_choice(parser: "argparse._ActionsContainer", name: str) -> None:
    allowed = ALLOWED[name]
    parser.add_argument(f"--{name}", choices=allowed, default=allowed[0], help=_CHOICE_HELP[name])


def store(args: argparse.Namespace) -> Path | str | None:
    """Check and return where -o points. This is quick, so call it before the model is loaded."""
    if is_export(args):
        return export.file_path(args.output, args.overwrite, args.shard)
    if args.output is None or "://" in args.output:
        return args.output
    return outputs.store_path(args.output)


@contextmanager
def options(args: argparse.Namespace) -> Iterator["RunOptions"]:
    """Yield the run options of `scan` and its like. Any cluster stays connected meanwhile."""
    chosen: RunOptions = {
        "store": None if is_export(args) else store(args),
        "overwrite": args.overwrite,
        "progress": not args.quiet,
        "shard": args.shard,
        "device": args.device,
        "precision": args.precision,
        "kernel": args.kernel,
    }
    with ExitStack() as stack, plain_warnings():
        if args.scheduler is not None:
            chosen["executor"] = stack.enter_context(_connect(args.scheduler))
        yield chosen


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning as one line, without the place in the source."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        yield


def save(args: argparse.Namespace, ds: "xr.Dataset") -> None:
    """Write the .nc or .csv file that -o names. A store is written as the job runs."""
    if is_export(args):
        export.write(ds, export.file_path(args.output, args.overwrite))


def report(ds: "xr.Dataset", seconds: float) -> str:
    """Return one line on how many points were computed, how fast and where."""
    device, computed, kept = ds.encoding["run"]
    line = f"{computed:,} points in {seconds:.1f} s on {device}"
    return f"{line}; {kept:,} were already in the store" if kept else line


def is_export(args: argparse.Namespace) -> bool:
    """Return whether -o names a single file, which is written after the run."""
    return args.output is not None and export.is_file_name(args.output)


def _show_warning(message: Warning | str, *source: object, **more: object) -> None:
    print(f"jaxpop: {message}", file=sys.stderr)


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install jaxpop with its extra [cluster]"
        ) from None
    is_file = address.endswith(".json")
    if not (Path(address).is_file() if is_file else ":" in address):
        raise ValueError(
            f"--scheduler takes an address such as tcp://host:8786, or an existing scheduler "
            f"file that ends in .json; not {address!r}"
        )
    place = {"scheduler_file" if is_file else "address": address}
    try:
        client = Client(**place, timeout=_SCHEDULER_TIMEOUT, set_as_default=False)
    except OSError:
        raise ValueError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, "
            "or check the address"
        ) from None
    if not client.nthreads():
        print(f"jaxpop: waiting for a worker to join {address}", file=sys.stderr)
    return client
