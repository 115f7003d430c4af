"""The parts of the Daphnia script, and the two cases that they share."""

from typing import Any

import xarray as xr

import jaxpop as jp

MODEL = jp.models.daphnia(cells=300)
CAPACITY = {"A": 0.5, "B": 0.7}
#: The paper's own time scales of the unforced cases, in days.
NATURAL_PERIOD = {"A": 27.4, "B": 27.6}
BIRTHS = "births B (per litre and day)"


def final_state(point: xr.Dataset) -> dict[str, Any]:
    return {name: point[f"final_{name}"].values for name in MODEL.state}
