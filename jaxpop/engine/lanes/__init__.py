"""A `vmap` for tiles of orbits, which gives every number of a small state an array of its own.

`jax.vmap` turns a state of two numbers into an array of shape (lanes, 2), and XLA vectorises
along the 2. Here the traced program is taken apart instead, so that each operation runs along
the lanes. Large arrays stay whole, and anything unknown goes through `jax.vmap` unchanged.
"""

from jaxpop.engine.lanes.interpreter import Lanes

__all__ = ["Lanes"]
