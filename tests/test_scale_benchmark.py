"""The verdict of `python -m benchmarks.scale`, on figures that are made up."""

import pytest

from benchmarks.scale import Figures, verdicts


@pytest.mark.parametrize(
    ("growth", "passes"), [(0.5, True), (1, True), (1.14, True), (1.16, False), (2, False)]
)
def test_only_a_growing_cost_for_each_point_fails(growth, passes):
    small = Figures(points=100, seconds=1.0, storing=0.0, disk=1, scanned=1, plotted=1)
    large = small._replace(points=1600, seconds=16 * growth)
    assert all(verdicts(small, large).values()) == passes
