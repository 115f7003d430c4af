"""The variables of a result that have gradients, and the names of those."""

from collections.abc import Mapping

import numpy as np

from jaxpop.analyses.attractor.numerics.turning import first_angle
from jaxpop.analyses.attractor.record import Result
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.scans.gradients.measuring import Measured
from jaxpop.scans.gradients.orbits import Slopes
from jaxpop.scans.variables import Variable, gain_names, mean_direction

PARAMETER = "parameter"


def differentiable(system: FlatSystem) -> list[str]:
    """Return the names of the variables that have gradients."""
    means = [f"mean_{name}" for name in system.quantities]
    of_loops = ["duration"] * system.clock.is_uneven
    return [*means, *gain_names(system), "lyapunov", "invasion", "rotation", *of_loops]


def describe_gradients(
    system: FlatSystem, variables: Mapping[str, Variable], count: int
) -> dict[str, Variable]:
    """Return the gradients of a scan's variables, along so many parameters."""
    described: dict[str, Variable] = {}
    for name in differentiable(system):
        extra = {**variables[name if name in variables else f"{name}_"].extra, PARAMETER: count}
        meanings = {f"gradient_{name}": f"derivative of {name} by each parameter"}
        if system.model._is_random:
            meanings[f"error_gradient_{name}"] = f"standard error of gradient_{name}"
        described |= {n: Variable(np.float64, {"long_name": m}, extra) for n, m in meanings.items()}
    return described


def gradient_columns(
    system: FlatSystem, result: Result[np.ndarray], measured: Measured
) -> dict[str, np.ndarray]:
    """Return each variable of `describe_gradients`, with the points along its first axis."""
    slopes, errors = measured
    columns = {f"gradient_{name}": v for name, v in by_variable(system, result, slopes).items()}
    if errors:
        named = by_variable(system, result, errors, are_errors=True)
        columns |= {f"error_gradient_{name}": each for name, each in named.items()}
    return columns


def by_variable(
    system: FlatSystem,
    result: Result[np.ndarray],
    slopes: Slopes,
    are_errors: bool = False,
) -> dict[str, np.ndarray]:
    """Return the slopes, or their errors, of each of the `differentiable` variables."""
    space, figures, count = system.space, slopes.figures, len(system.quantities)
    named = {f"mean_{name}": figures[:, k] for k, name in enumerate(system.quantities)}
    for k, (name, whole) in enumerate(system.model.angles.items()):
        place = slice(count + 2 * k, count + 2 * k + 2)
        cosine, sine = result.summary.mean[:, place].T[..., None]
        parts = -sine * figures[:, place.start], cosine * figures[:, place.start + 1]
        # The mean is circular. The sum of two errors bounds that of their sum.
        with np.errstate(all="ignore"):
            turning = sum(map(np.abs, parts) if are_errors else parts) / (cosine**2 + sine**2)
        has_mean = ~np.isnan(mean_direction(cosine, sine))
        named[f"mean_{name}"] = np.where(has_mean, whole / (2 * np.pi) * turning, np.nan)
    for title, name in gain_names(system).items():
        entries = np.full((len(figures), figures.shape[2], system.size), np.nan)
        entries[..., space.gaining] = figures[:, system.summary_size : -1].swapaxes(1, 2)
        named[title] = np.moveaxis(space.layout.shown(entries)[name], 1, -1)
        if name not in system.model.angles:
            # What a running total has come to depends on the whole way, and not on the attractor.
            named[f"mean_{name}"] = np.full_like(slopes.lyapunov, np.nan)
    if system.clock.is_uneven:
        loops = np.where(result.period > 0, result.period, np.nan)
        named["duration"] = loops[:, None] * figures[:, -1]
    rotation = slopes.rotation
    if space.is_angle.any() and (gains := result.summary.gains) is not None:
        # A flow's rotation is by the loop, and its winding by the time.
        first, times = first_angle(space), result.summary.year_time[:, None]
        turning = figures[:, system.summary_size + first] * times
        turning += gains[:, first, None] * figures[:, -1]
        rotation = np.where(result.period[:, None] > 0, rotation, turning)
    rotation = np.where(np.isnan(result.rotation)[:, None], np.nan, rotation)
    return named | {"lyapunov": slopes.lyapunov, "invasion": slopes.invasion, "rotation": rotation}
