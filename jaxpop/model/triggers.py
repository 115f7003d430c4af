"""Impulses that the state sets off."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxpop.inputs.types import Named, Number, Params, Step
from jaxpop.jaxprs.tracing import check_signature


@dataclass(frozen=True)
class Trigger:
    """An impulse at the moment that `when(t, s, p)` crosses zero, such as spraying at a limit.

    An impulse that carries another trigger's `when` across zero fires that too. The event at the
    end of a season fires none. Endless firing makes the year fail.

    Attributes:
        when: A function of the time, the state and the parameters that returns one number.
        then: `then(s, p)` gives the state after the impulse, in any form that a `Map` may return.
        direction: 1 to fire as `when` rises through zero, −1 as it falls, and 0 for both.

    Examples:
        Half are culled whenever the population rises to 0.8:

        >>> cull = jp.Trigger(when=lambda t, s, p: s.x - 0.8, then=lambda s, p: s.x / 2)
        >>> model = jp.Flow(lambda s, p: s.x * (1 - s.x), state={"x": 0.1}, triggers=[cull])
    """

    when: Callable[[Array, Named, Params], Number]
    then: Step
    direction: int = 1

    def __post_init__(self) -> None:
        check_signature("a trigger's `when`", self.when, "t", "s", "p")
        check_signature("a trigger's `then`", self.then, "s", "p")
        if self.direction not in (-1, 0, 1):
            raise ValueError(
                "a trigger's direction is 1 (upward), -1 (downward) or 0 (both), "
                f"not {self.direction!r}"
            )

    @property
    def signs(self) -> tuple[int, ...]:
        """The signs for which the trigger fires as `sign * when` rises through zero."""
        return (self.direction,) if self.direction else (1, -1)
