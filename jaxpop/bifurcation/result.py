"""A threshold, as users see it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import GetAttrKey

from jaxpop.bifurcation.found import FoundThresholds, Seed
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.problem import Problem
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.types import Number


class Deferred:
    """A traced field that is computed each time it is read, and so is differentiated only then."""

    def __init__(self, compute: Callable[[], dict[str, Number]], plain: dict[str, Number]) -> None:
        """`plain` is what `compute` returns, but with NaN derivatives."""
        self.compute, self._plain, self._trace = compute, plain, get_opaque_trace_state()

    def in_pytree(self) -> dict[str, Number]:
        # JAX flattens an auxiliary output after leaving the trace, when it is too late to compute.
        return self.compute() if get_opaque_trace_state() == self._trace else self._plain


@dataclass(frozen=True, eq=False, repr=False)
class Threshold:
    """Where a steady state or cycle loses stability. It is a pytree.

    A plain call fills it with NumPy numbers. Under `jit` or `vmap` every field is an array, and
    where no threshold was found `kind` is `Bifurcation.NONE` and the numbers are NaN.
    `threshold` says which fields have derivatives.

    Attributes:
        name: The parameter that was varied.
        value: Its value at the threshold.
        kind: A `Bifurcation`.
        period: The length in years, or loops, of the cycle that bifurcates; 0 for an equilibrium.
        state: Variable → its value at one point of that cycle; 0 for a running total.
        params: Every free parameter → its value at the threshold.
        multiplier: The critical multiplier over the whole cycle; of a pair, the upper one.
            A border collision and an infinite period have none.
        rotation: Its argument in turns, from 0 to 1/2. A flow's equilibrium has neither.
        frequency: At a Hopf point, in radians per unit time; otherwise NaN.
        coefficient: c in the normal form: u ← u + c u² at a fold or transcritical point,
            u ← −u (1 + c u²) at a flip, and the real part of c in z ← μz (1 + c |z|²) at a
            Neimark–Sacker point. The state moves by u v or z v + z̄ v̄, where the eigenvector v has
            Euclidean length 1. At an equilibrium the forms are u' = c u² and z' = iωz + c z |z|².
            A cubic coefficient that is lost in rounding is 0, and decides nothing.
        supercritical: Whether a stable attractor grows continuously out of the cycle.
        sensitivity: Every other free parameter → d value / d parameter, in its shape. The entry
            that was varied has 0.
        elasticity: The same in relative terms, d ln value / d ln parameter.
        error: Under random drivers, the standard error of `value`; otherwise NaN.
        sensitivity_error: Under random drivers, that of each sensitivity; otherwise None.

    Examples:
        >>> onset = jp.threshold(jp.models.logistic(), "r", (2, 4))
        >>> isinstance(onset, jp.Threshold)
        True
        >>> print(f"r = {onset.value:.4f}, x = {onset.state['x']:.4f}")
        r = 3.0000, x = 0.6667
    """

    name: str
    value: Number
    kind: Bifurcation | jax.Array
    period: int | jax.Array
    state: dict[str, Number]
    params: dict[str, Number]
    multiplier: complex | Number
    rotation: Number
    coefficient: Number
    supercritical: bool | jax.Array
    sensitivity: dict[str, Number]
    elasticity: dict[str, Number]
    #: None under random drivers, which leave no cycle to continue.
    _family: Family | None
    _seed: Seed | None
    frequency: Number = np.nan
    error: Number = np.nan
    sensitivity_error: dict[str, Number] | None = None

    # A type checker that saw this would allow any attribute.
    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            value = super().__getattribute__(name)
            return value.compute() if isinstance(value, Deferred) else value

    def __repr__(self) -> str:
        return f"<Threshold {self}>"

    def __str__(self) -> str:
        if isinstance(self.kind, jax.core.Tracer) or np.shape(self.kind) or not self.kind:
            return f"{self.name} = {self.value}, kind {self.kind}"
        kind = Bifurcation(int(self.kind))
        words = kind.label
        if self._family is None:
            return f"{self.name} = {self.value:.6g} ± {self.error:.2g}: {words}, under noise"
        if kind == Bifurcation.TRANSCRITICAL and self.coefficient > 0 and not self.supercritical:
            words = f"backward {words}"
        elif kind >= Bifurcation.FLIP and (
            np.abs(self.coefficient) > 0
            or (kind == Bifurcation.PITCHFORK and self.coefficient == 0)
        ):
            words = f"{'super' if self.supercritical else 'sub'}critical {words}"
        if kind == Bifurcation.HOPF:
            words += f" with frequency {self.frequency:.9g}"
        cycle = "" if self.period <= 1 else f" of the {self.period}-cycle"
        return f"{self.name} = {self.value:.12g}: {words}{cycle}"


def plain_threshold(problem: Problem, found: FoundThresholds) -> Threshold:
    """Return the `Threshold` of one row that is not traced."""
    kind, period = Bifurcation(int(found.kind)), int(found.seed.period)
    return as_threshold(problem, found, kind, bool(found.supercritical), period)


def of_others(problem: Problem, parts: Mapping[str, Number]) -> dict[str, Number]:
    """Leave out the parameter that was varied; or, if it is an entry of an array, put 0 there."""
    others = {name: part for name, part in parts.items() if name != problem.name}
    if (array := whole_of(problem.name)) in others:
        is_varied = problem.family.free.split(problem.family.axis(problem.name))[array] > 0
        library = jnp if isinstance(others[array], jax.Array) else np
        others[array] = library.where(is_varied, 0.0, others[array])
    return others


def as_threshold(
    problem: Problem,
    found: FoundThresholds,
    kind: Bifurcation | jax.Array,
    supercritical: bool | jax.Array,
    period: int | jax.Array,
) -> Threshold:
    """Build the `Threshold`. The last three arguments are arrays only if the call is traced."""
    family, name, numbers = problem.family, problem.name, found.numbers
    library = jnp if isinstance(numbers.value, jax.Array) else np
    values = [numbers.value if each == name else v for each, v in zip(family.names, problem.inputs)]
    state = family.space.layout.shown(numbers.x)
    return Threshold(
        name=name,
        value=numbers.value,
        kind=kind,
        period=family.reported_period(period),
        state={each: part[()] for each, part in state.items()},
        params=family.free.split(library.stack(values)),
        multiplier=family.reported_multiplier(numbers.multiplier),
        rotation=family.reported_multiplier(numbers.rotation),
        coefficient=numbers.coefficient,
        supercritical=supercritical,
        sensitivity=of_others(problem, family.free.split(numbers.value_slopes)),
        elasticity=of_others(problem, family.free.split(numbers.elasticities)),
        frequency=numbers.frequency,
        _family=family,
        _seed=found.seed,
    )


_DATA_FIELDS = [each.name for each in fields(Threshold) if each.name not in ("name", "_family")]


def _flatten(found: Threshold) -> tuple[list[tuple[GetAttrKey, object]], tuple[str, Family | None]]:
    parts = ((GetAttrKey(name), object.__getattribute__(found, name)) for name in _DATA_FIELDS)
    children = [(key, v.in_pytree() if isinstance(v, Deferred) else v) for key, v in parts]
    return children, (found.name, found._family)


def _unflatten(static: tuple[str, Family | None], children: Iterable[Any]) -> Threshold:
    return Threshold(name=static[0], _family=static[1], **dict(zip(_DATA_FIELDS, children)))


jax.tree_util.register_pytree_with_keys(Threshold, _flatten, _unflatten)
