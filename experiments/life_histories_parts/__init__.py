"""The parts of `life_histories.py`."""
