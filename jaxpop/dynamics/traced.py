"""A system's year as a jaxpr, and what that tells: its cost, and the key to its compiled code."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpop.jaxprs.corners import CORNERS, has_corner_in
from jaxpop.jaxprs.cost import operations, primitives
from jaxpop.jaxprs.fingerprint import Digest, digest
from jaxpop.jaxprs.tracing import jaxpr_of
from jaxpop.model.base import Model


@dataclasses.dataclass(eq=False)
class TracedYear:
    """Each property is worked out when it is first read."""

    model: Model
    survey: Callable[..., object]
    push: Callable[..., object]
    #: What else compiled code depends on.
    settings: tuple[object, ...]

    def inherit(self, original: "TracedYear") -> None:
        """Keep what is known of a year that was solved in another way, and so save a trace."""
        known = vars(original)
        kept = "identity", "cost", "has_kinks", "has_rough_observables"
        vars(self).update({name: known[name] for name in kept if name in known})

    @cached_property
    def program(self) -> ClosedJaxpr:
        """The jaxpr of `survey`."""
        return self._jaxpr(self.survey)

    @cached_property
    def tangent_program(self) -> ClosedJaxpr:
        """The jaxpr of `push`."""
        return self._jaxpr(self.push, np.ones(self.model._layout.size))

    @cached_property
    def identity(self) -> Digest:
        """A digest of what the user wrote, which stores hold. No change to jaxpop may alter it."""
        return self.model._identity()

    @property
    def code_key(self) -> str:
        """A digest of all that decides compiled code. Taking it traces, and checks, the model."""
        return self._digest.fingerprint

    @property
    def is_opaque(self) -> bool:
        """Whether the `code_key` leaves something out, so that no compiled code may be shared."""
        assert self.model._recording is not None
        return not self._digest.is_complete or self.model._recording.calls_python

    @cached_property
    def cost(self) -> int:
        """About how many operations a year takes."""
        return max(1, operations(self.program.jaxpr))

    @cached_property
    def has_kinks(self) -> bool:
        """Whether it is a map with a corner or a cut, which can have a constant slope of 2."""
        if self.model._is_continuous:
            return False
        return bool(self.model.angles or CORNERS & primitives(self.program.jaxpr))

    @cached_property
    def has_rough_observables(self) -> bool:
        """Whether it is an ODE with an observable that may jump or bend within a solver's step."""
        model = self.model
        if not (model._is_continuous and model.observables):
            return False

        def observed(x: jax.Array, theta: jax.Array) -> object:
            return model._observe(
                model._layout.unflatten(x), model._parameter_layout.unflatten(theta)
            )

        jaxpr = self._jaxpr(observed).jaxpr
        return has_corner_in(jaxpr, jaxpr.invars[:1])

    @cached_property
    def _digest(self) -> Digest:
        return digest(self.program, self.identity, self.settings)

    def _jaxpr(self, function: Callable[..., object], *more: np.ndarray) -> ClosedJaxpr:
        x, theta = np.ones(self.model._layout.size), np.ones(self.model._parameter_layout.size)
        with jax.enable_x64(True):
            return jaxpr_of(function, x, theta, *more)
