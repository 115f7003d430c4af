"""Models in discrete time."""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Named, Number, Params, Step, TimedStep
from jaxpop.integrate.gaps import gaps_in_map
from jaxpop.integrate.stepper import State
from jaxpop.jaxprs.fingerprint import Digest
from jaxpop.jaxprs.tracing import check_signature
from jaxpop.model.base import Keywords, Model
from jaxpop.model.calls import function_name
from jaxpop.model.unwrapping import unwrapped
from jaxpop.state.summary import Measure, Summary, Trajectory

Output = TypeVar("Output")

#: More seasons than this run in a loop, which compiles sooner. Fingerprints depend on it.
_MOST_UNROLLED = 6


class Map(Model):
    """A model whose year is one call of `step(s, p)`.

    `s` and `p` are named tuples: write `s.x`, or `x, y = s`. The function returns next year's
    state as a tuple, list, dict, named tuple or array, or as a bare value if there is one
    variable. The keywords are those of `Model`.

    Examples:
        >>> def step(s, p):
        ...     return p.r * s.x * (1 - s.x)
        >>> logistic = jp.Map(step, state={"x": 0.5}, params={"r": 3.0})
        >>> print(logistic.advance()["x"])
        0.75
    """

    def __init__(self, step: Step, **keywords: Unpack[Keywords]) -> None:
        check_signature("the step", step, "s", "p")
        keywords["name"] = keywords.get("name") or function_name(step)
        super().__init__(**keywords)
        self._step = step

    def _year(self, s: Named, p: Params) -> Named:
        def year(s: Named, p: Params) -> Named:
            return self._state_from("the step", self._step, s, p)

        p = self._params_at(p, 0.0)
        return unwrapped(year, self.angles, s, p) if self.angles else year(s, p)

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        def step(state: State) -> Named:
            return self._state_from("the step", self._step, s._make(state), self._params_at(p, 0.0))

        return self._year(s, p), gaps_in_map(step, tuple(s))

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        step = self._digest_of("the step", self._step, self._layout.coerce, s, p)
        return super()._definition(s, p) | {"step": step}


class SeasonalMap(Model):
    """A model whose year is `seasons` calls of `step(k, s, p)`, for k = 0 … seasons − 1.

    Statistics cover the state at the start of every season. The keywords are those of `Model`.

    Examples:
        A population that triples in the first of three seasons, and halves in the others:

        >>> def step(k, s, p):
        ...     return s.x * jnp.where(k == 0, p.births, 0.5)
        >>> model = jp.SeasonalMap(step, 3, state={"x": 8.0}, params={"births": 3.0})
        >>> print(model.advance()["x"])
        6.0
    """

    def __init__(self, step: TimedStep, seasons: int, **keywords: Unpack[Keywords]) -> None:
        check_signature("the step", step, "k", "s", "p")
        keywords["name"] = keywords.get("name") or function_name(step)
        super().__init__(**keywords)
        self._step, self._seasons = step, whole_number("seasons", seasons)

    def _year(self, s: Named, p: Params) -> Named:
        return self._through_seasons(s, p, None, lambda *_: None)[0]

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        def step(season: int | jax.ShapeDtypeStruct) -> Digest:
            return self._digest_of("the step", self._step, self._layout.coerce, season, s, p)

        steps = None
        if self._seasons > _MOST_UNROLLED:
            with contextlib.suppress(TypeError):
                steps = [step(jax.ShapeDtypeStruct((), int, weak_type=True))]
        steps = steps or list(map(step, range(self._seasons)))
        return super()._definition(s, p) | {"seasons": self._seasons, "steps": steps}

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        # In a loop the season's number is not known, so a table that is too short would not show.
        with contextlib.suppress(TypeError, IndexError):
            self._state_from("the step", self._step, np.int32(self._seasons - 1), s, p)
        return super()._changes(phase, s, p)

    def _year_with_summary(
        self, s: Named, p: Params, measure: Measure
    ) -> tuple[Named, Summary[Array]]:
        def update(total: Summary[Array], s: Named, t: Number) -> Summary[Array]:
            values = measure(s, self._driven_at(t))
            mean = total.mean + values / self._seasons
            return Summary(mean, jnp.minimum(total.low, values), jnp.maximum(total.high, values))

        first = measure(s, self._driven_at(0.0))
        return self._through_seasons(s, p, Summary(jnp.zeros_like(first), first, first), update)

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        def season(s: Named, k: Array | int) -> tuple[Named, Array]:
            def step(state: State) -> Named:
                own = self._params_at(p, k / self._seasons, k)
                return self._state_from("the step", self._step, k, s._make(state), own)

            return step(tuple(s)), gaps_in_map(step, tuple(s))

        if self._seasons > _MOST_UNROLLED:
            with contextlib.suppress(TypeError):
                following, gaps = jax.lax.scan(season, s, jnp.arange(self._seasons))
                return following, gaps.ravel()
        parts = []
        for k in range(self._seasons):
            s, gaps = season(s, k)
            parts.append(gaps)
        return s, jnp.concatenate(parts)

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        def update(states: Named, s: Named, t: Number) -> Named:
            return jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), states, s)

        blank = jax.tree.map(lambda value: jnp.zeros((self._seasons, *value.shape)), s)
        states = self._through_seasons(s, p, blank, update)[1]
        return Trajectory(jnp.arange(self._seasons) / self._seasons, states)

    def _steps(self, s: Named, p: Params, first: Array, stop: Array) -> Named:
        def season(k: Array | int, s: Named) -> Named:
            own = self._params_at(p, k / self._seasons, k)
            return self._state_from("the step", self._step, k, s, own)

        if self._seasons > _MOST_UNROLLED:
            with contextlib.suppress(TypeError):
                first, stop = jnp.maximum(first, 0), jnp.minimum(stop, self._seasons)
                return jax.lax.fori_loop(first, stop, season, s)
        for k in range(self._seasons):
            is_due = (first <= k) & (k < stop)
            s = jax.lax.cond(is_due, functools.partial(season, k), lambda s: s, s)
        return s

    def _through_seasons(
        self,
        s: Named,
        p: Params,
        initial: Output,
        update: Callable[[Output, Named, Number], Output],
    ) -> tuple[Named, Output]:
        """Return the state after all seasons, and `update` folded over the start of each."""

        def season(k: Array | int, carry: tuple[Named, Output]) -> tuple[Named, Output]:
            (s, output), t = carry, k / self._seasons
            following = self._state_from("the step", self._step, k, s, self._params_at(p, t, k))
            return following, update(output, s, t)

        start = s, initial
        if self._seasons > _MOST_UNROLLED:
            # A step that needs k as a Python number is unrolled after all.
            with contextlib.suppress(TypeError):
                return jax.lax.fori_loop(0, self._seasons, season, start)
        return functools.reduce(lambda carry, k: season(k, carry), range(self._seasons), start)
