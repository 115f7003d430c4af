"""Taking a step's own `% period` off its angles, which would hide their whole turns."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpop.inputs.types import Named, Params
from jaxpop.jaxprs.interpreter import run
from jaxpop.jaxprs.tracing import as_written


def unwrapped(
    year: Callable[[Any, Any], Any], angles: Mapping[str, float], s: Named, p: Params
) -> Any:
    """`year(s, p)`, with each angle as it was before a last remainder by its own period."""
    program = jax.make_jaxpr(lambda s, p: tuple(year(s, p)))(s, p)
    makers = {each.outvars[0]: each for each in program.jaxpr.eqns if each.outvars}

    def before_wrapping(name: str, atom: Any) -> Any:
        maker = None if isinstance(atom, core.Literal) else makers.get(atom)
        if maker and maker.primitive.name in ("reshape", "convert_element_type"):
            inner = before_wrapping(name, maker.invars[0])
            return (
                atom if inner is maker.invars[0] or inner.aval.shape != atom.aval.shape else inner
            )
        if maker is None or name not in angles or maker.params.get("name") != "remainder":
            return atom
        angle, divisor = maker.invars
        is_whole_turn = isinstance(divisor, core.Literal) and np.isclose(divisor.val, angles[name])
        return angle if is_whole_turn and angle.aval.shape == atom.aval.shape else atom

    wanted = list(map(before_wrapping, s._fields, program.jaxpr.outvars))
    if all(new is old for new, old in zip(wanted, program.jaxpr.outvars)):
        return year(s, p)
    values = run(program.jaxpr, (*program.consts, *s, *p), as_written)
    return s._make(map(jax.numpy.asarray, values.of(wanted)))
