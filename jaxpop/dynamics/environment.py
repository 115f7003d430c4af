"""The succession of years that a model's drivers give, as a parameter vector for each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.dynamics import draws
from jaxpop.model.base import Model
from jaxpop.model.driven import DrivenModel
from jaxpop.model.drivers import Driver, Noise, Record, Rhythm

#: What passes from year to year, by driver: the last draw of an AR(1) process, or a rhythm's phase.
Memory = dict[str, Array]
#: The counter of the draw that comes before the first year.
_BEFORE = np.uint32(2**32 - 1)


class Year(NamedTuple):
    theta: Array
    #: For the next year.
    memory: Memory


class Environment:
    """The drivers at one parameter point, in one replicate. A model may have none."""

    def __init__(
        self, model: Model, theta: Array, seed: Sequence[Array], replicate: ArrayLike = 0
    ) -> None:
        self._layout, self._drivers = model._parameter_layout, drivers_of(model)
        self._theta, self._p = theta, self._layout.unflatten(theta)
        self._values: dict[str, Array] = self._p._asdict()
        self._keys = {
            name: draws.key_of([*seed], name, replicate)
            for name, driver in self._drivers.items()
            if driver._is_random
        }
        self._turns = {
            name: driver._turns_in(model.year_length(self._p), self._values)
            for name, driver in self._drivers.items()
            if isinstance(driver, Rhythm) and isinstance(model, DrivenModel)
        }

    def first_memory(self) -> Memory:
        """Return the memory before year 0. An AR(1) process is stationary from the start."""
        return {
            name: draws.normal(draws.bits(self._keys[name], _BEFORE, blank.shape))
            if name in self._keys
            else jnp.zeros(())
            for name, blank in blank_memory(self._drivers).items()
        }

    def year(self, number: Array, memory: Memory) -> Year:
        if not self._drivers:
            return Year(self._theta, memory)
        inputs, following = {}, dict(memory)
        for name, driver in self._drivers.items():
            if isinstance(driver, Rhythm):
                inputs[name], turns = memory[name], memory[name] + self._turns[name] % 1
                following[name] = turns - jnp.floor(turns)
            elif isinstance(driver, Record):
                inputs[name] = self._row(name, driver, number)
            elif isinstance(driver, Noise):
                words = draws.bits(self._keys[name], number, driver.shape)
                if name in memory:
                    inputs[name], following[name] = self._correlated(driver, words, memory[name])
                else:
                    inputs[name] = _INDEPENDENT[driver.distribution](words)
        return Year(self._layout.flatten(self._p._replace(**inputs)), following)

    def _row(self, name: str, record: Record, number: Array) -> Array:
        if record.shuffle:
            return jnp.floor(draws.uniform(draws.bits(self._keys[name], number)) * record._years)
        return (number % record._years).astype(float)

    def _correlated(self, noise: Noise, words: draws.Words, last: Array) -> tuple[Array, Array]:
        """Return the draw, and the normal number behind it."""
        given = noise.correlation
        rho = self._values[given] if isinstance(given, str) else given
        if noise.distribution == "uniform":
            # The ranks of normal numbers with this correlation have the one that was asked for.
            rho = 2 * jnp.sin(np.pi / 6 * rho)
        z = rho * last + jnp.sqrt(1 - rho**2) * draws.normal(words)
        return (z if noise.distribution == "normal" else draws.normal_share(z)), z


_INDEPENDENT = {"normal": draws.normal, "uniform": draws.uniform, "key": draws.key_numbers}


def drivers_of(model: Model) -> Mapping[str, Driver]:
    return model.inputs if isinstance(model, DrivenModel) else {}


def blank_memory(drivers: Mapping[str, Driver]) -> dict[str, np.ndarray]:
    return {
        name: np.zeros(driver.shape)
        for name, driver in drivers.items()
        if isinstance(driver, Rhythm) or (isinstance(driver, Noise) and driver.correlation)
    }
