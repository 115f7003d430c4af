import os
from pathlib import Path

import pytest
from hypothesis import settings

# Seeded and quick. No deadline, because the first example pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ["MPLBACKEND"] = "agg"
# Test processes share their compiled kernels, and leave the user's own cache alone.
os.environ.setdefault(
    "JAXPOP_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "kernels")
)


@pytest.fixture(scope="session")
def opencl():
    """The device that `kernel="opencl"` runs on: a GPU if there is one, and else a CPU's driver."""
    from jaxpop.runtime.choices import Choices
    from jaxpop.runtime.device.finding import absences, wanted_devices

    if not (devices := wanted_devices(choices := Choices(kernel="opencl"))):
        pytest.skip(f"{absences(choices)} (on Debian, the package pocl-opencl-icd)")
    return devices[0]
