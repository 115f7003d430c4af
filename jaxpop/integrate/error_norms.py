"""Norms of a step's error estimate, scaled so that 1 is the tolerance.

A state at rest shows no error, so its steps would grow until its tangents were nonsense. A
tangent that is integrated with a state therefore has a norm too, and a part in the step size.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.integrate.method import Method
from jaxpop.integrate.stepper import State

#: `norm(error, before, after, step_size)`, with the states before and after the step.
ErrorNorm = Callable[[State, State, State, Array], Array]

#: A tangent's tolerance over the state's. Its entries pass through zero often, and an exponent
#: needs fewer digits than a state.
_TANGENT_RTOL_FACTOR = 10.0
#: The relative tolerance of a tangent that has shrunk by many e-folds.
_SHRUNK_RTOL = 1e-4
#: In the state's units: a generic tangent that is shorter than this is held less tightly.
_SHORT = 1e-3
#: A step's error over its own displacement may be this many times the tolerance.
_DISPLACEMENT_RTOL_FACTOR = 100.0
#: At a kink a tangent's slope jumps, and may meet no tolerance. A step this short will do.
_MIN_TANGENT_STEP = 1e-9


def state_norm(method: Method, is_population: Sequence[bool], start: State) -> ErrorNorm:
    """Return the maximum norm of each entry's error relative to its size.

    Tangents may follow the variables. Each of those is measured as a whole.
    """
    count = len(is_population)

    def sizes(state: State, keeps_zeros: bool = False) -> list[Array]:
        each = method.sizes_of(state, keeps_zeros)
        tangents = [max_entry(each[k : k + count]) for k in range(count, len(each), count)]
        return each[:count] + tangents

    # A population in a trough keeps its relative accuracy, however deep. What starts from
    # nothing, or may cross zero, cannot be held to that.
    largest = max_entry(sizes(start)[:count])
    negligible = 1e-6 * jnp.where(largest > _tiny(), largest, method.typical_size)
    floors = [
        jnp.where(size > _tiny(), 0, negligible) if is_positive else negligible
        for is_positive, size in zip(is_population, sizes(start, keeps_zeros=True))
    ] + sizes(start)[count:]

    least = method.atol + _tiny()

    def norm(error: State, before: State, after: State, step_size: Array) -> Array:
        parts = zip(sizes(error), sizes(before), sizes(after), floors)
        scaled = [e * (1 / (least + method.rtol * _maximum(own))) for e, *own in parts]
        scaled = list(map(_max_within, scaled))
        of_tangents = [_unless_too_short(each, step_size) for each in scaled[count:]]
        # The maximum drops a NaN, and the sum brings it back.
        return _maximum(scaled[:count] + of_tangents) + 0 * sum(scaled[:count])

    return norm


def oscillation_norm(method: Method, is_population: Sequence[bool], start: State) -> ErrorNorm:
    """Return `state_norm`, tightened to hold a small oscillation to its own amplitude."""
    plain = state_norm(method, is_population, start)
    rounding = 1e3 * jnp.finfo(jnp.result_type(float)).eps

    def norm(error: State, before: State, after: State, step_size: Array) -> Array:
        of_error = plain(error, before, after, step_size)
        displacement = tuple(a - b for a, b in zip(after, before))
        moved = plain(displacement, before, after, step_size)
        share = _DISPLACEMENT_RTOL_FACTOR * method.rtol * moved + rounding / method.rtol
        return of_error * (1 / jnp.minimum(share, 1))

    return norm


def tangent_norm(method: Method, start: State) -> ErrorNorm:
    """Return the norm for a tangent alone, which begins as `start`."""
    sizes_of = method.sizes_of
    negligible = 1e-6 * max_entry(sizes_of(start))

    def norm(error: State, before: State, after: State, step_size: Array) -> Array:
        errors = _tangent_errors(method, error, _TANGENT_RTOL_FACTOR * method.rtol)
        parts = zip(errors, sizes_of(before), sizes_of(after))
        length = max_entry(sizes_of(before))
        scale = _tangent_scale(length, negligible, _TANGENT_RTOL_FACTOR * method.rtol)
        floor = jnp.minimum(negligible, scale) + _tiny()
        worst = max_entry([e * (1 / _maximum([*sizes, floor])) for e, *sizes in parts])
        return _unless_too_short(worst, step_size)

    return norm


def frame_norm(method: Method, is_population: Sequence[bool], start: State) -> ErrorNorm:
    """Return the norm for the variables, followed by a `TangentFrame`'s tangents and its growth."""
    count, plain = len(start), state_norm(method, is_population, start)

    def norm(error: State, before: State, after: State, step_size: Array) -> Array:
        of_state = plain(error[:count], before[:count], after[:count], step_size)
        pairs = zip(method.sizes_of(error[count:-1]), method.sizes_of(before[count:-1]))
        of_frame = max_entry(
            [e / (_TANGENT_RTOL_FACTOR * method.rtol * size + _tiny()) for e, size in pairs]
        )
        return jnp.where(_unless_too_short(of_frame, step_size) > of_state, of_frame, of_state)

    return norm


def generic_tangent(method: Method, state: State) -> tuple[State, ErrorNorm]:
    """Return a tangent in no special direction, and its norm. Steps that suit it suit all."""
    units = _units(method, state)

    def norm(error: State, before: State, _: State, step_size: Array) -> Array:
        worst = _length(_tangent_errors(method, error, method.rtol), units)
        scale = _tangent_scale(_length(method.sizes_of(before), units), _SHORT, method.rtol)
        return _unless_too_short(worst / scale, step_size)

    tangent = tuple(unit * _smooth_weights(k, x) for k, (unit, x) in enumerate(zip(units, state)))
    return tangent, norm


def generic_change(place: int, argument: Array) -> Array:
    """Return a change in no special direction, about as large as the argument; or 1 for zero."""
    size = jnp.abs(jax.lax.stop_gradient(argument))
    return (jnp.where(size > 0, size, 1) * _smooth_weights(place, argument)).astype(size.dtype)


def sensitivity_norm(method: Method, state: State) -> ErrorNorm:
    """Return the norm for the response to a `generic_change`, which begins as zero."""
    units = _units(method, state)

    def norm(error: State, before: State, after: State, step_size: Array) -> Array:
        worst = _length(_tangent_errors(method, error, _TANGENT_RTOL_FACTOR * method.rtol), units)
        lengths = [_length(method.sizes_of(each), units) for each in (before, after)]
        return _unless_too_short(worst / jnp.maximum(_maximum(lengths), _SHORT), step_size)

    return norm


def combined(count: int, *norms: ErrorNorm) -> ErrorNorm:
    """Return the greatest of the norms: one for so many variables, and one for each tangent."""

    def norm(error: State, before: State, after: State, step_size: Array) -> Array:
        parts = [slice(k * count, (k + 1) * count) for k in range(len(norms))]
        # This drops a tangent's NaN: where the field has no derivative, the state may be right.
        return _maximum(
            [own(error[k], before[k], after[k], step_size) for own, k in zip(norms, parts)]
        )

    return norm


def max_entry(arrays: Sequence[Array]) -> Array:
    return _maximum(list(map(_max_within, arrays)))


def _units(method: Method, state: State) -> list[Array]:
    """Return each variable's size, or the largest for one that has next to none."""
    sizes = method.sizes_of(state)
    largest = jnp.where(max_entry(sizes) > _tiny() ** 0.5, max_entry(sizes), 1.0)
    return [jnp.where(size > 1e-9 * largest, size, largest) for size in sizes]


def _length(sizes: Sequence[Array], units: Sequence[Array]) -> Array:
    return max_entry([size / unit for size, unit in zip(sizes, units)])


def _tangent_scale(length: Array, floor: Array | float, rtol: Array | float) -> Array:
    """Return the size to which a tangent's error is relative.

    Below `floor` a tangent is held less tightly, but always to `_SHRUNK_RTOL`, because its
    exponent must still be right.
    """
    return jnp.clip(floor, length, jnp.maximum(_SHRUNK_RTOL / rtol, 1) * length) + _tiny()


def _unless_too_short(tangent_error: Array, step_size: Array) -> Array:
    return jnp.where(step_size > _MIN_TANGENT_STEP, tangent_error, 0)


def _tangent_errors(method: Method, error: State, rtol: Array | float) -> list[Array]:
    """Return each variable's error over `rtol`.

    On a mesh only the smooth part is held to that. Short waves die out, so they need only not grow.
    """
    forms = jax.eval_shape(method.sizes_of, error)
    is_mesh = [value.ndim > form.ndim for value, form in zip(error, forms)]
    smooth = method.sizes_of(
        [jnp.mean(_smooth_weights(k, e) * e) if is_mesh[k] else e for k, e in enumerate(error)]
    )
    short_waves = [
        size * rtol ** (-1 / 3) if is_mesh[k] else None
        for k, size in enumerate(method.sizes_of(error))
    ]
    return [
        a * (1 / rtol) if b is None else jnp.maximum(a / rtol, b)
        for a, b in zip(smooth, short_waves)
    ]


def _smooth_weights(variable: int, like: Array) -> np.ndarray:
    """Return arbitrary weights near 1, which differ from variable to variable.

    They are smooth along an array, lest the step be held to short waves that the model damps.
    """
    return 1 + 0.5 * np.cos(2.4 * variable + np.linspace(1, 3, like.size)).reshape(like.shape)


def _max_within(array: Array) -> Array:
    return jnp.max(array) if array.ndim else array


def _maximum(arrays: Sequence[Array]) -> Array:
    """Return the elementwise maximum. A NaN in any but the first array is ignored."""
    return functools.reduce(lambda a, b: jnp.where(b > a, b, a), arrays)


def _tiny() -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny) * 1e10
