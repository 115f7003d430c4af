"""What reads a model's equations copes with the keys of `jax.random`."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.totals import neutral_of
from jaxpop.jaxprs.fingerprint import digest
from jaxpop.model.recording import Recording, UserFunction
from jaxpop.model.setting import Setting

KEY = random.key(3)


def key_of(number):
    return random.wrap_key_data(jnp.stack([number, 7]).astype(np.uint32), impl="threefry2x32")


def test_a_recorded_function_takes_a_key_and_has_its_tangent():
    def step(x, p):
        return jax.nn.relu(x) * jnp.exp(p.sigma * random.normal(p.key))

    parameters = collections.namedtuple("Parameters", "sigma key")
    call, recording = UserFunction("step", step, lambda _, x: [x]), Recording("model", 1)

    def year(x, theta):
        return recording.replay(call, [x, parameters(theta[0], key_of(theta[1]))])[0]

    with jax.enable_x64(True):
        point, change = (2.0, np.array([0.3, 5])), (1.0, np.array([0.0, 1]))
        found = jax.jit(lambda: jax.jvp(year, point, change))()
        factor = np.exp(0.3 * random.normal(key_of(5)).item())
    np.testing.assert_allclose(found, [2 * factor, factor], rtol=1e-14)
    with jax.enable_x64(False):
        recording.record_in_this_precision()


def test_a_digest_reads_keys_and_tells_them_apart():
    def of(key, seed=0):
        return digest(jax.make_jaxpr(lambda: random.normal(key) + random.normal(key_of(seed)))())

    assert of(KEY).is_complete and of(KEY) == of(random.key(3))
    assert len({of(KEY), of(random.key(4)), of(KEY, 1)}) == 3


def epidemic(s, p):
    first, second = random.split(random.fold_in(key_of(p.seed), s.year.astype(int)))
    infected = random.binomial(first, s.S, -jnp.expm1(-p.b * (s.I + 1) / 100))
    recovered = random.binomial(second, s.I, 0.4)
    return s.S - infected + recovered, s.I + infected - recovered, (s.year + 1) % 5


EPIDEMIC = jp.Map(epidemic, state={"S": 95, "I": 5, "year": 0}, params={"b": 1.5, "seed": 1})


def test_a_total_of_whole_individuals_is_proved():
    with jax.enable_x64(True):
        found = neutral_of(FlatSystem(EPIDEMIC), Setting(EPIDEMIC, varying=["b"]), ["b"])
    np.testing.assert_array_equal(found.totals, [[1, 1, 0]])


@pytest.mark.slow
def test_a_scan_that_draws_is_compiled_and_follows_jax():
    def step(s, p):
        return random.poisson(key_of(p.seed), 40 + s.n / 100).astype(float)

    model = jp.Map(step, state={"n": 1.0}, params={"seed": 0.0})
    ds = jp.scan(model, {"seed": np.arange(8.0)}, kernel="llvm")
    with jax.enable_x64(True):
        following = jax.vmap(lambda n, seed: model.advance({"n": n}, {"seed": seed}))
        np.testing.assert_array_equal(following(ds.final_n.data, ds.seed.data)["n"], ds.final_n)
    assert len(set(ds.final_n.data)) > 3


def test_classes_that_feed_each_other_by_draws_are_a_mesh():
    def step(s, p):
        return random.poisson(random.split(KEY)[1], jnp.roll(s.n, 1)) + random.gamma(KEY, s.n + 1)

    system = FlatSystem(jp.Map(step, state={"n": np.ones(20)}))
    assert not system.space.is_apart.any()


def test_a_derived_value_may_draw_from_a_key():
    model = jp.Map(
        lambda s, p: 0.5 * s.x + p.arrivals,
        state={"x": 0.5},
        params={"arrivals": lambda p: jax.random.uniform(p.key)},
        drivers={"key": jp.Noise("key")},
    )
    point = jp.classify(model)
    assert abs(point.mean_x - 1) < 4 * point.error_mean_x < 0.05
