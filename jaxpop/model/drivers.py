"""Drivers: inputs that change from year to year, and that a model reads like parameters.

In one year a driver is described by its *input*, a few numbers from which its value at any moment
follows: a draw, a phase at the year's start, or the number of a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.inputs.names import check_choice
from jaxpop.inputs.numbers import finite_number, whole_number
from jaxpop.inputs.records import Curve, Measurements, measurements_of
from jaxpop.inputs.types import Number

_DISTRIBUTIONS = ("normal", "uniform", "key")
_WHITE = ("white", "wiener", "brownian")
#: A key travels as floats, each of which holds 16 bits exactly, and then the number of a step.
KEY_SHAPE = (5,)
WEEKLY_DRAWS = (
    "white noise within a season is not supported; draw a value for each week with "
    "jp.Noise(shape=52), and read it as p.z[jnp.floor(52 * t).astype(int) % 52]"
)


class Moment(NamedTuple):
    """A time within a year, in the model's own unit."""

    t: Number
    year_length: Number


class Driver(ABC):
    """The base class of `Noise`, `Rhythm` and `Record`."""

    #: Of the value that the model reads.
    shape: tuple[int, ...] = ()
    _is_random = False
    #: Whether its value changes within a year.
    _moves = False

    @property
    def _input_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _parameters(self) -> list[str]:
        """The names of the parameters that it reads."""
        return []

    @abstractmethod
    def _value(self, given: Array, moment: Moment, p: Mapping[str, Array]) -> Array:
        """Return what the model reads, in a year with this input."""

    @abstractmethod
    def _definition(self) -> dict[str, object]:
        """Return what the user chose. Stores hold its digest."""

    def _check(self, name: str, p: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Refuse values of its parameters that make no sense."""


class Noise(Driver):
    """A new random draw in each year. All points of a run see the same draws, from its `seed`.

    Args:
        distribution: "normal" for a standard normal, or "uniform" on [0, 1). With "key" the model
            reads a `jax.random` key, for draws that depend on the state. Each step of a year gets
            another key.
        shape: For an array of independent draws, such as 52 for one in each week.
        correlation: Between one year's draw and the next, as a number or a parameter's name. The
            draws are then AR(1), with the same distribution.

    Examples:
        >>> def ricker(s, p):
        ...     return s.x * jnp.exp(p.r * (1 - s.x) + 0.1 * p.z)
        >>> model = jp.Map(ricker, state={"x": 0.5}, params={"r": 1.5}, drivers={"z": jp.Noise()})
        >>> print(f"{jp.classify(model).mean_x:.1f}")
        1.0
    """

    _is_random = True

    def __init__(
        self,
        distribution: str = "normal",
        shape: int | tuple[int, ...] = (),
        correlation: float | str = 0,
    ) -> None:
        if isinstance(distribution, str) and distribution.lower() in _WHITE:
            raise ValueError(WEEKLY_DRAWS)
        check_choice("distribution", distribution, _DISTRIBUTIONS)
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.distribution = distribution
        self.shape = tuple(whole_number("the shape of a Noise", size) for size in sizes)
        self.correlation = _number_or_name("the correlation of a Noise", correlation)
        if not isinstance(self.correlation, str):
            _check_correlations("the correlation of a Noise", np.array(self.correlation))
        if self._is_key and (self.shape or self.correlation):
            raise ValueError(
                "a key has no shape or correlation; give jax.random the shape, or add a second "
                "Noise for what is correlated"
            )

    def __repr__(self) -> str:
        return f"Noise({self.distribution!r}, shape={self.shape}, correlation={self.correlation!r})"

    @property
    def _is_key(self) -> bool:
        return self.distribution == "key"

    @property
    def _input_shape(self) -> tuple[int, ...]:
        return KEY_SHAPE if self._is_key else self.shape

    @property
    def _parameters(self) -> list[str]:
        return [self.correlation] if isinstance(self.correlation, str) else []

    def _value(self, given: Array, moment: Moment, p: Mapping[str, Array]) -> Array:
        return given

    def _definition(self) -> dict[str, object]:
        return {"noise": self.distribution, "shape": self.shape, "correlation": self.correlation}

    def _check(self, name: str, p: Mapping[str, np.ndarray]) -> None:
        for each in self._parameters:
            _check_correlations(f"{each!r}, the correlation of {name!r},", p[each])


class Rhythm(Driver):
    """The phase of a second cycle, in turns from 0 up to 1. It is 0 when the first year begins.

    Args:
        period: In the model's time, which for a map is years: a number, or a parameter's name.

    Examples:
        A cycle of two and a half years repeats after five:

        >>> def step(s, p):
        ...     return s.x / 2 + jnp.cos(2 * jnp.pi * p.phase)
        >>> model = jp.Map(step, state={"x": 0.0}, drivers={"phase": jp.Rhythm(2.5)})
        >>> int(jp.classify(model).period)
        5
    """

    _moves = True

    def __init__(self, period: float | str) -> None:
        self.period = _number_or_name("the period of a Rhythm", period)
        if not isinstance(self.period, str):
            _check_periods("the period of a Rhythm", np.array(self.period))

    def __repr__(self) -> str:
        return f"Rhythm({self.period!r})"

    @property
    def _parameters(self) -> list[str]:
        return [self.period] if isinstance(self.period, str) else []

    def _turns_in(self, time: Number, p: Mapping[str, Number]) -> Number:
        return time / (p[self.period] if isinstance(self.period, str) else self.period)

    def _value(self, given: Array, moment: Moment, p: Mapping[str, Array]) -> Array:
        turns = given + self._turns_in(moment.t, p)
        return turns - jnp.floor(turns)

    def _definition(self) -> dict[str, object]:
        return {"rhythm": self.period}

    def _check(self, name: str, p: Mapping[str, np.ndarray]) -> None:
        for each in self._parameters:
            _check_periods(f"{each!r}, the period of {name!r},", p[each])


class Record(Driver):
    """Measured values, which begin again once they end.

    Args:
        values: A row for each year, or for each of `times`. A pandas Series gives its own times if
            its index holds dates or fractions; dates then count in calendar years.
        times: Rising times in the model's unit, over whole years. The record is then a curve that
            is linear between them.
        shuffle: Draw each year at random from the record's, in place of taking them in turn.

    Examples:
        >>> rain = jp.Record([3.0, 1.0, 2.0])
        >>> model = jp.Map(lambda s, p: s.x / 2 + p.rain, state={"x": 0.0}, drivers={"rain": rain})
        >>> point = jp.classify(model)
        >>> int(point.period), round(float(point.mean_x), 9)
        (3, 4.0)
    """

    #: For a record with times, once the length of a year is known.
    _curve: Curve | None = None

    def __init__(
        self,
        values: ArrayLike | Measurements,
        times: ArrayLike | None = None,
        shuffle: bool = False,
    ) -> None:
        if not isinstance(shuffle, bool | np.bool_):
            raise TypeError(f"shuffle must be True or False, not {shuffle!r}")
        self._measured = measurements_of(values, times)
        self.values, self.times = self._measured.values, self._measured.times
        self.shape, self.shuffle = self.values.shape[1:], bool(shuffle)
        self._is_random, self._moves = self.shuffle, self.times is not None

    def __repr__(self) -> str:
        rows = "rows" if self._moves else "years"
        return f"Record({len(self.values)} {rows}{', shuffled' * self.shuffle})"

    @property
    def _years(self) -> int:
        return self._curve.years if self._curve else len(self.values)

    def _value(self, given: Array, moment: Moment, p: Mapping[str, Array]) -> Array:
        row = jax.lax.stop_gradient(given)
        if self._curve is None:
            return jnp.asarray(self.values)[row.astype(int)]
        times, values = self._curve.times, self._curve.values
        at = row + moment.t / moment.year_length
        if not self.shape:
            return jnp.interp(at, times, values)
        columns = values.reshape(len(times), -1).T
        return jax.vmap(lambda column: jnp.interp(at, times, column))(columns).reshape(self.shape)

    def _definition(self) -> dict[str, object]:
        timing = {"times": self.times, "dates": self._measured.is_in_years}
        return {"record": self.values, "shuffle": self.shuffle, **timing}


def is_key(driver: Driver) -> bool:
    return isinstance(driver, Noise) and driver._is_key


def typed_key(numbers: Array | jax.ShapeDtypeStruct) -> object:
    """Return the `jax.random` key that these floats stand for."""
    if isinstance(numbers, jax.ShapeDtypeStruct):
        return jax.eval_shape(typed_key, numbers)
    parts = jax.lax.stop_gradient(numbers).astype(jnp.uint32)
    words = parts[0:4:2] << 16 | parts[1:4:2]
    # Distinct keys give independent draws, however few bits they differ in.
    return jax.random.wrap_key_data(words.at[1].add(parts[4]), impl="threefry2x32")


def _number_or_name(what: str, given: object) -> float | str:
    return given if isinstance(given, str) else finite_number(what, given, "; name a parameter")


def _check_correlations(what: str, values: np.ndarray) -> None:
    if (bad := values[~(np.abs(values) < 1)]).size:
        raise ValueError(f"{what} is {bad[0]:g}; it must lie between −1 and 1, and be neither")


def _check_periods(what: str, values: np.ndarray) -> None:
    if (bad := values[~(values > 0)]).size:
        raise ValueError(f"{what} is {bad[0]:g}; it must be positive")
