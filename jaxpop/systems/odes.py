"""Models with a season in continuous time."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.systems.flow.hermite import summarising
from jaxpop.systems.flow.integrate import Flow
from jaxpop.systems.flow.method import choose_method
from jaxpop.systems.layout import has_nan, spoiled
from jaxpop.systems.model import Keywords, Model, function_name
from jaxpop.systems.names import unknown_name
from jaxpop.systems.summary import Measure, Path, Summary
from jaxpop.systems.tracing import call_traced, check_signature
from jaxpop.systems.values import finite_number


class SeasonalODE(Model):
    """A model whose year is the flow of `field(t, s, p)` from t = 0 to `length`, then an event.

    A periodically forced ODE is one with no event. Where the solver cannot keep its tolerance
    the year gives NaN, and a scan marks that point as failed. The other keywords are those of
    `Model`.

    Args:
        field: The time derivative of each variable, in any form that a `Map` may return.
        length: The season's length: a number, or the name of a parameter.
        event: `event(s, p)` gives the state after winter, breeding or harvest.
        solver: Any diffrax solver; `Tsit5()` by default. Try `Kvaerno5()` on a stiff season.
        rtol: The error allowed in a step, relative to each variable: 1e-8 by default, or more
            for solvers below fourth order. With `steps`, it is the error allowed in the whole
            season by the solver's own estimate, and 1e-3 by default.
        atol: An absolute error allowed beside that. The default is none, so that tiny
            densities stay accurate and the units do not matter.
        steps: Take this many equal steps in a season instead of adapting them.
        max_steps: The most adaptive steps in a season, before the solver gives up.
    """

    _is_continuous = True

    def __init__(
        self,
        field: Callable[[Any, Any, Any], Any],
        length: float | str = 1.0,
        event: Callable[[Any, Any], Any] | None = None,
        *,
        solver: Any = None,
        rtol: float | None = None,
        atol: float | None = None,
        steps: int | None = None,
        max_steps: int = 4096,
        **keywords: Unpack[Keywords],
    ) -> None:
        check_signature("the field", field, "t", "s", "p")
        if event is not None:
            check_signature("the event", event, "s", "p")
        keywords["name"] = keywords.get("name") or function_name(field)
        super().__init__(**keywords)
        if not isinstance(length, str):
            length = finite_number("length", length, "; to vary it, name a parameter")
            if length <= 0:
                raise ValueError(f"length must be positive, not {length}")
        elif length not in self.params:
            raise ValueError(
                "length is an " + unknown_name("parameter", length, self.params, self.name)
            )
        self._field, self._length, self._event = field, length, event
        typical = max(float(np.max(np.abs(start))) for start in self.state.values()) or 1.0
        self._method = method = choose_method(solver, rtol, atol, steps, max_steps, typical)
        self._is_adaptive = method.steps is None
        self._error = max(method.rtol, method.atol / typical)
        # Beyond this, tolerances that follow the solver's would merge the phases of any cycle.
        self._roughness = min(self._error, 1e-4) if self._is_adaptive else 0.0

    def _year(self, s: Any, p: Any) -> Any:
        return self._after_event(self._flow.season(s, p), p)

    def _survey(self, s: Any, p: Any, measure: Measure) -> tuple[Any, Summary]:
        end, summary = self._flow.between(s, p, 0.0, 1.0, summarising(measure, s))
        following, length = self._after_event(end, p), self._duration(p)
        summary = summary._replace(variation=summary.variation / length)
        if self._event is not None:
            summary = summary.jumping(measure(end), measure(following), length)
        return following, summary

    def _path(self, s: Any, p: Any, samples: int) -> Path:
        def onward(s: Any, k: jax.Array) -> tuple[Any, Any]:
            return self._flow.between(s, p, k / samples, (k + 1) / samples)[0], s

        end, states = jax.lax.scan(onward, s, jnp.arange(samples, dtype=float))
        if self._event is not None:
            states = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), states, end)
        return Path(jnp.arange(len(states[0])) / samples * self._duration(p), states)

    def _solving(self, **changes: bool) -> Self:
        twin = copy.copy(self)
        twin._method = dataclasses.replace(self._method, **changes)
        return twin

    def _duration(self, p: Any) -> Any:
        return getattr(p, self._length) if isinstance(self._length, str) else self._length

    def _explain_failure(self) -> str:
        method = self._method
        if method.steps:
            return (
                f"the field gave NaN, or steps={method.steps} is too coarse for "
                f"rtol={method.rtol:g}; use more steps, or leave `steps` out to adapt them"
            )
        return (
            "the field gave NaN or blew up, or the season is too stiff for "
            f"{type(method.solver).__name__} in {method.max_steps} steps; if it is stiff, "
            "try solver=diffrax.Kvaerno5() or a larger max_steps in SeasonalODE"
        )

    @property
    def _flow(self) -> Flow:
        def field(phase: Any, s: Any, p: Any) -> Any:
            # Time is scaled to the season, so that its length is a parameter like any other.
            length = self._duration(p)
            length = jnp.where(length < 0, jnp.nan, length)
            slope = call_traced("the field", self._field, phase * length, s, p)
            return jax.tree.map(
                lambda value: length * value, self._layout.coerce("the field", slope)
            )

        return Flow(self._method, field, tuple(name in self.populations for name in self.state))

    def _after_event(self, s: Any, p: Any) -> Any:
        if self._event is None:
            return s
        following = self._layout.coerce("the event", call_traced("the event", self._event, s, p))
        # An event that resets or clips a variable must not hide the solver's failure.
        return spoiled(following, has_nan(s))
