"""The second derivatives of a threshold that has been found, by the parameters that vary."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpop.bifurcation.critical import DefiningSystem
from jaxpop.bifurcation.defining_system import second_derivatives_of
from jaxpop.bifurcation.found import FoundThresholds, Seed, is_imperfect, parameter_sizes
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import put, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.problem import host_float64
from jaxpop.jaxprs.callback import called_back
from jaxpop.jaxprs.implicit import Places, Solved


class Differentiable(NamedTuple):
    """The numbers of a threshold that have derivatives, or those derivatives."""

    value: np.ndarray
    x: np.ndarray
    rotation: np.ndarray
    frequency: np.ndarray


SolvedThreshold = Solved[Differentiable, Seed]


def as_solved(found: FoundThresholds) -> SolvedThreshold:
    numbers = found.numbers
    values = Differentiable(numbers.value, numbers.x, numbers.rotation, numbers.frequency)
    slopes = Differentiable(
        numbers.value_slopes, numbers.x_slopes.mT, numbers.rotation_slopes, numbers.frequency_slopes
    )
    return Solved(values, slopes, found.seed)


def hessians_of(
    family: Family, name: str, solved: SolvedThreshold, firsts: Places, lasts: Places
) -> Differentiable:
    """Return one traced threshold's second derivatives, by a callback.

    Each has a first axis for the free parameters `firsts`, and a last one for `lasts`.
    """
    # Each pair is solved for once, so that the Hessian is symmetric to the bit.
    grid = np.stack(np.meshgrid(firsts, lasts, indexing="ij"), axis=-1)
    pairs, places = np.unique(np.sort(grid).reshape(-1, 2), axis=0, return_inverse=True)
    leaves, structure = jax.tree.flatten(solved)
    forms = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

    def on_the_host(*flat: np.ndarray) -> Differentiable:
        parts = (part.reshape(-1, *f.shape).astype(f.dtype) for part, f in zip(flat, forms))
        with host_float64():
            return _by_pairs(family, name, jax.tree.unflatten(structure, parts), pairs)

    like = _unknown(family, 1, len(pairs))
    by_pairs = called_back(on_the_host, like, [leaf.ravel() for leaf in leaves])
    places = places.reshape(grid.shape[:2])
    return jax.tree.map(lambda part: part[places].swapaxes(1, -1), by_pairs)


def _unknown(family: Family, rows: int, count: int) -> Differentiable:
    shapes = (), (family.size,), (), ()
    return Differentiable(*(np.full((rows, count, *shape), np.nan) for shape in shapes))


def _by_pairs(
    family: Family, name: str, solved: SolvedThreshold, pairs: np.ndarray
) -> Differentiable:
    """Return the second derivatives of rows of thresholds, with an axis for the pairs."""
    family = family.for_second_derivatives()
    step_times, is_found = solved.context.step_time, np.isfinite(solved.values.value)
    is_found &= ~np.isin(solved.context.kind, (Bifurcation.NONE, Bifurcation.BORDER_COLLISION))
    hessians = _unknown(family, len(is_found), len(pairs))
    for step_time in np.unique(step_times[is_found]):
        rows = np.flatnonzero(is_found & (step_times == step_time))
        put(hessians, rows, _of_found(family.retimed(step_time), name, take(solved, rows), pairs))
    return hessians


def _of_found(
    family: Family, name: str, solved: SolvedThreshold, pairs: np.ndarray
) -> Differentiable:
    values, slopes, seed = solved
    scale, unit = seed.scale[:, :-1], seed.scale[:, -1:]
    defining = DefiningSystem.in_one_parameter(
        family, seed.kind, seed.period, scale, unit * family.axis(name)
    )
    second = second_derivatives_of(family, defining, seed.critical, pairs)
    # Branches may part at second order only, as they do for immigration at the rate a × b.
    reach = parameter_sizes(seed.critical)[:, pairs].prod(axis=-1)
    is_undefined = is_imperfect(second.imperfection * reach, defining.tolerance)
    is_undefined |= ~np.isfinite(slopes.value[:, pairs]).all(axis=-1)
    undefined = np.where(is_undefined, np.nan, 0.0)

    # The block's trace is 2 cos(2π rotation).
    angle, turning = 2 * np.pi * values.rotation[:, None], slopes.rotation[:, pairs].prod(axis=-1)
    of_trace = np.trace(second.block, axis1=2, axis2=3)
    rotation = -(of_trace / (4 * np.pi) + 2 * np.pi * np.cos(angle) * turning) / np.sin(angle)
    rotation = np.where(seed.kind[:, None] == Bifurcation.NEIMARK_SACKER, rotation, 0) + undefined
    slope, curvature = family.frequency_derivatives(values.rotation[:, None])
    frequency = slope * rotation + curvature * turning
    hessians = Differentiable(
        value=second.steps[..., 0] * unit + undefined,
        x=second.x * scale[:, None] + undefined[..., None],
        rotation=rotation,
        frequency=np.where(np.isnan(values.frequency[:, None]), np.nan, frequency),
    )
    return jax.tree.map(lambda part: np.where(np.isfinite(part), part, np.nan), hessians)
