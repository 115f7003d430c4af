"""The thresholds of a sample of draws, as plain data and as a few lines of text."""

import json
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from jaxpop.cli import summary
from jaxpop.scans.drawn import drawn_names

if TYPE_CHECKING:
    import xarray as xr


def as_json(ds: "xr.Dataset") -> dict[str, object]:
    """Return the drawn values and what was found, each as a list in the order of the draws."""

    def lists(prefix: str) -> dict[str, object]:
        titles = [title for title in map(str, ds.data_vars) if title.startswith(prefix)]
        return {t.removeprefix(prefix): summary.json_numbers(ds[t].values) for t in titles}

    return {
        "name": _varied(ds),
        "draws": {name: ds[name].values.tolist() for name in drawn_names(ds)},
        "value": summary.json_numbers(ds["value"].values),
        "kind": _meanings(ds["kind"]),
        "outcome": _meanings(ds["outcome"]),
        "sensitivity": lists("sensitivity_"),
        "elasticity": lists("elasticity_"),
    }


def as_text(ds: "xr.Dataset") -> str:
    """Describe the spread of the thresholds, and count the draws that have none."""
    values = ds["value"].values
    is_found = np.isfinite(values)

    def counted(name: str, chosen: np.ndarray) -> str:
        counts = Counter(_meanings(ds[name][chosen])).most_common()
        return ", ".join(f"{word.replace('_', ' ')} ({count:,})" for word, count in counts)

    rows = {"model": ds.attrs["model"], "draws": f"{len(values):,} of {', '.join(drawn_names(ds))}"}
    rows |= {"found": counted("kind", is_found), "not found": counted("outcome", ~is_found)}
    if is_found.any():
        low, middle, high = np.quantile(values[is_found], [0.05, 0.5, 0.95])
        rows["median found"] = f"{_varied(ds)} = {middle:.6g}"
        rows["middle 90%"] = f"{low:.6g} to {high:.6g}"
    return summary.table(rows)


def _varied(ds: "xr.Dataset") -> str:
    return str(json.loads(ds.attrs["threshold"])["name"])


def _meanings(flags: "xr.DataArray") -> list[str]:
    words = dict(zip(flags.attrs["flag_values"], flags.attrs["flag_meanings"].split()))
    return [words[flag] for flag in flags.values.tolist()]
