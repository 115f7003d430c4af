"""A step's error over what is allowed, for a state and for a perturbation beside it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.integrate.field import State
from jaxpop.integrate.method import Method

#: Of the estimated error, the states before and after the step, and its size.
ErrorMeasure = Callable[[State, State, State, Array], Array]

#: A tangent's entries pass through zero often, and an exponent needs fewer digits than a state.
_TANGENT_SLACK = 10.0
#: The error allowed in a step of a perturbation that has shrunk by many e-folds.
_SHRUNK_RTOL = 1e-4
#: A step's error over its own displacement may be this many times the tolerance.
_SWING_SLACK = 100.0
#: At a kink a perturbation's slope jumps, and may meet no tolerance. A step this short will do.
_SHORTEST_GUIDED_STEP = 1e-9


def of_state(method: Method, is_population: Sequence[bool], start: State) -> ErrorMeasure:
    """Each entry by its size. Tangents may follow, in groups that each count as a whole."""
    count = len(is_population)

    def sizes(state: State, keeps_zeros: bool = False) -> list[Array]:
        each = method.sizes_of(state, keeps_zeros)
        return each[:count] + [overall(each[k : k + count]) for k in range(count, len(each), count)]

    # A population in a trough keeps its relative accuracy, however deep. What starts from
    # nothing, or may cross zero, cannot be held to that.
    whole = overall(sizes(start)[:count])
    negligible = 1e-6 * jnp.where(whole > _tiny(), whole, method.typical)
    floors = [
        jnp.where(size > _tiny(), 0, negligible) if living else negligible
        for living, size in zip(is_population, sizes(start, keeps_zeros=True))
    ] + sizes(start)[count:]

    def measure(error: State, before: State, after: State, step: Array) -> Array:
        parts = zip(sizes(error), sizes(before), sizes(after), floors)
        each = [e / (method.atol + _tiny() + method.rtol * largest(own)) for e, *own in parts]
        each = list(map(_greatest, each))
        # The comparisons drop a NaN, and this brings it back.
        return largest(each[:count] + [_guiding(x, step) for x in each[count:]]) + 0 * sum(
            each[:count]
        )

    return measure


def of_loop(method: Method, is_population: Sequence[bool], start: State) -> ErrorMeasure:
    """`of_state`; but a small swing about an equilibrium is also held to its own size."""
    plain, rounding = (
        of_state(method, is_population, start),
        1e3 * jnp.finfo(jnp.result_type(float)).eps,
    )

    def measure(error: State, before: State, after: State, step: Array) -> Array:
        own = plain(error, before, after, step)
        moved = plain(tuple(a - b for a, b in zip(after, before)), before, after, step)
        return own / jnp.minimum(_SWING_SLACK * method.rtol * moved + rounding / method.rtol, 1)

    return measure


def of_tangent(method: Method, tangent: State) -> ErrorMeasure:
    sizes_of = method.sizes_of
    negligible = 1e-6 * overall(sizes_of(tangent))

    def measure(error: State, before: State, after: State, step: Array) -> Array:
        errors = _perturbation_errors(method, error, _TANGENT_SLACK * method.rtol)
        parts = zip(errors, sizes_of(before), sizes_of(after))
        whole = overall(sizes_of(before))
        least = (
            jnp.minimum(negligible, _held_to(whole, negligible, _TANGENT_SLACK * method.rtol))
            + _tiny()
        )
        return _guiding(overall([e / largest([*sizes, least]) for e, *sizes in parts]), step)

    return measure


def of_frame(method: Method, is_population: Sequence[bool], start: State) -> ErrorMeasure:
    """For a state followed by a frame of tangents, and by their growth."""
    count, plain = len(start), of_state(method, is_population, start)

    def measure(error: State, before: State, after: State, step: Array) -> Array:
        own = plain(error[:count], before[:count], after[:count], step)
        pairs = zip(method.sizes_of(error[count:-1]), method.sizes_of(before[count:-1]))
        worst = overall([e / (_TANGENT_SLACK * method.rtol * size + _tiny()) for e, size in pairs])
        return jnp.where(_guiding(worst, step) > own, worst, own)

    return measure


def probe_of(method: Method, state: State) -> tuple[State, ErrorMeasure]:
    """A perturbation that stands for all others, and its measure."""
    sizes_of = method.sizes_of
    sizes = sizes_of(state)
    whole = jnp.where(overall(sizes) > _tiny() ** 0.5, overall(sizes), 1.0)
    units = [jnp.where(size > 1e-9 * whole, size, whole) for size in sizes]

    def norm(sizes: list[Array]) -> Array:
        return overall([size / unit for size, unit in zip(sizes, units)])

    def measure(error: State, before: State, _: State, step: Array) -> Array:
        errors = _perturbation_errors(method, error, method.rtol)
        return _guiding(norm(errors) / _held_to(norm(sizes_of(before)), 1e-3, method.rtol), step)

    return tuple(u * _generic(k, v) for k, (u, v) in enumerate(zip(units, state))), measure


def joined(first: ErrorMeasure, second: ErrorMeasure) -> ErrorMeasure:
    """For a state followed by one perturbation."""

    def measure(error: State, before: State, after: State, step: Array) -> Array:
        half = len(error) // 2
        own = first(error[:half], before[:half], after[:half], step)
        other = second(error[half:], before[half:], after[half:], step)
        # Where the field has no derivative, the state itself may still be right.
        return jnp.where(other > own, other, own)

    return measure


def _held_to(size: Array, small: Any, rtol: Any) -> Array:
    """A perturbation that has shrunk is held less tightly, but its exponent must still be right."""
    return jnp.clip(small, size, jnp.maximum(_SHRUNK_RTOL / rtol, 1) * size) + _tiny()


def _guiding(error: Array, step: Array) -> Array:
    """A perturbation's error, as far as it may shorten the step."""
    return jnp.where(step > _SHORTEST_GUIDED_STEP, error, 0)


def _perturbation_errors(method: Method, error: State, rtol: float) -> list[Array]:
    """Each error over its tolerance. Ripples on a mesh die out, so they need only not grow."""
    forms = jax.eval_shape(method.sizes_of, error)
    is_mesh = [value.ndim > form.ndim for value, form in zip(error, forms)]
    smooth = method.sizes_of(
        [jnp.mean(_generic(k, v) * v) if is_mesh[k] else v for k, v in enumerate(error)]
    )
    ripples = [
        size * rtol ** (-1 / 3) if has_ripples else None
        for size, has_ripples in zip(method.sizes_of(error), is_mesh)
    ]
    return [
        a * (1 / rtol) if b is None else jnp.maximum(a / rtol, b) for a, b in zip(smooth, ripples)
    ]


def overall(sizes: Sequence[Array]) -> Array:
    """The greatest of all their entries."""
    return largest(list(map(_greatest, sizes)))


def _greatest(sizes: Array) -> Array:
    return jnp.max(sizes) if sizes.ndim else sizes


def largest(sizes: Sequence[Any]) -> Array:
    return functools.reduce(lambda a, b: jnp.where(b > a, b, a), sizes)


def _tiny() -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny) * 1e10


def _generic(place: int, like: Array) -> np.ndarray:
    """Smooth along a vector: a rough probe would hold the step to waves that the model damps."""
    return 1 + 0.5 * np.cos(2.4 * place + np.linspace(1, 3, like.size)).reshape(like.shape)
