"""The example of an analysis, on every kind of kernel."""

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.analyses.time_below import Levels, TimeBelow
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.choices import Choices
from jaxpop.scans.engine import Engine


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["llvm", "xla", "opencl"])
def test_the_logistic_map(kernel, request):
    if kernel == "opencl":
        request.getfixturevalue("opencl")
    engine = Engine(FlatSystem(jp.models.logistic()), jp.Criteria(), Choices(kernel=kernel))
    # A steady state at 0.6, a 2-cycle of 0.51 and 0.80, chaos, and an escape.
    r = np.tile([2.5, 3.2, 3.9999999, 4.5], 64)[:, None]
    orbits = Levels(np.full_like(r, 0.3), r, np.full_like(r, 0.75))
    shares = engine.run(TimeBelow(engine.system, engine.criteria.escape), 20_000, orbits)
    # At r = 4 the share below x is (2/π) arcsin √x.
    np.testing.assert_allclose(shares[:, 0], np.tile([1, 1 / 2, 2 / 3, np.nan], 64), atol=0.01)
    assert engine.backend.kernel == kernel and not engine.faults.notices
