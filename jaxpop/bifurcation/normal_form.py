"""The leading nonlinear term at a bifurcation, which decides what takes the cycle's place.

The formulas are the projection formulas of centre-manifold theory. The critical eigenvector v
has Euclidean length 1 in the model's own units, and the left one w has w·v = 1.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.compiling import compiled
from jaxpop.bifurcation.defining import Critical, Frame
from jaxpop.bifurcation.equilibria import Equilibria
from jaxpop.bifurcation.family import Family, Jet
from jaxpop.bifurcation.kinds import Bifurcation

#: The distinct third derivatives along two directions.
_TRIPLES = np.array([(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)])
_COINCIDENT = 1e-3  # rounding splits a double multiplier by far more than it moves a simple one


class NormalForm(NamedTuple):
    multiplier: Any
    coefficient: Any
    supercritical: Any
    #: The quadratic coefficient along the first row of the basis, whose sign varies continuously.
    quadratic: Any
    #: The greatest modulus of the multipliers that are not critical.
    radius: Any
    multipliers: Any
    #: The quadratic term vanishes, and no absent population is involved.
    is_symmetric: Any


class _Terms(NamedTuple):
    """The derivatives of a cycle's map, or of a flow's field, along the critical basis."""

    linear: Any
    squares: Any
    cubes: Any


def normal_form(family: Family, frame: Frame, critical: Critical, jet: Jet) -> NormalForm:
    terms, absent = _expansion(family, frame, critical, jet)
    jacobian, is_field = jet.first[:, : family.size], np.bool_(isinstance(family, Equilibria))
    return _project(frame.kind, critical.basis, critical.block, jacobian, terms, absent, is_field)


@partial(compiled, is_light=True)
def _expansion(family: Family, frame: Frame, critical: Critical, jet: Jet) -> tuple[_Terms, Any]:
    """The terms, and which entries of the state are absent populations."""
    x, n = critical.x, family.size

    def along(directions: Any) -> Any:
        function: Any = partial(family.iterate, values=critical.values, years=frame.period)
        if isinstance(family, Equilibria):
            function = partial(family.field, values=critical.values)
        for direction in directions:
            function = partial(lambda f, way, x: jax.jvp(f, (x,), (way,))[1], function, direction)
        return function

    cubes = jax.vmap(lambda directions: along(directions)(x))(critical.basis[_TRIPLES])
    terms = _Terms(jet.first[:, :n], jet.second[:, :, :n], cubes)
    if isinstance(family, Equilibria):
        squares = jax.vmap(lambda row: jax.jacfwd(along([row]))(x))(critical.basis)
        terms = _Terms(jax.jacfwd(along([]))(x), squares, cubes)
    return terms, family.system.is_population & (family.without_dust(x, frame.scale) == 0)


@compiled
def _project(
    kind: Any, basis: Any, block: Any, jacobian: Any, terms: _Terms, absent: Any, is_field: Any
) -> NormalForm:
    linear, squares, cubes = terms
    is_pair, is_flip = kind == Bifurcation.NEIMARK_SACKER, kind == Bifurcation.FLIP
    cosine = jnp.clip(jnp.trace(block) / 2, -1, 1)
    mu = jnp.where(is_pair, cosine + 1j * jnp.sqrt(1 - cosine**2), jnp.where(is_flip, -1, 1))
    weights = jnp.where(is_pair, jnp.array([block[1, 0], mu - block[0, 0]]), jnp.array([1, 0j]))
    weights /= jnp.linalg.norm(weights @ basis)
    v, identity = weights @ basis, jnp.eye(len(jacobian))
    bordered = jnp.block([[jacobian.T - mu * identity, v.conj()[:, None]], [v, jnp.zeros(1)]])
    w = jnp.linalg.solve(bordered, jnp.zeros(len(v) + 1).at[-1].set(1.0))[:-1]

    a, b = weights
    with_v = a * squares[0] + b * squares[1]  # u → the second derivative along v and u
    a_, b_ = weights.conj()
    mixture = [a * a * a_, a * a * b_ + 2 * a * b * a_, b * b * a_ + 2 * a * b * b_, b * b * b_]
    cube = jnp.array(mixture) @ cubes  # the third derivative along v, v and v̄
    # At a multiplier of 1 the response is wanted off the critical direction only.
    deflated = linear - jnp.where(is_pair | is_flip, 0, jnp.outer(v, w))
    still, turn = jnp.where(is_field, 0, 1), jnp.where(is_field, 1, mu)
    doubled = jnp.where(is_field, 2 * (w @ linear @ v) * is_pair, mu**2)
    mean = jnp.linalg.solve(still * identity - deflated, with_v @ v.conj())
    harmonic = jnp.linalg.solve(doubled * identity - deflated, with_v @ v)
    cubic = (w @ (cube + 2 * with_v @ mean + with_v.conj() @ harmonic) / turn).real
    cubic /= jnp.where(is_pair, 2, 6)
    quadratic = (w @ with_v @ v).real / 2

    inward = jnp.sum(jnp.where(absent, v.real, 0))
    is_invasion = jnp.abs(inward) > 1e-12
    sign = jnp.sign(jnp.where(is_invasion, inward, v.real[jnp.argmax(jnp.abs(v))]))
    is_pitchfork = quadratic**2 <= 1e-12 * jnp.abs(cubic)
    # A crossing hands stability to the other branch, which is of use only if it is not negative.
    is_gentle = jnp.where(is_pitchfork, cubic < 0, ~is_invasion | (sign * quadratic < 0))
    coefficient = jnp.where(is_pair | is_flip, cubic, sign * quadratic)
    supercritical = jnp.where(
        is_pair | is_flip, cubic < 0, (kind == Bifurcation.TRANSCRITICAL) & is_gentle
    )

    multipliers = jnp.linalg.eigvals(jnp.nan_to_num(jacobian))
    apart = jnp.minimum(jnp.abs(multipliers - mu), jnp.abs(multipliers - mu.conj()))
    radius = jnp.max(jnp.where(apart > _COINCIDENT, jnp.abs(multipliers), 0))
    return NormalForm(
        mu, coefficient, supercritical, quadratic, radius, multipliers, is_pitchfork & ~is_invasion
    )
