"""Compiled draws of `jax.random`, against JAX's own for the same keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import assert_same_bits, compiled, flat, on_device, program_of
from jax import lax, random

from jaxpop.compiler import native
from jaxpop.compiler.parameters import Unsupported

slow = pytest.mark.slow
UNOPTIMISED = {"xla_backend_optimization_level": 0}
CONSTANT_KEYS = random.split(random.key(5), 20)


def key_of(x, k):
    return random.wrap_key_data(jnp.stack([x[0], k]).astype(np.uint32), impl="threefry2x32")


def halves(*arrays):
    """Integers as pieces of 16 bits, which any float holds exactly."""
    return [(a >> n) & 0xFFFF for a in arrays for n in range(0, 8 * a.dtype.itemsize, 16)]


def keys(key, x):
    n, many = x[0].astype(np.int32), random.split(key, (6, 3))
    made = [
        random.split(key),
        many,
        many[n % 6, 1],
        many[:, 0][jnp.array([n % 6, 2])],
        jnp.take(many[0], n % 5),
        jax.vmap(random.split)(many[0]),
        random.fold_in(random.clone(key), n),
        jax.vmap(random.fold_in, (None, 0))(key, jnp.arange(18) + n),
        jax.vmap(random.fold_in, (0, None))(many[1], n),
        random.key(-n),
        random.key(-x[0].astype(int)),
        CONSTANT_KEYS[n % 20],
        lax.cond(x[1] > 20, lambda: random.fold_in(key, 1), lambda: key),
        lax.scan(lambda key, _: tuple(random.split(key)), key, length=3)[1],
        lax.while_loop(
            lambda c: c[0] < x[1], lambda c: (2 * c[0], random.fold_in(c[1], 0)), (1, key)
        )[1],
    ]
    return halves(*map(random.key_data, made), random.split(random.PRNGKey(n)))


def bits(key, x):
    words = random.key_data(key)
    return [
        *halves(*(random.bits(key, shape) for shape in [(), (3,), (2, 19)])),
        *halves(random.bits(key, (3,), np.uint32), jax.extend.random.threefry_2x32(words, words)),
        random.bits(key, (3,), np.uint16),
        random.bits(key, (3,), np.uint8),
    ]


#: Each takes a key and a row, which has a whole number, a mean and a probability.
WHOLE = {
    "keys": keys,
    "bits": bits,
    "uniform": lambda key, x: (random.uniform(key), random.uniform(key, (20,))),
    "choices": lambda key, x: (
        random.bernoulli(key, x[2], (4,)),
        random.randint(key, (2,), 0, x[0].astype(int) + 1),
        random.choice(key, 3, p=x / x.sum()),
        random.categorical(key, jnp.log(x[1:] + 0.1)),
        random.permutation(key, 5),
    ),
    "poisson": lambda key, x: random.poisson(key, x[1]),
    "poisson arrays": lambda key, x: (
        random.poisson(key, x[1] * np.linspace(0.2, 1, 18)),
        jax.vmap(random.poisson)(random.split(key), x[1:]),
    ),
    "binomial": lambda key, x: random.binomial(key, jnp.round(3 * x[1]), x[2]),
    "binomial arrays": lambda key, x: random.binomial(key, x[1] * np.array([1, 4]), x[2], (9, 2)),
}
REAL = {
    "normal": lambda key, x: (
        random.normal(key),
        random.normal(key, (52,)),
        random.exponential(key, (2,)),
        random.lognormal(key, x[2]),
    ),
    "gamma": lambda key, x: random.gamma(key, x[1] + 0.2),
    "gamma arrays": lambda key, x: (
        random.gamma(key, x[1] + 0.2, (18,)),
        random.beta(key, x[1] + 0.2, x[2] + 0.2),
    ),
    "tangents": lambda key, x: jax.jvp(
        lambda a: a * random.gamma(key, a) + a * random.poisson(key, a), (x[1] + 0.5,), (x[2],)
    ),
}
DRAWS = WHOLE | REAL
QUICK = ("bits", "poisson", "normal", "gamma")
CASES = [
    pytest.param(name, real, marks=[slow] * (name not in QUICK or real != "f8"))
    for name in DRAWS
    for real in ("f8", "f4")
    if real == "f8" or name in (*QUICK, "binomial")
]


def rows_of(real, count=200):
    rng = np.random.default_rng(0)
    means = np.exp(rng.uniform(-2, 5, count))
    return np.column_stack([np.arange(count), means, rng.uniform(0, 1, count)]).astype(real)


def by_xla(function, rows):
    """Without LLVM's optimiser, which takes seconds over each sampler."""
    run = jax.jit(jax.vmap(flat(function), (0, None)), compiler_options=UNOPTIMISED)
    with jax.enable_x64(rows.dtype == np.float64):
        return np.asarray(run(rows, rows.dtype.type(2)))


def with_own_keys(name):
    return lambda x, k: DRAWS[name](key_of(x, k), x)


def with_one_key(name):
    return lambda x, k: DRAWS[name](key_of(k[None], k), x)


@pytest.mark.parametrize(("name", "real"), CASES)
def test_draws_are_those_of_jax(name, real):
    function, rows = with_own_keys(name), rows_of(real)
    wanted = by_xla(function, rows)
    # XLA's erf_inv takes 1 − x² from a rounded square, and so loses digits in the tails.
    rtol = 0 if name in WHOLE else {"f8": 1e-11, "f4": 1e-4}[real]
    for along_entries in (False, True) if name in ("bits", "poisson arrays") else (False,):
        found = compiled(function, rows, 8, along_entries)(rows)
        if name == "poisson arrays":
            # JAX's rejection test is in float32, so rounding decides one in some ten thousand.
            assert np.count_nonzero(found != wanted) <= 2
        else:
            np.testing.assert_allclose(found, wanted, rtol)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_lanes_that_share_a_key_hash_it_once_and_stand_alone(name):
    function, rows = with_one_key(name), rows_of("f8")
    with jax.enable_x64(True):
        text = native.rowwise(program_of(function, rows)[0], 8).text
    assert "xor i32" in text and "xor <8 x i32>" not in text
    run = compiled(function, rows)
    np.testing.assert_array_equal(run(rows), by_xla(function, rows))
    for k in range(20):
        assert_same_bits(run(rows[:16], k), np.vstack([run(row[None], k) for row in rows[:16]]))


@slow
def test_draws_at_the_ends_of_their_ranges():
    def function(x, k):
        key = key_of(k[None], k)
        return random.poisson(key, x[0]), random.binomial(key, *x), random.gamma(key, x[0])

    sizes, chances = [0, 1, 10, 20, 2.5, -1, np.nan], [0, 1, 0.5, 1e-300, -0.1, 1.1, np.nan]
    rows = np.array([(n, p) for n in sizes for p in chances] + [(np.inf, 0.3)])
    np.testing.assert_allclose(compiled(function, rows)(rows), by_xla(function, rows), 1e-11)


@slow
@pytest.mark.parametrize(
    ("name", "real"),
    [("bits", "f8"), ("normal", "f4"), ("poisson", "f4"), ("binomial", "f8"), ("tangents", "f8")],
)
def test_a_device_draws_the_same_bits(name, real, opencl):
    function, rows = with_own_keys(name), rows_of(real)
    found, _ = on_device(function, rows, opencl, budget=500)
    assert_same_bits(found, compiled(function, rows)(rows))


def test_other_generators_are_refused():
    rows = rows_of("f8", 2)
    with pytest.raises(Unsupported, match="key<rbg>"):
        compiled(lambda x, k: random.uniform(random.key(k.astype(int), impl="rbg")), rows)
    with jax.threefry_partitionable(False), pytest.raises(Unsupported, match="partitionable"):
        compiled(with_own_keys("uniform"), rows)
