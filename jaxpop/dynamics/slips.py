"""Mistakes that JAX would run without a word: impure code, and an index past the end."""

import random
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxpop.dynamics.flat import FlatSystem
from jaxpop.jaxprs.fingerprint import fingerprint
from jaxpop.jaxprs.tracing import evaluate_equation
from jaxpop.model.recording import impurity

#: Two draws of a whole number may agree by chance.
_TRACES_AFTER_A_DRAW = 16
_checked: set[str] = set()


def check_for_slips(system: FlatSystem) -> None:
    if system.traced.code_key in _checked:
        return
    point = np.zeros(()), np.ones(system.size), np.ones(system.parameter_count)
    live = system._changed(model=system.model._recorded(None))

    def traced() -> core.ClosedJaxpr:
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda *point: live.changes(point[0], point[1], point[2], True))(
                *point
            )

    before, program = _generators(), traced()
    first, again = fingerprint(program), 1 if _generators() == before else _TRACES_AFTER_A_DRAW
    if any(fingerprint(traced()) != first for _ in range(again)):
        raise impurity(system.model.name)
    with jax.enable_x64(True), jax.core.eval_context():
        _check_indices(program.jaxpr, dict(zip(program.jaxpr.constvars, program.consts)))
    _checked.add(system.traced.code_key)


def _generators() -> str:
    return fingerprint(np.random.get_state(), random.getstate())


def _check_indices(jaxpr: Any, known: dict[Any, Any]) -> None:
    """Only an index that is always the same is judged. One that varies may well be guarded."""
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}

    def value(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.val
        if atom not in known:
            known[atom], maker = None, makers.get(atom)
            is_whole = not jax.dtypes.issubdtype(atom.aval.dtype, np.floating)
            if maker and is_whole and all(value(each) is not None for each in maker.invars):
                known.update(
                    zip(maker.outvars, evaluate_equation(maker, list(map(value, maker.invars))))
                )
        return None if isinstance(known[atom], jax.core.Tracer) else known[atom]

    for equation in jaxpr.eqns:
        for inner in core.jaxprs_in_params(equation.params):
            _check_indices(inner, {})
        for indices, last, length in _indices(equation, value):
            if len(outside := indices[(indices < 0) | (indices > last)]):
                index = outside[0] - length * (outside[0] < 0)
                message = (
                    f"the index {index} is outside an array of {length} entries, numbered "
                    f"0 to {length - 1} ({source_info_util.summarize(equation.source_info)}). JAX "
                    "would use the nearest entry, or drop an update; correct the index"
                )
                if indices.size == 1:
                    raise ValueError(message)
                # Among many, the stray one may be masked afterwards.
                warnings.warn(message, stacklevel=2)


def _indices(equation: Any, value: Any) -> Iterator[tuple[np.ndarray, int, int]]:
    """For each axis with constant indices: those, the last that is valid, and the axis's length."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        array, *starts = equation.invars
        for start, length, size in zip(starts, array.aval.shape, params["slice_sizes"]):
            if size == 1 and value(start) is not None:
                yield np.ravel(value(start)), length - 1, length
    elif name == "gather" or name.startswith("scatter"):
        array, starts = equation.invars[:2]
        # With mode="clip" or "fill", the writer asked for what lies beyond the end.
        is_plain = params["mode"].name == (
            "PROMISE_IN_BOUNDS" if name == "gather" else "FILL_OR_DROP"
        )
        if is_plain and value(starts) is not None:
            numbers = params["dimension_numbers"]
            axes = numbers.start_index_map if name == "gather" else numbers[2]
            for k, length in enumerate(array.aval.shape[axis] for axis in axes):
                yield np.ravel(np.asarray(value(starts))[..., k]), length - 1, length
