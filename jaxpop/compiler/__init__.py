"""One orbit's traced program, compiled for many orbits at once.

`lowering` turns a jaxpr into a graph of operations on single numbers. `schedule` finds which of
them differ between orbits, and `llvm` or `tiles` makes each of those one vector operation.
"""
