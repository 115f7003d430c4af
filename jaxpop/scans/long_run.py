"""The long run at one point, as a function that JAX can transform."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.gradients.variation import Direction
from jaxpop.inputs.entries import entry_names
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.types import Derived, Named, Params, Values
from jaxpop.jaxprs.callback import called_back, is_traced
from jaxpop.jaxprs.implicit import change_along, without_slopes
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.setting import check_places
from jaxpop.placement import on_host
from jaxpop.runtime.choices import Choices
from jaxpop.scans.engines import engine_for
from jaxpop.scans.gradients.measuring import measured_gradients
from jaxpop.scans.gradients.request import check_differentiable
from jaxpop.scans.gradients.variables import by_variable, differentiable
from jaxpop.scans.study import CriteriaLike, Study
from jaxpop.scans.variables import columns, describe

Figures = dict[str, np.ndarray | Array]

_COUNTS = "kind", "period"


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
        return self._wanted(self._classified(starts, thetas))

    def _classified(self, starts: np.ndarray, thetas: np.ndarray) -> Result[np.ndarray]:
        with on_host(), closing(self._engine.classify([(starts, thetas)], 1)) as results:
            return next(results)

    def _wanted(self, result: Result[np.ndarray]) -> Figures:
        found = columns(self._system, result)
        return {name: found[name].astype(float) for name in self._blank}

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
        system = self._system
        entries = sum(math.prod(system.model._shapes[name]) for name in varied)
        eye = np.eye(entries + len(system.space.neutral.totals))
        slopes: Figures = {
            name: np.zeros((*self._blank[name].shape, len(eye))) for name in self._names
        }

        def on_the_host(starts: np.ndarray, thetas: np.ndarray) -> tuple[Figures, Figures]:
            self._study.check(thetas)
            result, each = (
                self._classified(starts, thetas),
                np.broadcast_to(eye, (len(starts), *eye.shape)),
            )
            if not len(eye):
                return self._wanted(result), {
                    n: v.repeat(len(starts), 0) for n, v in slopes.items()
                }
            directions = Direction(each[..., :entries], each[..., entries:])
            found = measured_gradients(self._engine, varied, directions, result, (starts, thetas))
            return self._wanted(result), Figures(by_variable(system, result, found.slopes))

        return called_back(on_the_host, (self._blank, slopes), (x, theta))

    def _flat(self, s: Named, p: Params) -> tuple[Array, Array]:
        model = self._system.model
        return model._layout.flatten(s), model._parameter_layout.flatten(p)
