"""The loop over steps. Where the solver cannot keep its tolerance, the state becomes NaN."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from jaxpop.systems.flow.explicit import Field, Point
from jaxpop.systems.flow.method import Method
from jaxpop.systems.layout import has_nan, spoiled

#: Shares of the season. A quiet start must not lead to a step over all that follows.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 1 / 16, 1 / 4, 1e-13
_WARINESS = 30.0
#: A tangent's entries pass through zero often, and an exponent needs fewer digits than a state.
_TANGENT_SLACK = 10.0
#: At a kink a perturbation's slope jumps, and may meet no tolerance. A step this short will do.
_SHORTEST_GUIDED_STEP = 1e-9


class Watcher(NamedTuple):
    """Something to update after every step: `note(value, start, end)` gives the next value."""

    note: Callable[[Any, Point, Point], Any] = lambda value, start, end: value
    value: Any = None
    longest_step: float = _LONGEST_STEP


class Flow(NamedTuple):
    method: Method
    #: `field(phase, state, parameters)`.
    field: Callable[[Any, Any, Any], Any]
    #: For each variable, whether it is a population.
    is_population: tuple[bool, ...]

    def season(self, s: Any, p: Any) -> Any:
        """The state at the season's end, with derivatives as accurate as itself."""
        if self.method.steps and self.method.is_explicit:
            return self.between(s, p, 0.0, 1.0)[0]
        # Values that the field closes over may be differentiated too, so they become arguments.
        field, hidden = jax.closure_convert(self.field, jnp.zeros(()), s, p)
        flow = self._replace(field=lambda phase, s, given: field(phase, s, given[0], *given[1]))
        end = jax.custom_jvp(lambda s, given: flow.between(s, given, 0.0, 1.0)[0])
        if not self.method.is_explicit:
            end.defjvp(flow._variational_season)
        elif self.method.has_one_tangent:
            end.defjvp(flow._guided_season)
        else:
            end.defjvp(functools.partial(_sparse_jvp, flow._probed_season), symbolic_zeros=True)
        return end(s, (p, hidden))

    def between(
        self, s: Any, p: Any, first: Any, last: Any, watcher: Watcher | None = None
    ) -> tuple[Any, Any]:
        """The state at phase `last`, and the watcher's value."""
        return _integrate(
            self.method,
            lambda phase, s: self.field(phase, s, p),
            s,
            (first, last),
            self._error_measure(s),
            watcher or Watcher(),
        )

    def _variational_season(self, point: Any, tangents: Any) -> tuple[Any, Any]:
        # Differentiating an implicit solver would raise an error for all orbits if one held NaN.
        # So the solver is given the equation of the tangents instead.
        (s, p), count = point, len(point[0])

        def field(phase: Any, both: Any, given: Any) -> Any:
            now, tangent = (
                jax.tree.unflatten(jax.tree.structure(s), v) for v in (both[:count], both[count:])
            )
            slopes = jax.jvp(
                functools.partial(self.field, phase), (now, given[0]), (tangent, given[1])
            )
            return (*slopes[0], *slopes[1])

        both = self._replace(field=field).season((*s, *tangents[0]), (p, tangents[1]))
        return self.season(s, p), jax.tree.unflatten(jax.tree.structure(s), both[count:])

    def _guided_season(self, point: Any, tangents: Any) -> tuple[Any, Any]:
        # A lone tangent of the state can be its own probe, which halves the work.
        (s, p), tangent = point, tangents[0]
        negligible = 1e-6 * _largest(_sizes(tangent)) + _tiny()

        def field(phase: Any, both: Any) -> Any:
            return jax.jvp(lambda s: self.field(phase, s, p), both[:1], both[1:])

        def measure(error: Any, before: Any, after: Any) -> jax.Array:
            errors = _perturbation_errors(error, _TANGENT_SLACK * self.method.rtol)
            parts = zip(errors, _sizes(before), _sizes(after))
            return _largest([e / _largest([*sizes, negligible]) for e, *sizes in parts])

        return self._perturbed_season(field, s, tangent, measure)

    def _probed_season(self, s: Any, p: Any) -> Any:
        # A state at rest shows no error, so steps would grow until its tangents were nonsense.
        # A perturbation that is integrated alongside keeps them short enough.
        sizes = _sizes(s)
        whole = jnp.where(_largest(sizes) > _tiny() ** 0.5, _largest(sizes), 1.0)
        units = [jnp.where(size > 1e-9 * whole, size, whole) for size in sizes]
        probe = type(s)(*(u * _generic(k, v) for k, (u, v) in enumerate(zip(units, s))))

        def field(phase: Any, both: Any) -> Any:
            slope, spread = jax.jvp(lambda s: self.field(phase, s, p), both[:1], both[1:])
            return slope, stop_gradient(spread)

        def norm(sizes: list[jax.Array]) -> jax.Array:
            return _largest([size / unit for size, unit in zip(sizes, units)])

        def measure(error: Any, before: Any, _: Any) -> jax.Array:
            errors = _perturbation_errors(error, self.method.rtol)
            return norm(errors) / jnp.maximum(norm(_sizes(before)), 1e-3)

        return self._perturbed_season(field, s, probe, measure)[0]

    def _perturbed_season(self, field: Field, s: Any, perturbation: Any, measure: Any) -> Any:
        """The state and a perturbation at the season's end, by steps that suit both."""
        of_state = self._error_measure(s)

        def of_both(error: Any, before: Any, after: Any, step: Any) -> jax.Array:
            own = _guiding(measure(error[1], before[1], after[1]), step)
            # Where the field has no derivative, the state itself may still be right.
            return jnp.fmax(of_state(error[0], before[0], after[0], step), own)

        return _integrate(self.method, field, (s, perturbation), (0.0, 1.0), of_both, Watcher())[0]

    def _error_measure(self, s: Any) -> Callable[[Any, Any, Any, Any], jax.Array]:
        """A step's error over what is allowed, each variable by its own size."""
        method, count = self.method, len(self.is_population)

        def sizes(state: Any) -> list[jax.Array]:
            # Tangents may follow the variables, in groups that are each measured as a whole.
            each = _sizes(state)
            return each[:count] + [
                _largest(each[k : k + count]) for k in range(count, len(each), count)
            ]

        # A population in a trough keeps its relative accuracy, however deep. What starts from
        # nothing, or may cross zero, cannot be held to that.
        negligible = 1e-6 * _largest(sizes(s)[:count])
        floors = [
            jnp.where(size > _tiny(), 0, negligible) if living else negligible
            for living, size in zip(self.is_population, sizes(s))
        ] + sizes(s)[count:]

        def measure(error: Any, before: Any, after: Any, step: Any) -> jax.Array:
            parts = zip(sizes(error), sizes(before), sizes(after), floors)
            each = [e / (method.atol + _tiny() + method.rtol * _largest(own)) for e, *own in parts]
            return _largest(each[:count] + [_guiding(ratio, step) for ratio in each[count:]])

        return measure


def _integrate(
    method: Method, field: Field, state: Any, span: tuple[Any, Any], measure: Any, watcher: Watcher
) -> tuple[Any, Any]:
    first, last = (jnp.zeros(()) + phase for phase in span)
    start = method.begin(field, first, state)

    def attempt(now: Point, size: Any) -> tuple[Point, jax.Array]:
        end, error = method.step(field, now, size)
        return end, stop_gradient(measure(error, now.state, end.state, size))

    if method.steps:
        count = jnp.ceil(method.steps * (last - first) - 1e-9).astype(int)

        def fixed(_: Any, carry: Any) -> Any:
            now, total, value = carry
            end, error = attempt(now, (last - first) / count)
            return end, total + error, watcher.note(value, now, end)

        end, total, value = jax.lax.fori_loop(0, count, fixed, (start, 0 * first, watcher.value))
        return spoiled(end.state, ~(total <= 1)), value

    def adaptive(carry: Any) -> Any:
        tries, now, size, earlier, wary_until, value = carry
        is_last = now.phase + 1.01 * size >= last
        size = jnp.where(is_last, last - now.phase, size)
        end, error = attempt(now, size)
        # A sudden large error means a kink in the field, where estimates are far too low.
        is_sudden = (error > _WARINESS) & (now.phase > first)
        error *= jnp.where(now.phase < wary_until, _WARINESS, 1)
        wary_until = jnp.maximum(wary_until, jnp.where(is_sudden, end.phase, 0))
        end, good = end._replace(phase=jnp.where(is_last, last, end.phase)), error <= 1
        # A little memory of the last error stops the step from ringing at the stability limit.
        log_error = jnp.log(jnp.where(error < 1e10, jnp.maximum(error, 1e-10), 1e10))
        change = 0.9 * jnp.exp(0.04 * earlier - (1 / max(method.order, 2) - 0.03) * log_error)
        size = jnp.minimum(size * jnp.clip(change, 0.2, 5), watcher.longest_step)
        accepted = (end, log_error, watcher.note(value, now, end))
        now, earlier, value = jax.tree.map(
            lambda new, old: jnp.where(good, new, old), accepted, (now, earlier, value)
        )
        return tries + 1, now, size, earlier, wary_until, value

    def unfinished(carry: Any) -> jax.Array:
        tries, now, size = carry[:3]
        return (now.phase < last) & (size > _SHORTEST_STEP) & (tries < method.max_steps)

    size = jnp.where(has_nan(state), 0.0, _FIRST_STEP)
    carry = (0 * first, start, size, 0 * first, 0 * first, watcher.value)
    _, end, *_, value = jax.lax.while_loop(unfinished, adaptive, carry)
    return spoiled(end.state, end.phase < last), value


def _guiding(error: jax.Array, step: Any) -> jax.Array:
    """A perturbation's error, as far as it may shorten the step."""
    return jnp.where(step > _SHORTEST_GUIDED_STEP, error, 0)


def _perturbation_errors(error: Any, rtol: float) -> list[jax.Array]:
    """Each variable's error over its tolerance. Ripples die out, so they need only not grow."""
    smooth = _sizes([jnp.mean(_generic(k, value) * value) for k, value in enumerate(error)])
    return [jnp.maximum(a / rtol, b / rtol ** (1 / 3)) for a, b in zip(smooth, _sizes(error))]


def _sparse_jvp(function: Callable[..., Any], point: Any, tangents: Any) -> Any:
    """`jax.jvp`, with no work spent on the arguments that are not perturbed."""
    (values, structure), tangents = jax.tree.flatten(point), jax.tree.leaves(tangents)
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(given: dict[int, Any]) -> Any:
        leaves = [given.get(k, value) for k, value in enumerate(values)]
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jvp(of_moving, ({k: values[k] for k in moving},), (moving,))


def _sizes(state: Any) -> list[jax.Array]:
    return [stop_gradient(jnp.max(jnp.abs(value))) for value in state]


def _largest(sizes: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.maximum, sizes)


def _tiny() -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny) * 1e10


def _generic(place: int, like: jax.Array) -> np.ndarray:
    """Smooth along a vector: a rough probe would hold the step to waves that the model damps."""
    return 1 + 0.5 * np.cos(2.4 * place + np.linspace(1, 3, like.size)).reshape(like.shape)
