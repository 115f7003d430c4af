"""What is too large for this machine, judged before any of it is allocated."""

import math
import os
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxpop.model.base import Model

#: Weeks of a core for the cheapest map, and 65 TB before compression.
MOST_POINTS = 10**12
#: An axis is held in memory even when the result is not, and is copied once.
_AXIS_BYTES = 16
#: Of `kind`, `period`, `rotation`, `lyapunov`, `bands` and `steps`.
_LABEL_BYTES = 33
STREAM = "stream it to disk with store='result.zarr' (-o result.zarr), or use fewer points"


def check_grid(axes: Mapping[str, object]) -> None:
    """Refuse too large a grid by its axes' lengths, since a `range` has no values yet."""
    sizes = {name: _length(values) for name, values in axes.items()}
    if (points := math.prod(sizes.values())) > MOST_POINTS:
        shape = " × ".join(f"{size:,}" for size in sizes.values())
        raise ValueError(
            f"a grid of {shape} points is past the limit of {MOST_POINTS:,}; use fewer points"
        )
    what = f"holding the axes of {points:,} points"
    longest = max(sizes, key=sizes.__getitem__, default="")
    check_fits(_AXIS_BYTES * sum(sizes.values()), what, f"shorten {longest}")


def check_held(axes: Mapping[str, object], model: "Model") -> None:
    """Refuse a result too large to hold in memory, by the variables that every result has."""
    points = math.prod(map(_length, axes.values()))
    # What is no model has a message of its own too.
    numbers = sum(np.size(start) + 3 for start in getattr(model, "state", {}).values())
    check_fits(points * (_LABEL_BYTES + 8 * numbers), f"the result for {points:,} points", STREAM)


def _length(values: object) -> int:
    """Return an axis's length, or 1 for what is no axis, which has a message of its own."""
    if isinstance(values, range):  # Its `len` overflows.
        return max(0, -((values.start - values.stop) // values.step))
    is_number = getattr(values, "ndim", None) == 0
    return len(values) if isinstance(values, Sized) and not is_number else 1


def check_fits(nbytes: float, what: str, remedy: str) -> None:
    """Refuse what would leave no memory to work with it."""
    memory = _memory()
    if nbytes > memory / 2:
        raise ValueError(
            f"{what} needs {nbytes / 2**30:,.1f} GiB, too much for this machine's "
            f"{memory / 2**30:,.1f} GiB of memory; {remedy}"
        )


def _memory() -> float:
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 16 * 2**30  # Windows does not say, so take a laptop's.
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory
