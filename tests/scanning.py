"""A small scan in many chunks, and other processes to run it in."""

import functools
import multiprocessing
import os
import signal
import time
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import jaxpop as jp
from jaxpop.scans import scan as scan_module

AXES = {"r": np.linspace(2.8, 4.05, 30), "x": np.linspace(0.1, 0.9, 11)}
CRITERIA = {"max_steps": 4096}
#: Seconds after which something is taken to hang. No test waits this long when it passes.
PATIENCE = 600

# Children of one server that has done the imports start in a fraction of the time.
# Windows has no such server.
START_METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
PROCESSES = multiprocessing.get_context(START_METHOD)
if START_METHOD == "forkserver":
    PROCESSES.set_forkserver_preload(["jaxpop.scans.scan", "jaxpop.models", "pytest"])
#: The exit code of a process that was killed. On Windows it is the signal's number.
KILLED = -signal.SIGKILL if os.name == "posix" else signal.SIGTERM


def small_chunks():
    """`AXES` then has 4 × 2 chunks of 8 × 6 points, of which the last are not full."""
    return mock.patch.object(scan_module, "chunk_points", lambda system: 48)


def scan(store=None, model=None, axes=AXES, **options):
    options = {"criteria": CRITERIA, "device": "cpu"} | options
    with small_chunks():
        return jp.scan(model or jp.models.logistic(), axes, store=store, **options)


@functools.cache
def whole():
    """The result of one process, uninterrupted and in memory."""
    return scan()


def assert_whole(ds):
    xr.testing.assert_equal(ds, whole())
    assert "pending_points" not in ds.attrs


def assert_right_or_pending(ds):
    done = ds.kind.values != jp.Kind.PENDING
    assert ds.attrs.get("pending_points", 0) == np.count_nonzero(~done)
    for name, array in whole().items():
        blank = np.nan if array.dtype.kind == "f" else 0
        np.testing.assert_array_equal(ds[name], np.where(done, array, blank), name)


def counted_progress(monkeypatch):
    """A list of the steps of each progress bar from now on."""
    counts = []
    monkeypatch.setattr("jaxpop.scans.running.progress_bar", lambda *_: nullcontext(counts.append))
    return counts


def files(folder):
    """Each file's content and identity, which even a rewrite with the same bytes changes."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): (path.read_bytes(), path.stat().st_ino)
        for path in paths
    }


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def started(function, *arguments, **keywords):
    process = PROCESSES.Process(target=function, args=arguments, kwargs=keywords, daemon=True)
    process.start()
    return process


def die():
    """End this process as a kill does, with no chance to tidy up."""
    os.kill(os.getpid(), abs(KILLED))


def status(process):
    process.join(PATIENCE)
    return process.exitcode
