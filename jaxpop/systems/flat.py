"""A model as the numerical core sees it: vectors in, vectors out."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpop.systems.cost import operations, primitives
from jaxpop.systems.fingerprint import fingerprint
from jaxpop.systems.model import Model, wrap
from jaxpop.systems.summary import Summary


class FlatSystem:
    """A model on a flat state `x` and a flat vector of parameters `theta`."""

    #: What a user should be told before a run.
    notice: str | None = None

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            hint = "call it, or wrap a step in jp.Map" if callable(model) else "see jp.Map"
            raise TypeError(f"expected a model, not a {type(model).__name__}; {hint}")
        self.model = model
        self.layout = layout = model._layout
        self.size = layout.size
        self.parameter_count = len(model.params)
        self.quantities = (*model.state, *model.observables)
        #: The relative error of a year, and the part of it that varies roughly with the state.
        self.error: Any = model._error
        self.noise: Any = model._roughness
        self.is_continuous = model._is_continuous
        self.is_population = layout.spread(dict.fromkeys(model.populations, 1)) > 0
        self.is_angle = layout.spread(model.angles) > 0
        #: The period of each angle, and 1 elsewhere.
        self.circumference = np.where(self.is_angle, layout.spread(model.angles), 1.0)

    def __eq__(self, other: object) -> bool:
        """Systems that compute the same thing are equal, and so share compiled code."""
        return isinstance(other, FlatSystem) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def compact(self) -> "FlatSystem":
        """For work that takes longer to compile than to run."""
        return self._solving(is_compact=True)

    def rough(self, rtol: jax.Array) -> "FlatSystem":
        """For years that only wait, or feed an average. A tolerance that the user chose stays."""
        rough = self._solving(loose_rtol=rtol) if self.model._may_loosen else self
        if rough is not self:
            rough.error, rough.noise = (jnp.maximum(own, rtol) for own in (self.error, self.noise))
        return rough

    def linearised(self) -> "FlatSystem":
        """For work that needs no derivative beyond the first."""
        return self._solving(is_linearised=True)

    def _solving(self, **changes: Any) -> "FlatSystem":
        return FlatSystem(self.model._solving(**changes)) if self.is_continuous else self

    def lift(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        """Next year's state, with angles as the model returns them."""
        return self.layout.flatten(self.model._year(*self._named(x, theta)))

    def push(self, x: jax.Array, theta: jax.Array, tangent: jax.Array) -> tuple[Any, Any]:
        """`lift`, with one tangent. Several at one state are better taken through `lift`."""
        guided = self._solving(has_one_tangent=True, is_linearised=True)
        return jax.jvp(lambda x: guided.lift(x, theta), (x,), (tangent,))

    def step(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return self.wrapped(self.lift(x, theta))

    def survey(self, x: jax.Array, theta: jax.Array) -> tuple[jax.Array, Summary]:
        """`lift`, with a summary of the year."""
        s, p = self._named(x, theta)
        following, summary = self.model._survey(s, p, lambda s: self.model._measure(s, p))
        return self.layout.flatten(following), summary

    def path(self, x: jax.Array, theta: jax.Array, samples: int) -> tuple[jax.Array, jax.Array]:
        """Times within the year, as shares of it, and the state at each."""
        s, p = self._named(x, theta)
        times, states = self.model._path(s, p, samples)
        return times / self.model._duration(p), self.wrapped(jax.vmap(self.layout.flatten)(states))

    def measure(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        """Every quantity at the start of the year."""
        return self.model._measure(*self._named(x, theta))

    def wrapped(self, x: jax.Array) -> jax.Array:
        if not self.is_angle.any():
            return x
        return jnp.where(self.is_angle, wrap(x, self.circumference), x)

    def difference(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """x − y, the short way round for angles."""
        if not self.is_angle.any():
            return x - y
        turns = jnp.floor((x - y) / self.circumference + 0.5)
        return jnp.where(self.is_angle, x - y - turns * self.circumference, x - y)

    def by_variable(self, sizes: jax.Array) -> jax.Array:
        """Each entry replaced by the greatest within its variable."""
        return self.layout.flatten(
            jnp.broadcast_to(jnp.max(part), part.shape) for part in self.layout.unflatten(sizes)
        )

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides results. Taking it traces, and so checks, the model."""
        roles: tuple = (
            self.is_population,
            self.is_angle,
            self.circumference,
            self.error,
            self.noise,
        )
        if self.is_continuous:
            roles += (self.model._may_loosen,)
        names = (self.layout.shapes, tuple(self.model.params))
        return fingerprint(self.program, self._custom_derivative(), *names, roles)

    @cached_property
    def calls_python(self) -> bool:
        """Whether it has callbacks, whose functions the fingerprint cannot tell apart."""
        programs = filter(None, (self.program, self._custom_derivative()))
        return any("callback" in name for each in programs for name in primitives(each.jaxpr))

    @cached_property
    def cost(self) -> int:
        """About how many operations a year takes."""
        return max(1, operations(self.program.jaxpr))

    @cached_property
    def tangent_program(self) -> Any:
        """The jaxpr of `push`."""
        with jax.enable_x64(True):
            x, theta = np.ones(self.size), np.ones(self.parameter_count)
            return _traced(self.push, x, theta, x)

    @cached_property
    def program(self) -> Any:
        """The jaxpr of `survey`."""
        with jax.enable_x64(True):
            x, theta = np.ones(self.size), np.ones(self.parameter_count)
            return _traced(self.linearised().survey, x, theta)

    def _custom_derivative(self) -> Any:
        """The program of the tangent, if the model has rules of its own for it."""
        if not any(name.startswith("custom_jvp") for name in primitives(self.program.jaxpr)):
            return None
        with jax.enable_x64(True):
            point = np.ones(self.size), np.ones(self.parameter_count)
            return jax.make_jaxpr(
                lambda *point: jax.jvp(self.compact().linearised().lift, point, point)
            )(*point)

    def _named(self, x: jax.Array, theta: jax.Array) -> tuple[object, object]:
        return self.layout.unflatten(x), self.model._Params(*theta)


def _traced(function: Callable[..., Any], *point: np.ndarray) -> core.ClosedJaxpr:
    # While JAX's float64 view of a NumPy constant lives, a float32 trace would be given it too.
    program = jax.make_jaxpr(lambda *point: function(*point))(*point)
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in program.consts]
    return core.ClosedJaxpr(program.jaxpr, copies)
