import os

from hypothesis import settings

# Seeded and quick. No deadline, because the first example pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ["MPLBACKEND"] = "agg"
