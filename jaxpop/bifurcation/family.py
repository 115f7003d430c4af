"""A model as a function of its free parameters, and the derivatives of its cycles."""

import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpop.bifurcation.parameters import FreeParameters, Spans
from jaxpop.scans.memory import check_fits
from jaxpop.systems.entries import whole_of
from jaxpop.systems.fingerprint import fingerprint, is_readable
from jaxpop.systems.flat import FlatSystem, hair
from jaxpop.systems.layout import spoiled
from jaxpop.systems.neutral import Neutral, neutral_of
from jaxpop.systems.setting import Setting

#: Operations in a year's Jacobian beyond which default budgets shrink: some milliseconds.
_COSTLY = 10**7
#: What rounding leaves of an absent population.
_DUST = 1e-13
#: About how many matrices of the defining system's rows are alive while it is solved.
_WORKING_COPIES = 32


class Jet(NamedTuple):
    """The map over a whole cycle, to second order along two directions."""

    #: The image of the state, less the state. (n,)
    gap: jax.Array
    #: The image's derivative by the state and the free parameters. (n, n + m)
    first: jax.Array
    #: The derivative of `first @ direction`, for each direction. (2, n, n + m)
    second: jax.Array


class Family:
    """The static part of a problem. Equal families share compiled code.

    The vector `values` holds the free parameters, in the order of `names`. It is dynamic, as are
    the period and the choice of which parameter moves. Every derivative is forward-mode, the
    only mode that an adaptive solver allows.
    """

    def __init__(self, system: FlatSystem, setting: Setting) -> None:
        self.model, self.size = system.model, system.size
        self.free = free = FreeParameters(setting)
        self.names, self.derived = free.names, tuple(setting.derived)
        shapes = setting.shapes([*self.model.params, *self.derived])
        self._resolved = Spans(shapes)
        check_fits(
            _WORKING_COPIES * 8 * self.size * (4 * self.size + len(self.names)),
            f"a threshold of {self.size:,} variables and {len(self.names):,} parameters",
            "use a coarser model, or bracket the threshold with jp.scan",
        )
        neutral, breaking = _neutral(system, setting)
        #: For each free parameter, whether any change of it would undo a total.
        self.breaks_neutral = np.array(
            [n in breaking or whole_of(n) in breaking for n in self.names]
        )
        self.system = system = system.without(neutral)

        def resolve(values: jax.Array) -> jax.Array:
            namespace = setting.namespace(free.given(values))
            resolved = jnp.concatenate([getattr(namespace, name).ravel() for name in shapes])
            if not len(neutral.totals):
                return resolved
            # The start sets the totals, and may itself follow a parameter.
            return jnp.append(resolved, setting.flat(free.given(values))[0])

        self._program = jax.make_jaxpr(resolve)(np.ones(len(self.names)))
        try:
            self._key = fingerprint(system.fingerprint, self._program, self.names, self.derived)
            self._key += repr(breaking)
        except jax.errors.TracerArrayConversionError:
            raise TypeError(
                "the model or a derived value closes over a traced value; pass that value in "
                "`params`, under a new name if need be, and read it from `p`"
            ) from None
        self._key += repr((self.model.name, system.layout.names))
        if system.is_opaque or not is_readable(self._program):
            self._key += uuid.uuid4().hex
        #: The size of a Newton step, relative to the state, at which a solution is accepted.
        self.tolerance = max(1e-9, 10 * system.noise)
        #: The length of branch, relative to the state, within which a crossing is bracketed.
        self.bracket = max(1e-4, 3 * system.noise**0.5)
        #: About how many operations a year's Jacobian takes.
        self.work = system.cost * system.size
        self.is_costly = self.work > _COSTLY
        self.is_limit_cycle = system.is_flow

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def axis(self, name: str) -> np.ndarray:
        """The unit vector of one free parameter."""
        return np.eye(1, len(self.names), self.names.index(name))[0]

    def derive(self, values: Any) -> Mapping[str, jax.Array]:
        """The derived parameters at rows of `values`."""
        if not self.derived:
            return {}
        resolved = self._resolved.split(jax.vmap(self._resolve)(values))
        return {name: resolved[name] for name in self.derived}

    def theta(self, values: jax.Array) -> jax.Array:
        own = self._resolve(values)[: self.model._parameter_layout.size]
        return jnp.append(own, 0.0) if self.system.watches else own

    def iterate(self, x: jax.Array, values: jax.Array, years: Any) -> jax.Array:
        theta, start = self.theta(values), self._resolve(values)[-self.size :]
        system = self.system.off_boundary(hair() * jnp.asarray(self.system.is_population))

        def year(_: int, x: jax.Array) -> jax.Array:
            # A power of a population has no value below zero, and may have no slope at it.
            is_dust = system.is_population & (x < 0) & (x > -_DUST)
            following = system.step(x - jax.lax.stop_gradient(jnp.where(is_dust, x, 0)), theta)
            if not len(system.neutral.totals):
                return following
            leaks = system.neutral.leaks(x, following, system.leak_tolerance)
            return spoiled(system.neutral.rebalanced(following, start), leaks)

        return jax.lax.fori_loop(0, years, year, x)

    def tour(self, x: jax.Array, values: jax.Array, period: Any) -> tuple[jax.Array, jax.Array]:
        """Each entry's least value over a cycle, and the state half way round."""

        def visit(year: Any, carry: tuple) -> tuple:
            x, least, halfway = carry
            x = self.iterate(x, values, 1)
            return x, jnp.minimum(least, x), jnp.where(2 * year == period, x, halfway)

        return jax.lax.fori_loop(1, period, visit, (x, x, jnp.full_like(x, jnp.nan)))[1:]

    def linearise(
        self, x: jax.Array, values: jax.Array, period: Any, axes: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The image less the state, and its derivative by the state and along rows of `axes`."""

        def image(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = self.iterate(x + shift[: self.size], values + shift[self.size :] @ axes, period)
            return moved, moved

        first, moved = jax.jacfwd(image, has_aux=True)(jnp.zeros(self.size + len(axes)))
        return self.system.difference(moved, x), first - jnp.eye(*first.shape)

    def jet(self, x: jax.Array, values: jax.Array, period: Any, directions: jax.Array) -> Jet:
        """`directions` has two rows, each a change of the state and then of the parameters."""

        def image(point: jax.Array) -> jax.Array:
            return self.iterate(point[: self.size], point[self.size :], period)

        def pushed(point: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            push = jax.vmap(lambda row: jax.jvp(image, (point,), (row,)), out_axes=(None, 0))
            moved, rows = push(directions)
            return (moved, rows), moved

        (first, second), moved = jax.jacfwd(pushed, has_aux=True)(jnp.concatenate([x, values]))
        return Jet(self.system.difference(moved, x), first, second)

    def speed(self, x: jax.Array, values: jax.Array, scale: jax.Array) -> jax.Array:
        """How fast a flow moves at x, in units of `scale`."""
        rates = self.system.rate(x, self.theta(values))
        return jnp.max(jnp.abs(jnp.where(self.system.neutral.accumulates, 0, rates) / scale))

    def sizes(self, x: jax.Array) -> jax.Array:
        """The magnitude of each entry's variable; for an angle, a radian."""
        radian = self.system.circumference / (2 * np.pi)
        return jnp.where(self.system.is_angle, radian, self.system.by_variable(jnp.abs(x)))

    def is_infeasible(self, x: jax.Array, scale: jax.Array) -> jax.Array:
        return jnp.any(self.system.is_population & (x < -100 * self.tolerance * scale))

    def without_dust(self, x: jax.Array, scale: jax.Array) -> jax.Array:
        """Populations that are zero to within the tolerance, set to exactly zero."""
        absent = self.system.is_population & (self.sizes(x) < self.tolerance * scale)
        return jnp.where(absent, 0.0, x)

    def _resolve(self, values: jax.Array) -> jax.Array:
        return core.jaxpr_as_fun(self._program)(values)[0]


def _neutral(system: FlatSystem, setting: Setting) -> tuple[Neutral, list[str]]:
    """The neutral directions at the given values, and the parameters that they depend on."""
    traced = [name for name, value in setting.fixed.items() if isinstance(value, jax.core.Tracer)]
    varied = [*setting.varying, *traced]
    neutral = neutral_of(system, setting, varied)
    others = [name for name in setting.fixed if name not in traced] if neutral.dimension else []
    counts = {name: neutral_of(system, setting, [*varied, name]).dimension for name in others}
    return neutral, [name for name, count in counts.items() if count < neutral.dimension]
