"""A compiler that runs one orbit's traced program for many orbits at once.

`lowering` turns a jaxpr into the graph of `nodes`, and `schedule` orders it. `llvm` renders it for
a CPU, with an orbit in each lane of a vector, and `c` for a GPU, with an orbit in each thread.
Both round as `rounding` says.
"""
