"""The tongues of case B near their tips, where some are too narrow for the diagram's grid."""

import numpy as np
import xarray as xr
from common import Experiment, Finding

import jaxpop as jp
from daphnia_parts import CAPACITY, MODEL, NATURAL_PERIOD

AMPLITUDE = 0.25
SAMPLES = 9
NO_AMPLITUDE = (
    "The paper gives a rough value, and no amplitude. The ratio depends on it: without forcing it "
    "would be 1/θ."
)
#: For each tongue of period 1: the paper's pulse interval over T_f, its tolerance, and ours if it
#: differs. The first is said to be exact, and the others get a tenth.
PULSE_INTERVALS = {
    1.0: ("1.00", 0, None),
    2.0: ("0.7", 0.07, Finding(NO_AMPLITUDE, "0.62")),
    3.0: ("0.45", 0.045, Finding(NO_AMPLITUDE, "0.39")),
}


def tips(experiment: Experiment) -> None:
    """Case B's tongues under weak forcing."""
    for period, thetas in ((1, PULSE_INTERVALS), (2, (0.5, 1.5, 2.5))):
        for theta in thetas:
            locked, step = locked_near(theta, period)
            found = locked.T_f.values / NATURAL_PERIOD["B"]
            where = f", around {np.median(found):.3f}" if found.size else ""
            experiment.statement(
                f"A tongue of period {period} near θ = {theta:g}, at a_f = {AMPLITUDE}",
                "yes",
                f"at {found.size} of {SAMPLES} values of θ, {step:g} apart{where}",
                found.size,
            )
            if period == 1:
                interval = (locked.pulse_interval_births / locked.T_f).median()
                what = "Its median pulse interval over T_f"
                paper, within, finding = PULSE_INTERVALS[theta]
                experiment.number(what, paper, interval, within=within, finding=finding)


def locked_near(
    theta: float, period: int, model: jp.Model = MODEL, a_f: float = AMPLITUDE
) -> tuple[xr.Dataset, float]:
    """The samples of this period, and their spacing. The rotation number says where to zoom in."""
    params = {"K": CAPACITY["B"], "a_f": a_f}
    rotation = 1 / period % 1
    for step in (0.02, 0.004, 0.0008):
        T_f = (theta + step * (np.arange(SAMPLES) - SAMPLES // 2)) * NATURAL_PERIOD["B"]
        ds = jp.scan(model, {"T_f": T_f}, params=params)
        if (ds.period == period).any():
            break
        theta = float(abs(ds.rotation - rotation).idxmin()) / NATURAL_PERIOD["B"]
    return ds.isel(T_f=ds.period == period), step
