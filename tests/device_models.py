"""A model of each kind with points to run it at, and the comparison of a device with the CPU."""

import warnings

import jax.numpy as jnp
import numpy as np
from compiling import assert_same_bits
from flows import ROSSLER
from test_labels import MAPS, labelled

import jaxpop as jp


def _culled(t, s, p):
    is_open = (t >= p.opening) & (t < p.opening + 0.02)
    growth = p.r * (1 + 0.8 * jnp.sin(2 * jnp.pi * t)) * s.x * (1 - s.x)
    return growth - jnp.where(is_open, 30.0, 0.0) * s.x


#: A forced ODE with a pulse and a trigger.
PEST = jp.SeasonalODE(
    _culled,
    state={"x": 0.2},
    params={"r": 2.0, "opening": 0.4, "limit": 0.6},
    populations="x",
    triggers=[jp.Trigger(when=lambda t, s, p: s.x - p.limit, then=lambda s, p: 0.3 * s.x)],
)


def problem(name):
    """A model, and the values of its points."""
    if name in MAPS:
        model, values, derived, _ = labelled(name)
        return model, values | derived
    random = np.random.default_rng(0)
    if name == "pest":
        return PEST, {"r": random.uniform(0.2, 4, 256), "opening": random.uniform(0.1, 0.9, 256)}
    return ROSSLER, {"a": random.uniform(0.05, 0.3, 256), "c": random.uniform(2, 6, 256)}


def assert_same_results(found, expected):
    assert found.sizes == expected.sizes and set(found) == set(expected)
    for name, array in expected.items():
        assert_same_bits(found[name].values, array.values)


def beside_the_cpu(call, *arguments, kernel="opencl", **keywords):
    """The call's result on a device, which must be the CPU's with no word of a fallback."""
    with warnings.catch_warnings(action="error"):
        found = call(*arguments, **keywords, kernel=kernel)
    assert_same_results(found, call(*arguments, **keywords, kernel="llvm"))
    assert found.attrs["kernel"] == kernel
    return found
