"""Taking a step's own `% period` off its angles, which would hide their whole turns."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.extend import core

from jaxpop.inputs.types import Named, Params
from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.interpreter import run
from jaxpop.jaxprs.tracing import evaluate_equation


def unwrapped(
    year: Callable[[Named, Params], Named], angles: Mapping[str, float], s: Named, p: Params
) -> Named:
    """Return `year(s, p)`, with each angle as it was before a last remainder by its own period."""
    program = jax.make_jaxpr(lambda s, p: tuple(year(s, p)))(s, p)
    producers = {each.outvars[0]: each for each in program.jaxpr.eqns if each.outvars}

    def before_wrapping(name: str, atom: core.Var | core.Literal) -> core.Var | core.Literal:
        producer = None if isinstance(atom, core.Literal) else producers.get(atom)
        if producer and producer.primitive.name in ("reshape", "convert_element_type"):
            inner = before_wrapping(name, producer.invars[0])
            is_unwrapped = inner is not producer.invars[0]
            return inner if is_unwrapped and aval_of(inner).shape == aval_of(atom).shape else atom
        if producer is None or name not in angles or producer.params.get("name") != "remainder":
            return atom
        angle, divisor = producer.invars
        is_whole_turn = isinstance(divisor, core.Literal) and np.isclose(divisor.val, angles[name])
        return angle if is_whole_turn and aval_of(angle).shape == aval_of(atom).shape else atom

    wanted = list(map(before_wrapping, s._fields, program.jaxpr.outvars))
    if all(new is old for new, old in zip(wanted, program.jaxpr.outvars)):
        return year(s, p)
    values = run(program.jaxpr, (*program.consts, *s, *p), evaluate_equation)
    return s._make(map(jax.numpy.asarray, values.of(wanted)))
