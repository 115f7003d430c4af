"""The parts of `prey_predator.py`."""
