"""Criteria that float32 can meet."""

import dataclasses

from jaxpop.analyses.criteria import SINGLE_PRECISION, Criteria

#: Years are counted in the working precision, and float32 holds whole numbers up to here.
_MOST_STEPS = 2**24
_LARGEST = 1e38


def criteria_in(precision: str, criteria: Criteria) -> Criteria:
    """In float32, each tolerance that was left at its float64 default takes another."""
    if precision == "float64":
        return criteria
    defaults = Criteria()
    changes = {
        name: value
        for name, value in SINGLE_PRECISION.items()
        if getattr(criteria, name) == getattr(defaults, name)
    }
    criteria = dataclasses.replace(criteria, **changes)  # type: ignore[arg-type]
    for name, most in (("max_steps", _MOST_STEPS), ("escape", _LARGEST)):
        if (value := getattr(criteria, name)) > most:
            raise ValueError(
                f"float32 cannot reach {name}={value:g}; keep it to {most:g}, or use float64"
            )
    for name in ("cycle_tolerance", "nudge"):
        if (value := getattr(criteria, name)) < 1e-7:
            raise ValueError(
                f"{name}={value:g} is lost in float32's rounding; leave it out, or use float64"
            )
    return criteria
