"""The starts that `attractors` tries: given ones, or a sample of a box."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.inputs.names import as_dict
from jaxpop.inputs.numbers import finite_array, whole_number
from jaxpop.model.base import Model
from jaxpop.model.setting import check_places

_SAMPLES, _MOST_SAMPLES = 64, 2**20


def choose_starts(
    model: Model,
    starts: Mapping[str, ArrayLike],
    samples: int | None,
    seed: int | None,
    log: bool | str | Iterable[str],
) -> dict[str, np.ndarray]:
    """Return for each variable a table with a row for each start and a column for each entry."""
    starts = as_dict("starts", starts)
    if not starts:
        raise ValueError(
            f"give the starts to try, such as starts={{{next(iter(model.state))!r}: (0.1, 10)}}"
        )
    check_places(model, {}, starts)
    if entries := [name for name in starts if name not in model.state]:
        raise ValueError(f"starts are of whole variables, not {entries[0]}; give an array for each")
    shapes = {name: np.shape(model.state[name]) for name in starts}
    ranges = [name for name, v in starts.items() if isinstance(v, tuple) and len(v) == 2]
    if len(ranges) == len(starts):
        tables = _sampled(starts, shapes, samples, seed, log)
    elif ranges:
        raise ValueError(
            f"the start of {ranges[0]!r} is a range (low, high), but others are not; give a "
            "range for each variable, or a list or array of values for each"
        )
    elif samples is not None or (seed is not None and not model.drivers) or log is not False:
        raise ValueError(
            "samples, seed and log are for starts given as tuples (low, high); leave them out"
        )
    else:
        tables = _given(starts, shapes)
    for name in model.populations:
        if name in tables and (tables[name] < 0).any():
            raise ValueError(f"the population {name!r} starts below zero; start it at 0 or more")
    return tables


def _given(
    starts: Mapping[str, ArrayLike], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    tables = {}
    for name, given in starts.items():
        values = finite_array(f"the starts of {name!r}", given)
        if not values.ndim or values.shape[1:] not in ((), shapes[name] or (1,)):
            lengths = ", ".join(map(str, shapes[name]))
            wanted = f"(starts, {lengths})" if lengths else "(starts,)"
            raise ValueError(
                f"the starts of {name!r} have shape {values.shape}, not {wanted}; "
                "a start that all share goes in `initial`"
            )
        tables[name] = np.broadcast_to(
            values.reshape(len(values), -1), (len(values), math.prod(shapes[name]))
        )
    if len({len(table) for table in tables.values()}) > 1:
        listed = ", ".join(f"{name} has {len(table)}" for name, table in tables.items())
        raise ValueError(f"the starts must have one length, but {listed}")
    return tables


def _sampled(
    box: dict[str, Any],
    shapes: Mapping[str, tuple[int, ...]],
    samples: int | None,
    seed: int | None,
    log: bool | str | Iterable[str],
) -> dict[str, np.ndarray]:
    from scipy.stats import qmc  # It takes a second to import.

    sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    samples = whole_number("samples", _SAMPLES if samples is None else samples)
    seed = whole_number("seed", 0 if seed is None else seed, least=0)
    if samples > _MOST_SAMPLES:
        raise ValueError(f"samples must be at most {_MOST_SAMPLES:,}; for basins use jp.scan")
    logarithmic = (
        list(box) * log if isinstance(log, bool) else [log] if isinstance(log, str) else list(log)
    )
    if strange := [name for name in logarithmic if name not in box]:
        raise ValueError(f"log names {strange[0]!r}, which has no range in starts; remove it")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Counts other than powers of two fill the box well enough.
        cube = qmc.Sobol(sum(sizes.values()), seed=seed).random(samples)
    tables = {}
    for name, shares in zip(box, np.split(cube, np.cumsum(list(sizes.values())), axis=1)):
        low, high = (finite_array(f"the range of {name!r}", end) for end in box[name])
        if {low.shape, high.shape} - {(), shapes[name] or (1,)} or np.any(low > high):
            raise ValueError(
                f"the range of {name!r} must be (low, high), each one number or one for each "
                "entry, with low first"
            )
        low, high = low.ravel(), high.ravel()
        if name not in logarithmic:
            tables[name] = low + shares * (high - low)
        elif np.all(low > 0):
            tables[name] = low * (high / low) ** shares
        else:
            raise ValueError(f"the range of {name!r} is logarithmic, so it must start above 0")
    return tables
