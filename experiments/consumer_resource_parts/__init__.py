"""The parts of `consumer_resource.py`, in the order of the thesis."""
