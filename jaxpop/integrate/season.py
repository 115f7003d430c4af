"""A season's flow, with derivatives as accurate as itself."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpop.integrate import tolerances
from jaxpop.integrate.explicit import Point
from jaxpop.integrate.field import Field, Given, State
from jaxpop.integrate.integrate import Motion, Watcher, integrate
from jaxpop.integrate.method import Method
from jaxpop.integrate.pulses import step_limit
from jaxpop.integrate.switching import Switching
from jaxpop.state.frames import Frame


class Season(NamedTuple):
    method: Method
    #: The motion for some parameters.
    motion: Callable[[Any], Motion]
    #: For each variable, whether it is a population.
    is_population: tuple[bool, ...]

    def end(self, state: State, given: Any) -> State:
        if self.method.steps and self.method.is_explicit:
            return self.between(state, given, 0.0, 1.0)[0]
        end = jax.custom_jvp(lambda state, given: self.between(state, given, 0.0, 1.0)[0])
        if not self.method.is_explicit:
            end.defjvp(self._variational)
        elif self.method.has_one_tangent:
            end.defjvp(self._guided)
        else:
            end.defjvp(functools.partial(_sparse_jvp, self._probed), symbolic_zeros=True)
        return end(state, given)

    def between(
        self, state: State, given: Any, first: Any, last: Any, watcher: Watcher | None = None
    ) -> tuple[State, Any]:
        """The state at phase `last`, and the watcher's value."""
        measure = tolerances.of_state(self.method, self.is_population, state)
        return integrate(
            self.method, self.motion(given), state, (first, last), measure, watcher or Watcher()
        )

    def stretched(
        self, state: State, given: Any, frame: Frame, renewed: Callable[[Frame], Frame]
    ) -> tuple[State, Frame]:
        """The state at the end, with a frame that is set at right angles again after each step."""
        plain, count = self.motion(given), len(state)

        def framed(function: Any, growth: Callable[[Array], Array]) -> Any:
            def all_of(phase: Array, whole: State, setting: Any) -> State:
                def push(tangent: State) -> tuple[State, State]:
                    return jax.jvp(
                        lambda x: function(phase, x, setting), (whole[:count],), (tangent,)
                    )

                value, tangents = jax.vmap(push, out_axes=(None, 0))(whole[count:-1])
                return (*value, *tangents, growth(whole[-1]))

            return all_of

        def renew(point: Point) -> State:
            tangents, growth = renewed(Frame(point.state[count:-1], point.state[-1]))
            return (*point.state[:count], *tangents, growth)

        slope, cross = framed(plain.slope, jnp.zeros_like), framed(plain.cross, lambda same: same)
        motion = plain._replace(slope=slope, cross=cross, renew=renew)
        measure = tolerances.of_frame(self.method, self.is_population, state)
        start = (*state, *frame.tangents, frame.growth)
        end = integrate(self.method, motion, start, (0.0, 1.0), measure, Watcher())[0]
        return end[:count], Frame(end[count:-1], end[-1])

    def _variational(self, point: Any, tangents: Any) -> tuple[State, State]:
        # Differentiating an implicit solver would raise an error for all orbits if one held NaN.
        # So the solver is given the equation of the tangents instead.
        season = self._replace(motion=lambda both: perturbed(self.motion, *both))
        both = season.end((*point[0], *tangents[0]), (point[1], tangents[1]))
        return self.end(*point), both[len(point[0]) :]

    def _guided(self, point: Any, tangents: Any) -> tuple[State, State]:
        # A lone tangent of the state can be its own probe, which halves the work.
        (state, given), tangent = point, tangents[0]
        motion = perturbed(lambda _: self.motion(given), None, None)
        return self._beside(motion, state, tangent, tolerances.of_tangent(self.method, tangent))

    def _probed(self, state: State, given: Any) -> State:
        # A state at rest shows no error, so steps would grow until its tangents were nonsense.
        # A perturbation that is integrated alongside keeps them short enough.
        plain, count = self.motion(given), len(state)
        both = perturbed(lambda _: plain, None, None)

        def slope(*point: Any) -> State:
            slopes = both.slope(*point)
            return slopes[:count] + lax.stop_gradient(slopes[count:])

        def cross(phase: Array, both: State, passage: Any) -> State:
            return plain.cross(phase, both[:count], passage) + both[count:] if plain.cross else both

        motion = both._replace(slope=slope, cross=cross)
        return self._beside(motion, state, *tolerances.probe_of(self.method, state))[0]

    def _beside(
        self, motion: Motion, state: State, perturbation: State, measure: tolerances.ErrorMeasure
    ) -> tuple[State, State]:
        """The state and a perturbation at the season's end, by steps that suit both."""
        measure = tolerances.joined(
            tolerances.of_state(self.method, self.is_population, state), measure
        )
        both = integrate(self.method, motion, state + perturbation, (0.0, 1.0), measure, Watcher())[
            0
        ]
        return both[: len(state)], both[len(state) :]


def motion_of(
    field: Field, method: Method, impulses: Sequence[Any], typical: State, given: Given
) -> Motion:
    """Narrow pulses are looked for at the `typical` state."""

    def pulses() -> Callable[[Array], Array]:
        return step_limit(lambda phase: field.signals(phase, typical, lax.stop_gradient(given)))

    def slope(phase: Array, state: State, _: None) -> State:
        return field.slope(phase, state, given, is_rough=method.is_rough)

    smooth = Motion(slope, None, None, pulses if field.may_pulse else None)
    if not field.count:
        return smooth
    switching = Switching(field, given, method, impulses, len(typical))
    return smooth._replace(slope=switching.slope, cross=switching.cross, switching=switching)


def perturbed(motion: Callable[[Any], Motion], given: Any, change: Any) -> Motion:
    """The motion of a state followed by its tangent, for this change of what is given."""

    def with_tangent(name: str) -> Callable[[Array, State, Any], State]:
        def both(phase: Array, state: State, setting: Any) -> State:
            def plain(state: State, given: Any) -> State:
                return getattr(motion(given), name)(phase, state, setting)

            half = len(state) // 2
            value, tangent = jax.jvp(plain, (state[:half], given), (state[half:], change))
            return value + tangent

        return both

    return motion(given)._replace(slope=with_tangent("slope"), cross=with_tangent("cross"))


def _sparse_jvp(function: Callable[..., Any], point: Any, tangents: Any) -> Any:
    """`jax.jvp`, with no work spent on the arguments that are not perturbed."""
    (values, structure), tangents = jax.tree.flatten(point), jax.tree.leaves(tangents)
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(given: dict[int, Any]) -> Any:
        leaves = [given.get(k, value) for k, value in enumerate(values)]
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jvp(of_moving, ({k: values[k] for k in moving},), (moving,))
