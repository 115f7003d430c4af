"""Drivers that repeat after some years, and the model whose step is all of those years."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.types import Named, Number, Params, Values
from jaxpop.jaxprs.fingerprint import Digest, digest
from jaxpop.jaxprs.varied import Leaves, varied
from jaxpop.model.base import Model
from jaxpop.model.driven import DrivenModel, with_inputs
from jaxpop.model.drivers import Record, Rhythm
from jaxpop.model.setting import Setting
from jaxpop.model.wrapping import WrappingModel
from jaxpop.state.summary import DrivenValues, Measure, Summary

#: In turns a year: how far from a fraction the rounding of a period may take a rhythm.
_ROUNDING = 1e-13
#: The most years over which a rhythm's cycles are solved for.
_LONGEST = 256


def years_to_repeat(model: DrivenModel, thetas: np.ndarray, most: int) -> np.ndarray:
    """Return for each row of parameters the years after which all drivers repeat; 0 for never.

    A rhythm that needs more than `most` years counts as one that never repeats.
    """
    years = np.full(len(thetas), int(not model._is_random))
    p = model._parameter_layout.unflatten(thetas)
    for driver in model.inputs.values():
        if isinstance(driver, Record):
            years = np.lcm(years, driver._years)
        elif isinstance(driver, Rhythm):
            with jax.enable_x64(True):
                lengths = np.asarray(jax.vmap(model.year_length)(p))
            turns = np.asarray(driver._turns_in(lengths, p._asdict()))
            years = np.lcm(years, _denominators(turns, most))
    return years


def over_whole_repeats(
    model: Model, params: Values, initial: Values, varying: Sequence[str]
) -> tuple[Model, Values]:
    """Return the model whose cycles are those of one with drivers, and the parameters for that."""
    driven, params = with_inputs(model, params, initial, varying)
    if not (isinstance(driven, DrivenModel) and driven.inputs):
        return driven, params
    if driven._is_random:
        name = next(name for name, driver in driven.inputs.items() if driver._is_random)
        raise ValueError(
            f"there are no cycles under the random driver {name!r}; hold it still with "
            f"params={{{name!r}: 0}}, or use jp.threshold or a scan for the zeros of its exponents"
        )
    if varied := driven._timing.intersection(varying):
        raise ValueError(f"{min(varied)!r} sets when the drivers repeat, so no cycle can follow it")
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        names = Setting(driven, params, initial, varying).namespace({})
        timed = (
            getattr(names, name) if name in driven._timing else np.ones(shape)
            for name, shape in driven._parameter_layout.shapes.items()
        )
        theta = np.concatenate([np.ravel(value) for value in timed])
        (years,) = years_to_repeat(driven, theta[None], _LONGEST)
    if not years:
        raise ValueError(
            f"the rhythms do not repeat within {_LONGEST} years, so there are no cycles; choose "
            "a period that is a simple fraction of a year, or use jp.scan"
        )
    return RepeatingModel(driven, int(years)), params


def _denominators(numbers: np.ndarray, most: int) -> np.ndarray:
    distinct, places = np.unique(numbers, return_inverse=True)
    found = np.zeros(len(distinct), int)
    for q in range(most, 0, -1):
        miss = np.abs(q * distinct - np.round(q * distinct))
        found[miss <= q * _ROUNDING * distinct] = q
    return found[places]


class RepeatingModel(WrappingModel[DrivenModel]):
    """Its step is so many years of a driven model, from its year 0.

    If `years` is None, their number is one more parameter, which comes last.
    """

    def __init__(self, yearly: DrivenModel, years: int | None) -> None:
        self._years, self._timing = years or 0, yearly._timing
        own = [name for name in yearly.params if name not in yearly.inputs]
        params = {name: yearly.params[name] for name in own}
        shapes = {name: yearly._shapes[name] for name in own}
        if years is None:
            # An input's name is free here, and can be no other's.
            count = next(iter(yearly.inputs))
            params[count], shapes[count] = 1.0, ()
        super().__init__(yearly, params, shapes)

    def _count(self, p: Params) -> Array | int:
        return self._years or jax.lax.stop_gradient([*p][-1]).astype(int)

    def _in_year(self, p: Params, year: Number) -> Params:
        """Return the driven model's parameters, with the inputs of this year."""
        yearly, values = self._inner, dict(zip(self.params, p))
        values |= dict.fromkeys(yearly.inputs, jnp.zeros(()))
        own = yearly._Params(*(jnp.asarray(values[name]) for name in yearly.params))
        for name, driver in yearly.inputs.items():
            if isinstance(driver, Rhythm):
                turns = year * driver._turns_in(yearly.year_length(own), values)
                # A whole turn that rounding has left just short would read as the cycle's end.
                whole = jnp.floor(turns * (1 + 8 * jnp.finfo(jnp.result_type(float)).eps))
                values[name] = jax.lax.stop_gradient(jnp.maximum(turns - whole, 0))
            elif isinstance(driver, Record):
                values[name] = jnp.asarray(year % driver._years, float)
        return yearly._Params(*(jnp.asarray(values[name]) for name in yearly.params))

    def _unwrapped(self, s: Named, following: Named) -> Named:
        """Return the end of a year that began at `s`, wrapped, with the whole turns put back."""
        wrapped = self._wrapped(s)
        turns = {name: getattr(s, name) - getattr(wrapped, name) for name in self.angles}
        return s._make(following)._replace(**{n: getattr(following, n) + turns[n] for n in turns})

    def _with_history(self, s: Named, p: Params) -> Named:
        return self._inner._with_history(s, self._in_year(p, 0)) if self._layout.nodes else s

    def _years_remembered(self, p: Params) -> Array | float:
        return self._inner._years_remembered(self._in_year(p, 0)) / self._count(p)

    def _check_parameters(self, p: Params, driven: Sequence[str] = ()) -> None:
        if self._layout.nodes:
            with jax.enable_x64(True):
                self._inner._check_parameters(jax.vmap(lambda p: self._in_year(p, 0))(p))

    def _year(self, s: Named, p: Params) -> Named:
        def year(k: Array, s: Named, p: Params) -> Named:
            return self._unwrapped(s, self._inner._year(self._wrapped(s), self._in_year(p, k)))

        def years(s: Named, p: Params) -> Named:
            return jax.lax.fori_loop(0, self._count(p), lambda k, s: year(k, s, p), s)

        def jvp(
            primals: tuple[Named, Params], tangents: tuple[Named, Params]
        ) -> tuple[Named, Named]:
            (s, p), own = primals, varied(primals[1], tangents[1])

            def pushed(k: Array, now: tuple[Named, Named]) -> tuple[Named, Named]:
                def of_leaves(s: Named, leaves: Leaves) -> Named:
                    return year(k, s, own.with_leaves(leaves))

                return jax.jvp(of_leaves, (now[0], own.values), (now[1], own.tangents))

            given = varied(s, tangents[0]).tangents
            tangent = s._make(given.get(k, jnp.zeros_like(value)) for k, value in enumerate(s))
            return jax.lax.fori_loop(0, self._count(p), pushed, (s, tangent))

        if not self._is_continuous:
            return years(s, p)
        # JAX cannot take a solver's own rule through a loop if its tolerance is traced.
        differentiable = jax.custom_jvp(years)
        differentiable.defjvp(jvp, symbolic_zeros=True)
        return differentiable(s, p)

    def _year_with_summary(
        self, s: Named, p: Params, measure: Measure
    ) -> tuple[Named, Summary[Array]]:
        share = 1 / self._count(p)

        def year(k: Array, now: tuple[Named, Summary[Array]]) -> tuple[Named, Summary[Array]]:
            (s, total), inputs = now, self._in_year(p, k)
            following, own = self._inner._year_with_summary(self._wrapped(s), inputs, measure)
            mean, variation = jax.tree.map(
                lambda old, new: old + share * new,
                (total.mean, total.variation),
                (own.mean, own.variation),
            )
            low, high = jnp.minimum(total.low, own.low), jnp.maximum(total.high, own.high)
            return self._unwrapped(s, following), Summary(mean, low, high, variation)

        first = measure(s, {})
        zeros = jnp.zeros_like(first)
        empty = Summary(zeros, first, first, zeros if self._is_continuous else None)
        return jax.lax.fori_loop(0, self._count(p), year, (s, empty))

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        def year(s: Named, k: Array) -> tuple[Named, Array]:
            following, gaps = self._inner._year_with_gaps(self._wrapped(s), self._in_year(p, k))
            return self._unwrapped(s, following), gaps

        following, gaps = jax.lax.scan(year, s, jnp.arange(self._years))
        return following, gaps.ravel()

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        if not self._is_continuous:
            return super()._changes(phase, s, p)
        years = jnp.asarray(phase * self._count(p))
        return self._inner._changes(years % 1, s, self._in_year(p, jnp.floor(years)))

    def _observe(self, s: Named, p: Params, driven: DrivenValues | None = None) -> dict[str, Array]:
        return self._inner._observe(s, self._in_year(p, 0), driven)

    def _duration(self, p: Params) -> Array | float:
        return self._count(p) * self._inner._duration(self._in_year(p, 0))

    def _identity(self) -> Digest:
        return digest(self._inner._identity(), self._years, self._inner.written_formulas())
