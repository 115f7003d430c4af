"""Recorded results, as far as they are the same on every processor and version of JAX."""

import numpy as np
import pytest
from snapshots import CASES, computed, recorded

from jaxpop import Kind

#: Rounding decides where an orbit stops, and when.
NOT_COMPARED = ("steps", "final_")
#: A Krylov estimate depends on the order of sums, and so on the width of the processor's vectors.
ESTIMATES = {"map_large_state": ("lyapunov",)}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_labels_and_figures_are_the_recorded_ones(name):
    old, new = recorded(name), computed(name)
    # A variable that is newer than the record has nothing to be compared with.
    assert {k: v.shape for k, v in new.items()}.items() >= {
        k: v.shape for k, v in old.items()
    }.items()
    is_scan = "lyapunov" in old and "bands" in old
    skipped = NOT_COMPARED + ESTIMATES.get(name, ())
    for key in (key for key in old if not key.startswith(skipped)):
        wanted, found = old[key], new[key]
        if wanted.dtype.kind != "f":
            np.testing.assert_array_equal(found, wanted, key)
            continue
        error = np.full(wanted.shape, 1e-3 if "float32" in name else 1e-6)
        if is_scan and wanted.shape[: old["kind"].ndim] == old["kind"].shape:
            # These figures are averages along one orbit.
            error[old["kind"] == Kind.QUASIPERIODIC] = 1e-3
            error[np.isin(old["kind"], (Kind.CHAOTIC, Kind.UNRESOLVED))] = 0.05
        is_close = np.isclose(found, wanted, rtol=error, atol=error, equal_nan=True)
        assert is_close.all(), f"{key}: {found[~is_close]} for {wanted[~is_close]}"
