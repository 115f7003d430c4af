"""Timing, and the record of where it was done."""

import platform
import time
import tracemalloc
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from jaxpop.runtime.backend import usable_cores


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least time that the work takes. Warm it up first."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    flags = facts.get("flags", "").split()
    vectors = next((name for name in ("avx512f", "avx2") if name in flags), "unknown vectors")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    processor = facts.get("model name", platform.processor())
    return f"{processor}, {usable_cores()} cores, {vectors}; {versions}"


def peak_megabytes(work: Callable[[], object]) -> float:
    """The engine's tables and the kernels' working memory are all NumPy's, and so are traced."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
