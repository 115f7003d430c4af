"""Whether a model's resolution is fine enough for the cycles of a family. Most models have none."""

import warnings

import numpy as np

from jaxpop.analyses.criteria import Criteria
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.choices import Choices
from jaxpop.scans.engine import Engine
from jaxpop.scans.resolution import error_on_attractors
from jaxpop.state.resolution import Resolution

#: So many points of a curve are checked.
_MOST_CHECKED = 128


def errors_at(family: Family, x: np.ndarray, values: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return the model's error on each of these cycles; 0 for a row that has none."""
    errors = np.zeros(len(x))
    if len(rows := np.flatnonzero(np.isfinite(x).all(axis=1) & np.isfinite(values).all(axis=1))):
        x, values, system = x[rows], values[rows], FlatSystem(family.model._with_section(0))
        loop_time = family.year_statistics(x, values)[-1][:, 0] if family.can_shrink else 0.0
        engine, batch = (
            Engine(system, Criteria(), Choices(device="cpu")),
            (x, family.compiled.thetas(values)),
        )
        errors[rows] = error_on_attractors(engine, batch, period[rows], loop_time)
    return errors


def is_too_coarse_along(
    family: Family, x: np.ndarray, values: np.ndarray, period: np.ndarray, is_final: bool = False
) -> bool:
    """Return whether points spread along a curve have more error than their resolution allows."""
    if (resolution := family.model._resolution) is None:
        return False
    rows = np.unique(np.linspace(0, len(x) - 1, min(len(x), _MOST_CHECKED)).astype(int))
    allowed = resolution.most_error if is_final else resolution.allowed_error
    return bool((errors_at(family, x[rows], values[rows], period[rows]) > allowed).any())


def finer_than(family: Family) -> Resolution | None:
    own = family.model._resolution
    return own.finer() if own and not own.is_finest else None


def warn_of_error(family: Family) -> None:
    resolution = family.model._resolution
    assert resolution
    warnings.warn(
        f"at some points the history of {family.model.name} is not held to "
        f"{resolution.most_error:g}; give it nodes={2 * max(family.space.layout.nodes.values())}",
        RuntimeWarning,
        stacklevel=4,
    )
