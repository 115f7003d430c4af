"""Polynomials in symbols, each of which stands for an input or for a function of polynomials.

Two expressions with one polynomial are equal everywhere. The converse does not hold, so what is
read from a polynomial is true, though some truths are missed.
"""

import functools
import math
import operator
from collections.abc import Hashable, Iterable, Iterator

#: Its symbols in falling order, with repeats. Tuples then compare in a monomial order.
Monomial = tuple[int, ...]
#: Its value, and the size of the largest number that went into it, which bounds its rounding.
Coefficient = tuple[float, float]
Polynomial = dict[Monomial, Coefficient]
Expression = float | Polynomial

#: A sum with more terms becomes one symbol before it is multiplied, so that products stay short.
_MOST_TERMS = 8
#: What is left of a sum is rounding if it is below this share of its parts.
_ROUNDING = 1e-15


class TooManyTerms(Exception):
    pass


class Ring:
    """The symbols of one calculation, and arithmetic on them."""

    def __init__(self) -> None:
        #: For each symbol, the inputs on which it depends, as the bits of an integer.
        self._inputs: list[int] = []
        self._input_count = 0
        #: For some symbols, the inputs at whose zero it is zero.
        self._zeros: dict[int, int] = {}
        self._symbols: dict[Hashable, int] = {}
        #: The symbols that abbreviate a polynomial, and those that are one over a polynomial.
        self._sums: dict[int, Polynomial] = {}
        self._reciprocals: dict[int, Polynomial] = {}

    def new_input(self) -> Polynomial:
        """Return a new independent variable."""
        self._zeros[len(self._inputs)] = bit = 1 << self._input_count
        self._input_count += 1
        return self.unknown(bit)

    def unknown(self, inputs: int) -> Polynomial:
        """Return a new symbol, which depends on these inputs in any way."""
        self._inputs.append(inputs)
        return _of_symbol(len(self._inputs) - 1)

    def function(self, name: Hashable, *arguments: Expression) -> Polynomial:
        """Return a symbol that is the same whenever the name and the arguments are the same."""
        return _of_symbol(self._symbol(name, *arguments))

    def vanishing(self, name: Hashable, argument: Polynomial, *others: Expression) -> Polynomial:
        """Return the symbol of a function that is zero where its first argument is."""
        symbol = self._symbol(name, argument, *others)
        self._zeros[symbol] = functools.reduce(operator.and_, map(self._zeros_of, argument))
        return _of_symbol(symbol)

    def inputs(self, *expressions: Expression) -> int:
        """Return the inputs on which any of the expressions may depend."""
        symbols = {s for e in expressions if isinstance(e, dict) for term in e for s in term}
        return self.inputs_of(symbols)

    def inputs_of(self, symbols: Iterable[int]) -> int:
        return functools.reduce(operator.or_, map(self._inputs.__getitem__, symbols), 0)

    def inputs_at_zero(self, place: int, expressions: Iterable[Expression]) -> int:
        """Return the inputs on which the expressions may depend where input `place` is zero."""
        terms = (term for each in expressions for term in self.polynomial(each))
        left = (term for term in terms if not self._zeros_of(term) >> place & 1)
        return self.inputs_of({symbol for term in left for symbol in term})

    def sum(self, parts: Iterable[Expression]) -> Expression:
        total: Polynomial = {}
        for part in parts:
            _accumulate(total, self.polynomial(part).items())
        return _simplest(total)

    def add(self, a: Expression, b: Expression) -> Expression:
        return self.sum((a, b)) if isinstance(a, dict) or isinstance(b, dict) else a + b

    def subtract(self, a: Expression, b: Expression) -> Expression:
        return self.add(a, self.multiply(b, -1.0))

    def multiply(self, a: Expression, b: Expression) -> Expression:
        if not isinstance(a, dict):
            if not isinstance(b, dict):
                return a * b
            a, b = b, a
        if isinstance(b, dict):
            a, b = self.abbreviated(a), self.abbreviated(b)
        elif math.isfinite(b):
            return {term: (v * b, size * abs(b)) for term, (v, size) in a.items()} if b else 0.0
        product: Polynomial = {}
        for term, coefficient in self.polynomial(b).items():
            _accumulate(product, _times(a, term, coefficient))
        return _simplest(product)

    def divide(self, a: Expression, b: Expression) -> Expression:
        if not isinstance(b, dict):
            return self.multiply(a, 1 / b if b else math.inf)
        # A common factor of the denominator is divided out apart, as it may cancel apart.
        for symbol in _common_factor(b):
            b = {_quotient(term, (symbol,)): coefficient for term, coefficient in b.items()}
            if symbol in self._sums:
                a = self.divide(a, self._sums[symbol])
            else:
                a = self.multiply(a, self._reciprocal(_of_symbol(symbol)))
        leading = b[max(b)][0]
        rest = _simplest(
            {term: (v / leading, size / abs(leading)) for term, (v, size) in b.items()}
        )
        a = self.multiply(a, 1 / leading)
        return self.multiply(a, self._reciprocal(rest)) if isinstance(rest, dict) else a

    def abbreviated(self, a: Polynomial) -> Polynomial:
        """Return a long sum as one symbol, and a short one as it is."""
        if len(a) <= _MOST_TERMS:
            return a
        sign = -1.0 if is_negated(a) else 1.0
        a = dict(_times(a, (), (sign, 1.0)))
        ((symbol,),) = self.vanishing("sum", a)
        self._sums[symbol] = a
        return {(symbol,): (sign, 1.0)}

    def polynomial(self, a: Expression) -> Polynomial:
        if isinstance(a, dict):
            return a
        if not math.isfinite(a):
            return self.function(repr(float(a)))
        return {(): (float(a), abs(float(a)))} if a else {}

    def expanded(self, expressions: list[Expression], most_terms: int) -> list[Polynomial]:
        """Return the expressions with abbreviations written out and fractions cancelled.

        If that takes more terms than the abbreviations have, and `most_terms` beside, only what
        is not multiplied by a symbol is written out.
        """
        polynomials = list(map(self.polynomial, expressions))
        most_terms += sum(map(len, self._sums.values()))
        try:
            return self._rewritten(polynomials, most_terms, is_thorough=True)
        except TooManyTerms:
            return self._rewritten(polynomials, math.inf, is_thorough=False)

    def _rewritten(
        self, polynomials: list[Polynomial], most_terms: float, is_thorough: bool
    ) -> list[Polynomial]:
        results = []
        for waiting in polynomials:
            done: Polynomial = {}
            while waiting:
                following: Polynomial = {}
                for term, coefficient in waiting.items():
                    rule = self._rewriting(term) if is_thorough or len(term) == 1 else None
                    if rule is None:
                        _accumulate(done, [(term, coefficient)])
                        continue
                    factor, replacement = rule
                    if (most_terms := most_terms - len(replacement)) < 0:
                        raise TooManyTerms
                    _accumulate(following, _times(replacement, factor, coefficient))
                waiting = following
            results.append(done)
        return results

    def _rewriting(self, term: Monomial) -> tuple[Monomial, Polynomial] | None:
        """Return the term as a monomial times a polynomial of lower order, if it has that form."""
        for symbol in term:
            if symbol in self._sums:
                return _quotient(term, (symbol,)), self._sums[symbol]
        for symbol in term:
            if denominator := self._reciprocals.get(symbol):
                # With r = 1 / (m + rest), m r = 1 - rest r.
                factor = _quotient(term, divisor := (symbol, *(leading := max(denominator))))
                if len(factor) + len(divisor) == len(term):
                    rest = {m: c for m, c in denominator.items() if m != leading}
                    return factor, {(): (1.0, 1.0), **dict(_times(rest, (symbol,), (-1.0, 1.0)))}
        return None

    def _zeros_of(self, term: Monomial) -> int:
        return functools.reduce(operator.or_, (self._zeros.get(each, 0) for each in term), 0)

    def _reciprocal(self, a: Polynomial) -> Polynomial:
        """Return the symbol of 1 / a, for a polynomial whose leading coefficient is 1."""
        self._reciprocals[symbol := self._symbol("reciprocal", a)] = a
        return _of_symbol(symbol)

    def _symbol(self, name: Hashable, *arguments: Expression) -> int:
        key = name, *map(key_of, arguments)
        if key not in self._symbols:
            self._symbols[key] = len(self._inputs)
            self._inputs.append(self.inputs(*arguments))
        return self._symbols[key]


def key_of(a: Expression) -> Hashable:
    return frozenset((term, c[0]) for term, c in a.items()) if isinstance(a, dict) else a


def is_negated(a: Polynomial) -> bool:
    """Return whether the leading coefficient is negative, as it is for one of a and -a."""
    return a[max(a)][0] < 0


def _of_symbol(symbol: int) -> Polynomial:
    return {(symbol,): (1.0, 1.0)}


def _simplest(a: Polynomial) -> Expression:
    """Return a constant polynomial as a number, and any other as it is."""
    return a[()][0] if len(a) == 1 and () in a else a or 0.0


def _times(
    a: Polynomial, factor: Monomial, coefficient: Coefficient
) -> Iterator[tuple[Monomial, Coefficient]]:
    value, size = coefficient
    for term, (own, own_size) in a.items():
        product = tuple(sorted(term + factor, reverse=True)) if factor else term
        yield product, (own * value, max(own_size * abs(value), size * abs(own)))


def _accumulate(total: Polynomial, terms: Iterable[tuple[Monomial, Coefficient]]) -> None:
    for term, coefficient in terms:
        if term not in total:
            total[term] = coefficient
            continue
        (old, old_size), (new, size) = total[term], coefficient
        if abs(old + new) < _ROUNDING * abs(new):
            del total[term]
        else:
            total[term] = old + new, max(old_size, size)


def _quotient(term: Monomial, divisor: Monomial) -> Monomial:
    """Return the term without those of the divisor's symbols that it has."""
    rest = list(term)
    for symbol in divisor:
        if symbol in rest:
            rest.remove(symbol)
    return tuple(rest)


def _common_factor(a: Polynomial) -> Monomial:
    return functools.reduce(lambda common, term: _quotient(common, _quotient(common, term)), a)
