"""The leading nonlinear term at a bifurcation, which decides what takes the cycle's place.

The formulas are the projection formulas of centre-manifold theory. The critical eigenvector v
has Euclidean length 1 in the model's own units, and the left one w has w·v = 1. Only products
with w are needed, and a bordered system gives those without it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.collision import multipliers_beside
from jaxpop.bifurcation.critical import Critical, DefiningSystem
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import by_case, choose, extended, in_blocks, largest, norm
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint, solve_bordered

#: The distinct third derivatives along two directions.
_TRIPLES = np.array([(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)])
_COINCIDENT = 1e-3  # rounding splits a double multiplier by far more than it moves a simple one


class NormalForm(NamedTuple):
    multiplier: np.ndarray
    coefficient: np.ndarray
    supercritical: np.ndarray
    #: The quadratic coefficient along the first row of the basis, whose sign varies continuously.
    quadratic: np.ndarray
    #: The greatest modulus of the multipliers that are not critical.
    radius: np.ndarray
    multipliers: np.ndarray
    #: The quadratic term vanishes, and no absent population is involved.
    is_symmetric: np.ndarray
    #: The cubic term would decide the criticality, but is lost in the error of its parts.
    is_degenerate: np.ndarray

    @property
    def reported(self) -> np.ndarray:
        """The coefficient, with no sign from rounding. A pitchfork's is 0, unless degenerate."""
        return np.where(
            self.is_degenerate, np.where(self.is_symmetric, np.nan, 0.0), self.coefficient
        )


def normal_form(family: Family, defining: DefiningSystem, critical: Critical) -> NormalForm:
    def block(given: tuple[DefiningSystem, Critical]) -> NormalForm:
        cases = partial(_at_border, family), partial(_normal_form, family)
        return by_case(given[0].is_collision, *cases, *given)

    return in_blocks(family.block, block, (defining, critical))


def _at_border(family: Family, defining: DefiningSystem, critical: Critical) -> NormalForm:
    """No multiplier is critical there. Those given are of the more stable side."""
    own, far = multipliers_beside(family, defining, critical)
    multipliers = choose(np.abs(far[:, 0]) < np.abs(own[:, 0]), far, own)
    unknown, no = np.full(len(own), np.nan), np.zeros(len(own), bool)
    radius = np.abs(multipliers[:, 0])
    return NormalForm(unknown + 0j, unknown, no, unknown, radius, multipliers, no, no)


def _normal_form(family: Family, defining: DefiningSystem, critical: Critical) -> NormalForm:
    kind, block = defining.kind, critical.block
    is_pair, is_flip = kind == Bifurcation.NEIMARK_SACKER, kind == Bifurcation.FLIP
    cosine = ((block[:, 0, 0] + block[:, 1, 1]) / 2).clip(-1, 1)
    # Of a small angle the cosine keeps too few digits to give the sine.
    square = -block[:, 0, 1] * block[:, 1, 0] - ((block[:, 0, 0] - block[:, 1, 1]) / 2) ** 2
    mu = np.where(is_pair, cosine + 1j * np.sqrt(square.clip(0, 1)), np.where(is_flip, -1, 1))
    weights = np.stack([block[:, 1, 0], mu - block[:, 0, 0]], axis=1)
    weights = np.where(is_pair[:, None], weights, [1, 0])
    basis = critical.basis * np.stack([np.ones_like(is_pair), is_pair], axis=1)[..., None]
    weights /= norm((weights[:, None] @ basis)[:, 0])[:, None]
    base = defining.base_point(critical)._replace(axes=defining.axes[:, :0])
    quadratic, cubic, parts = _projected(family, base, basis / defining.scale[:, None], weights, mu)
    is_flat = np.abs(cubic) <= 10 * family.tolerance * parts
    cubic /= np.where(is_pair, 2, 6)

    v = (weights[:, None] @ basis)[:, 0].real
    # The move along v that is as large as the state, whatever the units of that and of time.
    reach = 1 / norm(v / defining.scale)
    inward = reach * np.sum(
        v / defining.scale * family.is_absent(critical.x, defining.scale), axis=1
    )
    is_invasion = np.abs(inward) > 1e-12
    sign = np.sign(np.where(is_invasion, inward, v[np.arange(len(v)), np.abs(v).argmax(axis=1)]))
    is_pitchfork = np.abs(quadratic) <= 1e-6 * reach * np.abs(cubic)
    is_symmetric = is_pitchfork & ~is_invasion & (kind == Bifurcation.TRANSCRITICAL)
    is_degenerate = is_flat & (is_pair | is_flip | is_symmetric)
    # A crossing hands stability to the other branch, which is of use only if it is not negative.
    is_usable = np.where(is_invasion, sign * quadratic < 0, ~np.isnan(quadratic))
    is_continuous = np.where(is_pitchfork, cubic < 0, is_usable)
    coefficient = np.where(is_pair | is_flip, cubic, sign * quadratic)
    supercritical = ~is_degenerate & np.where(
        is_pair | is_flip, cubic < 0, (kind == Bifurcation.TRANSCRITICAL) & is_continuous
    )

    multipliers = family.jet(base).multipliers()
    apart = np.minimum(np.abs(multipliers - mu[:, None]), np.abs(multipliers.conj() - mu[:, None]))
    radius = largest(np.where(apart <= _COINCIDENT, 0, np.abs(multipliers)))
    return NormalForm(
        mu, coefficient, supercritical, quadratic, radius, multipliers, is_symmetric, is_degenerate
    )


def _projected(
    family: Family, base: BasePoint, basis: np.ndarray, weights: np.ndarray, mu: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the quadratic and cubic terms along v, and the size of what may cancel in the cubic.

    The critical eigenvector v is the sum of the basis with these `weights`.
    """
    jet, v = family.model_jet(base, basis), (weights[:, None] @ basis)[:, 0]
    eigenvalue, is_one = family.eigenvalues(mu), (mu == 1)[:, None]

    def bilinear(weights: np.ndarray, u: np.ndarray) -> np.ndarray:
        return (weights[:, None] @ jet.second(u[:, None, None])[:, :, 0])[:, 0]

    def solved(shift: np.ndarray, is_singular: np.ndarray, *sides: np.ndarray) -> np.ndarray:
        """Solve a bordered system. If the shift is an eigenvalue, the part along v stands last."""
        constraint = extended(v.conj() * is_singular, ~is_singular[:, 0])[:, None]
        padded = extended(np.stack(sides, axis=1), 0)
        return solve_bordered(jet, shift, constraint, padded, v * is_singular)

    (a, b), (a_, b_) = weights.T, weights.T.conj()
    mixture = [a * a * a_, a * a * b_ + 2 * a * b * a_, b * b * a_ + 2 * a * b * b_, b * b * b_]
    # The third derivative along v, v and v̄.
    cube = (
        np.stack(mixture, axis=1)[:, None] @ family.third_derivatives(base, basis[:, _TRIPLES])
    )[:, 0]
    constant, doubled, divisor = family.normal_form_factors(mu)
    square = bilinear(weights, v)
    mean = solved(constant, is_one, -bilinear(weights, v.conj()))[:, 0, :-1]
    harmonic = solved(doubled, is_one, -square)[:, 0, :-1]
    total = cube + 2 * bilinear(weights, mean) + bilinear(weights.conj(), harmonic)
    quadratic, cubic = solved(eigenvalue, np.ones_like(is_one), square, total)[..., -1].T
    squares = np.where(is_one[:, 0], 0, np.abs(quadratic**2 / eigenvalue))
    return quadratic.real / 2, (cubic / divisor).real, np.abs(cubic) + squares
