"""Checks on the numbers that users give."""

import numbers
import reprlib

import numpy as np


def finite_array(what: str, given: object) -> np.ndarray:
    """Return `given` as a float64 array that holds at least one value, all finite."""
    try:
        array = np.asarray(given)
        if array.dtype == object and all(isinstance(v, numbers.Real) for v in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{what} must be numeric, with rows of equal length, not {reprlib.repr(given)}"
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be numeric (real numbers), not {reprlib.repr(given)}")
    if array.size == 0:
        raise ValueError(f"{what} is empty; give it at least one value")
    array = array.astype(np.float64)
    if not np.isfinite(array).all():
        bad = array[~np.isfinite(array)].flat[0]
        raise ValueError(f"{what} holds {bad}; every value must be finite")
    return array


def finite_number(what: str, given: object, remedy: str = "") -> float:
    array = finite_array(what, given)
    if array.ndim:
        raise ValueError(f"{what} must be one number, not an array of shape {array.shape}{remedy}")
    return float(array)


def whole_number(what: str, given: object, least: int = 1) -> int:
    """Return `given` as an integer of at least `least`. A float such as 1e6 will do."""
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise TypeError(f"{what} must be a whole number, not {reprlib.repr(given)}")
    if not float(given).is_integer() or float(given) < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {given}")
    return int(float(given))
