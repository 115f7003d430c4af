"""The special functions that have formulas of our own, against mpmath and SciPy."""

import functools
import math

import mpmath
import numpy as np
import pytest
from compiling import assert_same_bits, compiled, on_device
from jax import lax
from scipy import special

EXACT = {
    "lgamma": lambda x: mpmath.loggamma(x).real,
    "digamma": mpmath.digamma,
    "erf_inv": mpmath.erfinv,
}
IN_SCIPY = {"lgamma": special.gammaln, "digamma": special.digamma, "erf_inv": special.erfinv}
ENDS = np.array([0, -0.0, 1, -1, 2, -2, -40, -1e30, math.inf, math.nan])


def sample(name):
    rng = np.random.default_rng(0)
    flat, signs = functools.partial(rng.uniform, size=200), rng.choice([-1, 1], 200)
    if name == "erf_inv":
        return np.hstack([flat(-1, 1), np.exp(flat(-700, 0)), signs * (1 - np.exp(flat(-36, 0)))])
    zeros = rng.choice([1, 2, 1.4616321449683623], 200) + signs * np.exp(flat(-30, -1))
    poles = -rng.integers(0, 30, 200) + signs * np.exp(flat(-30, -1))
    wide = np.exp(flat(-700, 700))
    return np.hstack([flat(0, 3), flat(0, 14), flat(-14, 0), zeros, poles, wide, -wide[wide < 1e9]])


def evaluate(name, x):
    return compiled(lambda x, _: getattr(lax, name)(x), x[:, None])(x[:, None])[:, 0]


@pytest.mark.parametrize("real", ["f8", "f4"])
@pytest.mark.parametrize("name", EXACT)
def test_accuracy(name, real):
    x = sample(name)
    x = x if real == "f8" else x[(abs(x) > 1e-30) & (abs(x) < 1e30)].astype(real)
    x = x[(x > 0) & (x != 1) | (x % 1 != 0)]
    with mpmath.workprec(100):
        true = np.array([float(EXACT[name](each)) for each in x.tolist()])
    # A reflection is a difference, so near its zeros the error is that of its terms.
    terms = np.where((x < 0) & (name != "erf_inv"), 1 + abs(IN_SCIPY[name](abs(x))), 0)
    sizes = np.maximum(abs(true), terms if name == "lgamma" else np.minimum(terms, 4))
    ulps = abs(evaluate(name, x) - true) / np.spacing(sizes.astype(real))
    assert ulps.max() <= (8 if real == "f8" else 1), x[np.argmax(ulps)]


@pytest.mark.parametrize("name", EXACT)
def test_zeros_poles_and_infinities(name):
    wanted = IN_SCIPY[name](ENDS)
    if name == "digamma":
        wanted[:2] = math.nan  # as in JAX
    np.testing.assert_allclose(evaluate(name, ENDS), wanted, rtol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("real", ["f8", "f4"])
def test_a_device_gives_the_same_bits(real, opencl):
    def every(x, _):
        return [getattr(lax, name)(x) for name in EXACT]

    with np.errstate(over="ignore"):
        rows = np.hstack([*map(sample, EXACT), ENDS])[:, None].astype(real)
    assert_same_bits(on_device(every, rows, opencl)[0], compiled(every, rows)(rows))
