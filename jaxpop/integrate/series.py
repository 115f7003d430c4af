"""Arithmetic of power series, by the recurrences of Taylor-mode differentiation.

See Griewank and Walther, *Evaluating Derivatives*, chapter 13. Each term is traced when it is first
read, from earlier terms alone, so a series may be defined by its own derivative.
`jax.experimental.jet` would trace all the earlier terms again for each.

Beyond its value, a series is kept as a linear combination of a few others. So sums and constant
factors cost nothing for each term, and x·y and 2x·(1 − y) share one convolution.
"""

import functools
from collections.abc import Callable, Iterable, Mapping

import jax.numpy as jnp
from jax import Array, lax

#: None stands for a term that is known to be zero.
Term = Array | None
Weight = Array | float


class Tail:
    """The terms of a series from order 1 up, each of which is `rule(order)`."""

    def __init__(self, rule: Callable[[int], Term]) -> None:
        self._rule = functools.cache(rule)
        self._products: dict[Tail, Tail] = {}

    def __getitem__(self, k: int) -> Term:
        return self._rule(k)

    def times(self, other: "Tail") -> dict["Tail", Weight]:
        """Return the product of the two tails."""
        if other is self:
            return {self._half_square: 2.0}
        if other not in self._products:
            product = Tail(lambda k: _convolution(self, other, k, range(1, k)))
            self._products[other] = other._products[self] = product
        return {self._products[other]: 1.0}

    def integral_of(self, other: "Tail") -> "Tail":
        """Return ∫ other d(self)."""
        return Tail(lambda k: _scaled(_convolution(self._rates, other, k, range(1, k)), 1 / k))

    @functools.cached_property
    def _rates(self) -> "Tail":
        return Tail(lambda k: _scaled(self[k], float(k)))

    @functools.cached_property
    def _half_square(self) -> "Tail":
        def term(k: int) -> Term:
            middle = None if k % 2 else self[k // 2]
            square = None if middle is None else _scaled(_scaled(middle, 0.5), middle)
            return _sum([square, _convolution(self, self, k, range(1, (k + 1) // 2))])

        return Tail(term)


class Series:
    """A value, plus each of some tails times its weight."""

    def __init__(self, value: Array, weights: Mapping[Tail, Weight] | None = None) -> None:
        self.value, self.weights = value, weights or {}

    def __getitem__(self, k: int) -> Term:
        if k == 0:
            return self.value
        term = _sum(_scaled(tail[k], weight) for tail, weight in self.collapsed.weights.items())
        if term is None or term.shape == self.value.shape:
            return term
        return jnp.broadcast_to(term, self.value.shape)

    def trace(self, k: int) -> None:
        """Trace the k-th term of each of its tails."""
        for tail in self.weights:
            tail[k]

    @functools.cached_property
    def collapsed(self) -> "Series":
        """The same series with one tail at most."""
        if len(self.weights) < 2:
            return self
        return Series(self.value, {_combination(self.weights): 1.0})

    def __add__(self, other: "Series") -> "Series":
        return Series(self.value + other.value, _added(self.weights, other.weights))

    def __sub__(self, other: "Series") -> "Series":
        return Series(self.value - other.value, _added(self.weights, other.times(-1.0)))

    def __neg__(self) -> "Series":
        return Series(-self.value, self.times(-1.0))

    def __mul__(self, other: "Series") -> "Series":
        a, b = (
            (self.collapsed, other.collapsed) if self.weights and other.weights else (self, other)
        )
        weights = _added(_of_tails(Tail.times, a, b), a.times(b.value), b.times(a.value))
        return Series(a.value * b.value, weights)

    def __truediv__(self, other: "Series") -> "Series":
        reciprocal, b = 1 / other.value, other.collapsed
        if not b.weights:
            return self * Series(reciprocal)

        def tail(quotient: Series) -> Tail:
            known = Series(quotient.value, _of_tails(Tail.times, quotient, b))
            rest = _combination(_added(known.times(-1.0), b.times(-quotient.value), self.weights))
            # The reciprocal comes last. In a trough its square would overflow.
            return Tail(lambda k: _scaled(rest[k], reciprocal))

        return implicit(self.value * reciprocal, tail)

    def __pow__(self, exponent: int) -> "Series":
        if exponent <= 0:
            one = Series(jnp.ones_like(self.value))
            return one / self**-exponent if exponent else one
        if exponent == 1:
            return self
        even = self._square ** (exponent // 2)
        return even * self if exponent % 2 else even

    def times(self, factor: Weight) -> dict[Tail, Weight]:
        """Return its weights, each times a factor."""
        return {tail: weight * factor for tail, weight in self.weights.items()}

    @functools.cached_property
    def _square(self) -> "Series":
        return self * self


class LinearTail(Tail):
    """The tail of the independent variable itself."""

    def __init__(self) -> None:
        super().__init__(lambda k: jnp.ones(()) if k == 1 else None)


def implicit(value: Array, tail_of: Callable[[Series], Tail]) -> Series:
    """Return the series whose terms follow from its own earlier ones."""
    tail = functools.cache(lambda: tail_of(series))
    series = Series(value, {Tail(lambda k: tail()[k]): 1.0})
    return series


def solution(start: Array, slope: Callable[[], Series], size: Array) -> Series:
    """Return the series in u of the x that has dx/du = size × slope."""

    def tail(_: Series) -> Tail:
        rates = _combination(slope().times(size))
        first = jnp.broadcast_to(slope().value * size, start.shape)
        return Tail(lambda k: first if k == 1 else _scaled(rates[k - 1], 1 / k))

    return implicit(start, tail)


def exp(x: Series, value: Array) -> Series:
    """Return the exponential, which has this value. Its tail stays finite if that overflows.

    So a steep 1 / (1 + exp(x)) has the series of zero there, and not NaN.
    """
    capped = jnp.minimum(value, jnp.finfo(value.dtype).max ** 0.5)
    return Series(value, composed(x, capped, lambda y: y).weights)


def log(x: Series, value: Array, reciprocal: Array) -> Series:
    """Return the logarithm, which has this value and this slope."""
    x = x.collapsed

    def tail(y: Series) -> Tail:
        known = Series(value, _of_tails(_integral, y, x))
        rest = _combination(_added(known.times(-1.0), x.weights))
        return Tail(lambda k: _scaled(rest[k], reciprocal))

    return implicit(value, tail) if x.weights else Series(value)


def power(x: Series, exponent: Series, value: Array) -> Series:
    """Return the power that has this value, by way of log x, which underflows in no trough.

    A base of zero is taken to stay there, as an absent population does.
    """
    is_zero = x.value == 0
    base = jnp.where(is_zero, 1, x.value)
    logarithm = log(x, jnp.log(base), jnp.where(is_zero, 0, 1 / base))
    return composed(exponent * logarithm, value, lambda y: y)


def sinusoid(x: Series, value: Array, slope: Array) -> Series:
    """Return the sine or the cosine: whichever has this value and this slope."""
    x = x.collapsed
    ((tail, speed),) = x.weights.items()
    if not isinstance(tail, LinearTail):
        return composed(x, value, lambda y: composed(x, slope, lambda _: -y))

    # The terms of cos(speed u) and of sin(speed u) alternate, and need no convolution.
    def term(k: int) -> Term:
        factor = 1 / k if k % 2 else -1 / k
        return jnp.asarray(speed) if k == 1 else _scaled(_scaled(both[k - 1], speed), factor)

    both: Tail = Tail(term)
    even, odd = (
        Tail(lambda k: None if k % 2 else both[k]),
        Tail(lambda k: both[k] if k % 2 else None),
    )
    return Series(value, {even: value, odd: slope})


def composed(x: Series, value: Array, slope_of: Callable[[Series], Series]) -> Series:
    """Return the function y of x that has this value, and dy/dx = slope_of(y)."""
    x = x.collapsed

    def tail(y: Series) -> Tail:
        slope = slope_of(y).collapsed
        return _combination(_added(_of_tails(_integral, x, slope), x.times(slope.value)))

    return implicit(value, tail)


def _integral(variable: Tail, integrand: Tail) -> dict[Tail, Weight]:
    return {variable.integral_of(integrand): 1.0}


def _of_tails(
    bilinear: Callable[[Tail, Tail], dict[Tail, Weight]], a: Series, b: Series
) -> dict[Tail, Weight]:
    return {
        tail: first * second * weight
        for x, first in a.weights.items()
        for y, second in b.weights.items()
        for tail, weight in bilinear(x, y).items()
    }


def _added(*parts: Mapping[Tail, Weight]) -> dict[Tail, Weight]:
    total: dict[Tail, Weight] = {}
    for part in parts:
        for tail, weight in part.items():
            total[tail] = total[tail] + weight if tail in total else weight
    return total


def _combination(weights: Mapping[Tail, Weight]) -> Tail:
    return Tail(lambda k: _sum(_scaled(tail[k], weight) for tail, weight in weights.items()))


def _convolution(a: Tail, b: Tail, k: int, indices: Iterable[int]) -> Term:
    """Return the sum of a[j] b[k − j]. The latest terms come last, and so hold up the least."""
    pairs = ((a[j], b[k - j]) for j in sorted(indices, key=lambda j: max(j, k - j)))
    return _sum(_scaled(x, y) for x, y in pairs if y is not None)


def _sum(terms: Iterable[Term]) -> Term:
    present = [term for term in terms if term is not None]
    return functools.reduce(lax.add, present) if present else None


def _scaled(term: Term, factor: Weight) -> Term:
    if term is None or (isinstance(factor, float) and factor == 1):
        return term
    return lax.mul(term, term.dtype.type(factor) if isinstance(factor, float) else factor)
