"""Scans in single precision."""

import json

import numpy as np
import pytest
from test_labels import MAPS, labelled, misses

import jaxpop as jp


def test_float32_is_recorded_with_its_criteria_and_finds_the_cascade():
    r = [2.5, 3.2, 3.5, 3.56, 3.83, 3.9, 4.2]
    criteria = {"nudge": 2e-3}
    ds = jp.scan(jp.models.logistic(), {"r": r}, criteria=criteria, precision="float32")
    assert ds.period.values.tolist() == [1, 2, 4, 8, 3, 0, 0]
    assert ds.kind.values[-2:].tolist() == [jp.Kind.CHAOTIC, jp.Kind.INFEASIBLE]
    assert ds.attrs["precision"] == "float32" and ds.attrs["device"].endswith("float32")
    recorded = json.loads(ds.attrs["criteria"])
    assert recorded["nudge"] == 2e-3 and recorded["cycle_tolerance"] > np.finfo(np.float32).eps
    steady = float(ds.final_x[0])
    assert steady == float(np.float32(steady)) == pytest.approx(0.6, abs=1e-6)


@pytest.mark.parametrize("name", ["max_steps", "escape", "cycle_tolerance"])
def test_float32_refuses_criteria_beyond_it(name):
    criteria = {name: {"max_steps": 2**25, "escape": 1e40, "cycle_tolerance": 1e-9}[name]}
    with pytest.raises(ValueError, match=f"{name}.*use float64"):
        jp.classify(jp.models.logistic(), criteria=criteria, precision="float32")


@pytest.mark.slow
@pytest.mark.parametrize("name", MAPS)
def test_float32_on_the_labels(name):
    model, values, derived, rows = labelled(name)
    wrong, unresolved = misses(
        jp.classify(model, params=values | derived, precision="float32"), rows
    )
    assert wrong <= 0.006 and unresolved <= (0.05 if name == "circle" else 0.01)
