"""Proving from a model's equations which totals it conserves, and which only accumulate."""

import collections
from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.neutral import Neutral
from jaxpop.jaxprs.fingerprint import Memo, digest
from jaxpop.jaxprs.symbolic.changes import Changes, changes_of
from jaxpop.jaxprs.symbolic.polynomials import Coefficient, Monomial, Polynomial
from jaxpop.jaxprs.tracing import jaxpr_of
from jaxpop.model.setting import Setting

#: Larger states are not read, and more totals than this are left to the classifier.
_MOST_ENTRIES, _MOST_TOTALS = 512, 8
#: Terms that may be written out for each entry, and beside those.
_TERMS_AN_ENTRY, _LEAST_TERMS = 64, 20_000
#: A sum of coefficients below this share of the numbers that went into them is rounding.
_ROUNDING = 1e-13
_proved = Memo[Neutral]()


def neutral_of(system: FlatSystem, setting: Setting, varied: Iterable[str]) -> Neutral:
    """What holds at every state and time, whatever values the `varied` names take."""
    if system.recording.calls_python or not 1 < system.size <= _MOST_ENTRIES:
        return Neutral.none(system.size)

    def parameters(values: dict[str, Array]) -> Array:
        return system.model._parameter_layout.flatten(setting.parameters(values))

    def changes(x: Array, phase: Array, values: dict[str, Array]) -> list[Array]:
        rows, signals = system.changes(phase, x, parameters(values))
        return [signals, *rows]

    def proved() -> Neutral:
        with jax.enable_x64(True):
            program = jaxpr_of(changes, np.ones(system.size), np.zeros(()), values)
        return _neutral(changes_of(program, system.size), system.space.is_angle)

    values = {name: np.ones(shape) for name, shape in setting.shapes(list(varied)).items()}
    with jax.enable_x64(True):
        key = digest(system.traced.identity, system.size, jaxpr_of(parameters, values))
    return _proved.get(key, proved)


def _neutral(changes: Changes, is_angle: np.ndarray) -> Neutral:
    ring, size = changes.ring, len(is_angle)
    rows = [ring.expanded(row, _LEAST_TERMS + _TERMS_AN_ENTRY * size) for row in changes.rows]
    read = changes.signals | ring.inputs(*(change for row in rows for change in row))
    accumulates = np.array([not read >> entry & 1 for entry in range(size)]) & ~is_angle
    totals = _conserved_sums(rows, ~accumulates & ~is_angle)
    found = Neutral(accumulates, totals if len(totals) <= _MOST_TOTALS else totals[:0])
    return found if found.dimension < size else Neutral.none(size)


def _conserved_sums(rows: list[list[Polynomial]], may_count: np.ndarray) -> np.ndarray:
    """A basis of the weights under which each term of each change cancels, by elimination."""
    terms: dict[tuple[int, Monomial], dict[int, Coefficient]] = collections.defaultdict(dict)
    for k, row in enumerate(rows):
        for entry in np.flatnonzero(may_count).tolist():
            for term, coefficient in row[entry].items():
                terms[k, term][entry] = coefficient
    basis = np.eye(len(may_count))[may_count]
    for coefficients in sorted(terms.values(), key=len):
        if not len(basis):
            break
        weights, (values, sizes) = basis[:, list(coefficients)], zip(*coefficients.values())
        sums, bounds = weights @ values, np.abs(weights) @ sizes
        if not len(changed := np.flatnonzero(~(np.abs(sums) <= _ROUNDING * bounds))):
            continue
        pivot = changed[np.argmax(np.abs(sums[changed]) / bounds[changed])]
        taken = np.outer(sums[changed] / sums[pivot], basis[pivot])
        left = basis[changed] - taken
        basis[changed] = np.where(np.abs(left) <= _ROUNDING * np.abs(taken), 0, left)
        basis = np.delete(basis, pivot, axis=0)
    basis = basis[np.isfinite(basis).all(axis=1)]
    return basis / np.abs(basis).max(axis=1, keepdims=True, initial=0)
