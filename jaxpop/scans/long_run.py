"""The long run at one point, as a function that JAX can transform."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

from jaxpop.analyses.gradients.variation import Direction
from jaxpop.analyses.kinds import Kind
from jaxpop.inputs.entries import entry_names
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.types import Derived, Named, Params, Values
from jaxpop.jaxprs.callback import called_back, is_traced
from jaxpop.jaxprs.implicit import change_along, without_slopes
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.setting import check_places
from jaxpop.placement import on_host
from jaxpop.runtime.choices import Choices
from jaxpop.scans.engine import Engine
from jaxpop.scans.engines import Columns, engine_for, with_refinement
from jaxpop.scans.gradients.measuring import measured_gradients
from jaxpop.scans.gradients.request import check_differentiable
from jaxpop.scans.gradients.variables import by_variable, differentiable
from jaxpop.scans.study import CriteriaLike, Study
from jaxpop.scans.variables import columns, describe

Figures = dict[str, np.ndarray | Array]

_COUNTS = "kind", "period"
_SLOPE = "slope of "


def long_run(
    model: Model,
    *,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
    seed: int = 0,
) -> Figures:
    """Return the attractor's means and exponents at one point, under `jit`, `vmap` and `grad` too.

    It has each `mean_<x>`, `gain_<x>` and `winding_<x>` of `classify`; `lyapunov`, `invasion` and
    `rotation`; a flow's `duration`; standard errors under noise; and `kind` and `period`. All
    are floats, so that the whole dict can be differentiated.

    Values in `params` and `initial` may be traced. First derivatives are those of a scan's
    `gradients`, and so are NaN on chaos, and wherever they have not converged. Second derivatives
    are NaN. The work is done on the CPU in float64, and is rounded to the precision of JAX.

    Examples:
        The logistic map rests at 1 − 1/r, whose derivative is 1/r²:

        >>> import jax
        >>> def mean(r):
        ...     return jp.long_run(jp.models.logistic(), params={"r": r})["mean_x"]
        >>> print(f"{mean(2.5):.4f} {jax.grad(mean)(2.5):.4f}")
        0.6000 0.1600
    """
    check_is_model(model)
    params, initial = as_dict("params", params), as_dict("initial", initial)
    check_places(model, params, initial)
    traced = {name: value for name, value in (params | initial).items() if is_traced(value)}
    fixed, starts, varying = _without(model, traced, params, initial)
    with jax.core.eval_context(), _refusing_closures():
        study = Study(model, fixed, starts, varying, criteria, seed=seed)
        point = _LongRun(study)
        if not traced:
            found = point.values(*study.points({}, 1))
            return {name: values[0] for name, values in found.items()}
    return dict(point.traced(*study.setting.named(_by_name(traced, varying))))


@contextmanager
def _refusing_closures() -> Iterator[None]:
    try:
        yield
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
        raise TypeError(
            "a derived value closes over a traced value; pass that value in `params`, under a new "
            "name if need be, and read it from `p`"
        ) from None


def _without(
    model: Model,
    traced: Mapping[str, object],
    params: dict[str, ArrayLike | Derived],
    initial: dict[str, ArrayLike | Derived],
) -> tuple[Values, Values, list[str]]:
    """Return the arguments without the traced values, and the names that vary in their place."""
    varying: list[str] = []
    params, initial = ({n: v for n, v in d.items() if n not in traced} for d in (params, initial))
    for name, value in traced.items():
        # Only a value gives a new name its shape.
        if name not in model._shapes and (shape := jnp.shape(jnp.asarray(value))):
            params[name] = np.zeros(shape)
            varying += entry_names(name, shape)
        else:
            varying.append(name)
    return params, initial, varying


def _by_name(traced: Mapping[str, object], varying: list[str]) -> dict[str, Array]:
    arrays = {name: jnp.asarray(value) for name, value in traced.items()}
    whole = {name: array for name, array in arrays.items() if name in varying}
    return whole | {
        entry: number
        for name, array in arrays.items()
        if name not in whole
        for entry, number in zip(entry_names(name, array.shape), array.ravel())
    }


class _LongRun:
    def __init__(self, study: Study) -> None:
        self._study, self._system = study, study.system
        with on_host():
            self._engine = engine_for(study, Choices(device="cpu"))
        notices = self._engine.backend.notice, self._system.notice, self._system.model._advice()
        if notice := ". ".join(filter(None, notices)):
            warnings.warn(notice, stacklevel=3)
        described, self._names = describe(self._system), differentiable(self._system)
        wanted = *_COUNTS, *self._names, *(f"error_{name}" for name in self._names)
        self._blank: Figures = {
            name: np.zeros((1, *described[name].extra.values()))
            for name in wanted
            if name in described
        }

    # On the host, for rows.

    def values(self, starts: np.ndarray, thetas: np.ndarray) -> Figures:
        return self._with_slopes(starts, thetas, None)[0]

    def _with_slopes(
        self, starts: np.ndarray, thetas: np.ndarray, varied: tuple[str, ...] | None
    ) -> tuple[Figures, Figures]:
        """The slopes are by the varied entries and then by the totals, unless those are None."""

        def attempt(study: Study, engine: Engine, rows: np.ndarray) -> tuple[Columns, np.ndarray]:
            batch, system = (starts[rows], thetas[rows]), study.system
            if study is not self._study:
                batch = study.restarted(self._study, *batch), batch[1]
            found = columns(system, result := engine.classified(*batch))
            wanted = {name: found[name].astype(float) for name in self._blank}
            if varied is not None:
                entries, eye = self._entries(varied), np.eye(self._direction_count(varied))
                each = np.broadcast_to(eye, (len(rows), *eye.shape))
                directions = Direction(each[..., :entries], each[..., entries:])
                measured = measured_gradients(engine, varied, directions, result, batch)
                slopes = by_variable(system, result, measured.slopes)
                wanted |= {_SLOPE + name: values for name, values in slopes.items()}
            return wanted, result.kind == Kind.FAILED

        with on_host():
            found = with_refinement(self._study, self._engine, len(starts), attempt)
        values: Figures = {name: found.pop(name) for name in self._blank}
        return values, {name.removeprefix(_SLOPE): each for name, each in found.items()}

    def _entries(self, varied: tuple[str, ...]) -> int:
        return sum(math.prod(self._system.model._shapes[name]) for name in varied)

    def _direction_count(self, varied: tuple[str, ...]) -> int:
        return self._entries(varied) + len(self._system.space.neutral.totals)

    # In JAX, for one point.

    def traced(self, s: Named, p: Params) -> Figures:
        @jax.custom_jvp
        def figures(s: Named, p: Params) -> Figures:
            def checked(starts: np.ndarray, thetas: np.ndarray) -> Figures:
                self._study.check(thetas)
                return self.values(starts, thetas)

            return called_back(checked, self._blank, self._flat(s, p))

        figures.defjvp(self._jvp, symbolic_zeros=True)
        return figures(s, p)

    def _jvp(
        self, primals: tuple[Named, Params], tangents: tuple[Named, Params]
    ) -> tuple[Figures, Figures]:
        check_differentiable(self._system)
        (s, p), (of_s, of_p) = primals, tangents
        varied = tuple(n for n, t in zip(p._fields, of_p) if not isinstance(t, SymbolicZero))
        parts = [jnp.ravel(getattr(of_p, name)) for name in varied]
        # The start bears on the attractor only through the totals that it sets.
        start = (jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t for x, t in zip(s, of_s))
        totals = self._system.space.neutral.totals
        parts.append(jnp.asarray(totals, float) @ self._system.space.layout.flatten(start))
        change = jnp.concatenate(parts)

        values, slopes = self._linearised(varied, *self._flat(s, p))
        slopes |= dict.fromkeys(_COUNTS, jnp.zeros_like(change))
        # Left alone, second derivatives would be zeros, which look like answers.
        values, slopes = without_slopes((values, slopes), (*s, *p))
        unknown = jnp.full(change.shape, jnp.nan)
        return values, {name: change_along(slopes.get(name, unknown), change) for name in values}

    def _linearised(
        self, varied: tuple[str, ...], x: Array, theta: Array
    ) -> tuple[Figures, Figures]:
        """Return the values, and their slopes by the varied entries and then by the totals."""
        count = self._direction_count(varied)
        slopes: Figures = {
            name: np.zeros((*self._blank[name].shape, count)) for name in self._names
        }

        def on_the_host(starts: np.ndarray, thetas: np.ndarray) -> tuple[Figures, Figures]:
            self._study.check(thetas)
            if count:
                return self._with_slopes(starts, thetas, varied)
            none: Figures = {name: each.repeat(len(starts), 0) for name, each in slopes.items()}
            return self.values(starts, thetas), none

        return called_back(on_the_host, (self._blank, slopes), (x, theta))

    def _flat(self, s: Named, p: Params) -> tuple[Array, Array]:
        model = self._system.model
        return model._layout.flatten(s), model._parameter_layout.flatten(p)
