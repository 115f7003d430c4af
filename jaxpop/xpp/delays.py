"""A file's `delay(x, lag)`, `@ delay=` and `x(0)=formula`, as a model's memory and history."""

import functools
from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from jaxpop.inputs.types import History, Number, Params, Time
from jaxpop.xpp.equations import Equations


class Delays(TypedDict, total=False):
    memory: Time
    history: History


def delays_of(equations: Equations) -> Delays:
    """Return the keywords of a delay equation; none for any other."""
    if not equations.delays:
        return {}
    formulas = equations.function(equations.histories.values())

    def history(t: Array, p: Params) -> dict[str, Number]:
        # As in XPPAUT, `init` gives only the start, and what has no formula was zero before it.
        given = dict(zip(equations.histories, formulas(t, None, p)))
        return dict.fromkeys(equations.state, 0.0) | given

    return {"memory": _memory(equations), "history": history}


def _memory(equations: Equations) -> Time:
    """Return the longest lag, if the parameters decide it. The file's limit is often far more."""
    longest, line = equations.symbols.longest_delay, equations.delays[0].refusal.line
    lags = list(dict.fromkeys(each.lag for each in equations.delays))
    if not equations.reads_only_parameters(lags):
        if not longest:
            raise line.error("a delay that changes needs its greatest value; add @ delay=...")
        return longest
    if not longest:
        line.warn("this delay is read as written, but XPPAUT takes it for 0 until @ delay= is set")
    if len(lags) == 1 and (plain := equations.name_or_number(lags[0])) is not None:
        return plain
    values = equations.function(lags)
    return lambda p: functools.reduce(jnp.maximum, values(0.0, None, p))
