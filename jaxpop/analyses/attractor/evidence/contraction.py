"""The exponent of a limit cycle that contracts so strongly that Newton's tangent underflows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.orbits import is_present
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import precision
from jaxpop.analyses.spectrum import LyapunovSpectrum, OnAttractor


def may_have_underflowed(orbit: Orbit) -> Array:
    return orbit.result.lyapunov < fixed.STEEP_SHARE * np.log(precision().tiny)


def has_no_transverse_direction(task: Task, orbit: Orbit) -> Array:
    """Return whether there is no direction across the flow, and so no multiplier."""
    return jnp.sum(_is_free(task, orbit)) < _exponent_count(task)


def measured(task: Task, orbit: Orbit) -> Array:
    """Return the exponent per loop, from a spectrum, whose tangents are rescaled at every step."""
    spectrum = LyapunovSpectrum(task.system, task.criteria.escape, _exponent_count(task))
    time, no = orbit.result.summary.year_time, jnp.zeros((), bool)
    given = OnAttractor(orbit.x, task.theta, _is_free(task, orbit), time, no)
    loops = (fixed.STEEP_PERIODS * orbit.result.period).astype(int)
    end = jax.lax.fori_loop(
        0, loops, lambda k, state: spectrum.step(given, state, k, loops), spectrum.init(given)
    )
    return jnp.fmax(jnp.min(spectrum.result(given, end)), -jnp.inf)


def _exponent_count(task: Task) -> int:
    """Those of the neutral directions and of the flow's own come first, and are zero."""
    return task.space.neutral.dimension + 2


def _is_free(task: Task, orbit: Orbit) -> Array:
    return is_present(task.space, orbit) | task.space.accumulates
