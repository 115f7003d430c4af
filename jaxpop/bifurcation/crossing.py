"""From a short bracket on a branch to the exact bifurcation inside it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.bifurcation.compiling import compiled, is_traced
from jaxpop.bifurcation.corrector import Path
from jaxpop.bifurcation.defining import Critical, Frame, Solution, solve_critical
from jaxpop.bifurcation.equilibria import Equilibria
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.march import Walk
from jaxpop.bifurcation.normal_form import NormalForm, normal_form

#: In brackets: how far from the walk's last point a solution may lie.
_NEAR = 10


class Crossing(NamedTuple):
    frame: Frame
    solution: Solution
    form: NormalForm
    #: Whether the defining system was solved, and inside the bracket.
    found: jax.Array


def reported_kind(family: Family, kind: Any, is_symmetric: Any) -> jax.Array:
    """Pitchforks and Hopf points solve the equations of other kinds."""
    kind = jnp.where(
        (kind == Bifurcation.TRANSCRITICAL) & is_symmetric, Bifurcation.PITCHFORK, kind
    )
    is_hopf = (kind == Bifurcation.NEIMARK_SACKER) & isinstance(family, Equilibria)
    return jnp.where(is_hopf, Bifurcation.HOPF, kind)


def pinpoint(family: Family, path: Path, walk: Walk) -> Crossing:
    frame, guess = _guess(path, walk, family.tolerance)
    solution = solve_critical(family, frame, guess)
    found = _is_inside(family, path, walk, frame, solution)
    if family.system.is_population.any() and (is_traced(found) or not found):
        # A population that dies out may take the model's smoothness with it.
        edge, start = _on_the_boundary(family, frame, guess, found)
        other = solve_critical(family, edge, start)
        frame, solution = jax.tree.map(partial(jnp.where, found), (frame, solution), (edge, other))
        found = _is_inside(family, path, walk, frame, solution)
    form = normal_form(family, frame, solution.critical, solution.jet)
    return Crossing(frame, solution, form, found)


@compiled
def _on_the_boundary(
    family: Family, frame: Frame, guess: Critical, is_needless: jax.Array
) -> tuple[Frame, Critical]:
    """The guess with its faint populations at zero. NaN makes the solver stop at once."""
    is_faint = family.system.is_population & (
        family.sizes(guess.x) < _NEAR * family.bracket * frame.scale
    )
    is_real = frame.kind <= Bifurcation.TRANSCRITICAL
    x = jnp.where(is_faint.any() & is_real & ~is_needless, jnp.where(is_faint, 0, guess.x), jnp.nan)
    kind = jnp.full_like(frame.kind, Bifurcation.TRANSCRITICAL)
    return frame._replace(kind=kind), guess._replace(x=x)


@compiled
def _guess(path: Path, walk: Walk, tolerance: Any) -> tuple[Frame, Critical]:
    before, point = walk.before, walk.point
    multipliers, vectors = jnp.linalg.eig(point.monodromy)
    old, new = jnp.abs(before.multipliers), jnp.abs(point.multipliers)
    # The multipliers that crossed are those nearest the circle on the side that gained some.
    gained = jnp.sum(new >= 1) - jnp.sum(old >= 1)
    height = jnp.abs(multipliers) - 1
    distance = jnp.where(gained * height < 0, jnp.inf, jnp.abs(height))
    reach = jnp.sort(distance)[jnp.maximum(jnp.abs(gained) - 1, 0)] + tolerance
    # When a population that breeds once invades, several roots of unity cross together. The
    # root 1 is the one that says so.
    is_growth = (distance <= reach) & (multipliers.imag == 0) & (multipliers.real > 0)
    index = jnp.argmin(jnp.where(is_growth, distance - 1, distance))
    mu, vector = multipliers[index], vectors[:, index]

    is_pair = mu.imag != 0
    is_halving = walk.is_halving & is_growth[index]
    is_regular = jnp.max(jnp.abs(point.regularity - before.regularity)) < 0.1
    is_fold = is_regular & (point.tangent[-1] * before.tangent[-1] <= 0)
    kind = jnp.select(
        [is_pair, (mu.real < 0) | is_halving, is_fold],
        [Bifurcation.NEIMARK_SACKER, Bifurcation.FLIP, Bifurcation.FOLD],
        Bifurcation.TRANSCRITICAL,
    ).astype(int)

    scale, unit = point.scale[:-1], point.scale[-1]
    real = jnp.where(is_halving, -1.0, mu.real)
    block = jnp.array([[real, -mu.imag], [mu.imag, jnp.where(is_pair, real, 0.0)]])
    # t is the branch's slope, less its part along v.
    slope = point.tangent[:-1] - (point.tangent[:-1] @ vector.real) * vector.real
    slope = jnp.where(jnp.abs(point.tangent[-1]) > 1e-2, slope / point.tangent[-1], 0.0)
    second = jnp.where(kind == Bifurcation.TRANSCRITICAL, slope, vector.imag)
    # With no crossing, NaN makes the solver stop at once.
    x = jnp.where(walk.outcome == Outcome.CROSSED, point.place[:-1], jnp.nan)
    basis = jnp.stack([vector.real, second]) * scale
    frame = Frame(
        kind=kind,
        period=jnp.where(is_halving, path.period // 2, path.period).astype(int),
        scale=scale,
        axes=jnp.stack([unit * path.axis, jnp.zeros_like(path.axis)]),
        across=unit * path.axis,
        normal=jnp.zeros(len(x) + 2).at[-1].set(1.0),
        tolerance=jnp.asarray(tolerance, float),
    )
    return frame, Critical(x, path.at(point.place[-1]), basis, block, jnp.zeros(()))


@compiled
def _is_inside(
    family: Family, path: Path, walk: Walk, frame: Frame, solution: Solution
) -> jax.Array:
    critical = solution.critical
    place = jnp.append(critical.x, critical.values @ path.axis)
    is_near = (
        jnp.linalg.norm((place - walk.point.place) / walk.point.scale) < _NEAR * family.bracket
    )
    # det M = 1 also holds for a real pair μ and 1/μ, which is no bifurcation.
    is_on_circle = jnp.abs(jnp.trace(critical.block)) < 2 + 100 * frame.tolerance
    return solution.found & is_near & is_on_circle
