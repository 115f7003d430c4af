"""Checks on what a model declares: its names, its defaults and the periods of its angles."""

from collections.abc import Mapping

import numpy as np

from jaxpop.inputs.names import check_identifier, unknown_name
from jaxpop.inputs.numbers import finite_array, finite_number
from jaxpop.inputs.types import StateFunction
from jaxpop.jaxprs.tracing import check_signature
from jaxpop.model.drivers import Driver
from jaxpop.model.namespace import Declaration, Value


def check_names(
    model: Declaration,
    angles: Mapping[str, float],
    observables: Mapping[str, StateFunction],
    drivers: Mapping[str, object],
) -> None:
    if not model.state:
        raise ValueError("a model needs a state; give each variable a start: state={'x': 0.1}")
    seen: dict[str, str] = {}
    for what, names in (
        ("state variable", model.state),
        ("parameter", model.params),
        ("driver", drivers),
        ("observable", observables),
    ):
        for name in names:
            check_identifier(what, name)
            if name in seen:
                raise ValueError(
                    f"{name!r} is given twice, as {seen[name]} and as {what}; rename one"
                )
            seen[name] = what
    for name in (*model.populations, *angles):
        if name not in model.state:
            raise ValueError(unknown_name("state variable", name, model.state, model.name))
        if name in model.populations and name in angles:
            raise ValueError(f"{name!r} is both a population and an angle; choose one")
    for name, driver in drivers.items():
        if not isinstance(driver, Driver):
            raise TypeError(
                f"the driver {name!r} must be a jp.Noise(), jp.Rhythm(period) or "
                f"jp.Record(values), not a {type(driver).__name__}"
            )
    for name, function in observables.items():
        check_signature(f"the observable {name!r}", function, "s", "p")


def default_start(name: str, given: object) -> float | np.ndarray:
    start = finite_array(f"the start of {name!r}", given)
    return start if start.ndim else float(start)


def default_value(name: str, given: object) -> Value:
    if callable(given):
        return given
    value = finite_array(f"the parameter {name!r}", given)
    return value if value.ndim else float(value)


def angle_period(name: str, given: object) -> float:
    period = finite_number(f"the period of the angle {name!r}", given)
    if period <= 0:
        raise ValueError(f"the period of the angle {name!r} must be positive, not {period}")
    return period
