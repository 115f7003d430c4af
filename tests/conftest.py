import os
from pathlib import Path

from hypothesis import settings

# Seeded and quick. No deadline, because the first example pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ["MPLBACKEND"] = "agg"
# Test processes share their compiled kernels, and leave the user's own cache alone.
os.environ.setdefault(
    "JAXPOP_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "kernels")
)
