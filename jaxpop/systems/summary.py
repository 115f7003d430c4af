"""What a model reports about the inside of its year."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

#: Gives every quantity (the variables' totals, then the observables) of a named state.
Measure = Callable[[Any], jax.Array]


class Summary(NamedTuple):
    """Each quantity over some stretch of time."""

    mean: jax.Array
    low: jax.Array
    high: jax.Array
    #: All rises and falls, per unit of time. Only continuous time has it.
    variation: Any = None

    def jumping(self, before: jax.Array, after: jax.Array, duration: Any) -> "Summary":
        """The summary with an instant change counted in its variation."""
        return self._replace(variation=self.variation + jnp.abs(after - before) / duration)


class Path(NamedTuple):
    """Named states along a leading axis, from the start of the year. A jump repeats its time."""

    times: jax.Array
    states: Any
