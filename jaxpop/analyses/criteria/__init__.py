"""Every budget and tolerance that decides a label: those that users may set, and `fixed` ones."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.numbers import finite_number, whole_number


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """Budgets and tolerances of the classifier. The defaults need no tuning.

    Tolerances on the state are relative to the attractor's size, and widen by themselves to
    what a model's ODE solver can deliver.

    Examples:
        At r = 3.5 the logistic map has period 4, which is beyond this budget:

        >>> short = jp.Criteria(max_period=2)
        >>> point = jp.classify(jp.models.logistic(), params={"r": 3.5}, criteria=short)
        >>> jp.Kind(int(point.kind)).name
        'UNRESOLVED'
    """

    max_period: int = 256
    """The longest cycle looked for. A longer one is unresolved."""

    max_steps: int = 262_144
    """The most years spent on a point. Only points next to a bifurcation use them all."""

    first_round: int = 128
    """Years before the first look for a cycle. Each later round is twice as long."""

    chaos_steps: int = 24_576
    """The fewest years before chaos is called, since a chaotic transient may still end."""

    chaos_growth: float = 12.0
    """How many e-folds a perturbation must grow in a window to count as chaos. On a regular
    attractor its size only swings, by a few e-folds."""

    exponent_tolerance: float = 1e-6
    """How near zero the exponent of an invariant curve must be."""

    mean_tolerance: float = 1e-4
    """How far the mean state may drift in a window on an invariant curve, over its extent."""

    rotation_tolerance: float = 2e-9
    """How far the rotation number of an angle may drift in that window."""

    locking_margin: float = 30.0
    """A curve must slip past each short period by this multiple of its measured exponent,
    which is more than it could if it were about to lock there."""

    cycle_tolerance: float = 1e-10
    """The last Newton step on a cycle. Phases closer than 100 times this are one phase."""

    cycle_reach: float = 1e-3
    """An orbit this near a stable cycle, where the map is nearly linear, has arrived. Farther
    out, its own exponent must match the cycle's."""

    nudge: float = 1e-6
    """The push given to an orbit caught on an unstable set."""

    escape: float = 1e50
    """A state beyond this has escaped. It is far above any count, and far enough below the
    largest float that powers of it do not overflow first."""

    exponent_error: float = 0.01
    """Under random drivers: the greatest standard error of an exponent, or of a growth rate when
    rare. For one beyond ±1 it is relative."""

    mean_error: float = 0.01
    """Under random drivers: the greatest standard error of a mean, over the root mean square."""

    sign_margin: float = 4.0
    """Under drivers that never repeat: how many errors from zero an exponent has a sign."""

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            check = whole_number if field.type is int else finite_number
            value = check(field.name, given)
            if value <= 0:
                raise ValueError(f"{field.name} must be positive, not {given}")
            object.__setattr__(self, field.name, value)

    @classmethod
    def _unchecked(cls, values: Iterable[object]) -> Self:
        """Criteria that hold traced numbers, so that changing them compiles nothing."""
        criteria = object.__new__(cls)
        vars(criteria).update(zip((field.name for field in fields(cls)), values))
        return criteria


#: The defaults for a year in continuous time. It costs hundreds of years of a map, and as much
#: happens in it as in several.
CONTINUOUS_TIME = {"first_round": 16, "chaos_steps": 3072, "max_steps": 65_536}

#: The defaults in float32, which rounds at 1e-7 and overflows at 3e38.
SINGLE_PRECISION = {
    # Newton's steps stall at the rounding of a whole period, which grows along the cycle.
    "cycle_tolerance": 3e-6,
    # Rounding kicks the orbit every year, so weighted averages converge no further.
    "exponent_tolerance": 1e-5,
    "rotation_tolerance": 1e-6,
    # A push must carry the orbit beyond what counts as being on the cycle.
    "nudge": 1e-3,
    # Its square must not overflow.
    "escape": 1e18,
}
_OF_DRIVERS = ("exponent_error", "mean_error", "sign_margin")
#: However long a step is, the evidence needs so many.
_LEAST_STEPS = {"first_round": 2, "chaos_steps": 1, "max_steps": 1024}
#: Years are counted in the working precision, and float32 holds whole numbers up to here.
_MOST_STEPS = 2**24
_LARGEST = 1e38


def criteria_for(
    defaults: Mapping[str, float], given: Criteria | Mapping[str, float] | None
) -> Criteria:
    """`given` whole if it is a `Criteria`; a dict changes only its own fields of `defaults`."""
    if isinstance(given, Criteria):
        return given
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"criteria must be a jp.Criteria or a dict, not a {type(given).__name__}")
    changes: dict[str, Any] = {**defaults, **(given or {})}
    known = [field.name for field in fields(Criteria)]
    for name in changes:
        if name not in known:
            raise ValueError(unknown_name("criterion", name, known, "Criteria"))
    return Criteria(**changes)


def recorded(criteria: Criteria, is_driven: bool) -> dict[str, float]:
    """Return the criteria that bear on a result."""
    return {n: v for n, v in vars(criteria).items() if is_driven or n not in _OF_DRIVERS}


def criteria_over(years: int, criteria: Criteria) -> Criteria:
    """Return the criteria for a map whose one step is so many years."""
    steps = {
        name: max(math.ceil(getattr(criteria, name) / years), min(least, getattr(criteria, name)))
        for name, least in _LEAST_STEPS.items()
    }
    tolerance, longest = criteria.exponent_tolerance * years, max(criteria.max_period // years, 1)
    return replace(criteria, **steps, max_period=longest, exponent_tolerance=tolerance)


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
    criteria = replace(criteria, **changes)  # type: ignore[arg-type]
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
