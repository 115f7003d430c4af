"""Which draws have a derivative by the state."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax, random

from jaxpop.jaxprs.draws import has_discrete_draw


def passed_round_a_loop(key, x, r):
    """The state reaches the draw only in the third iteration."""
    return lax.fori_loop(0, 3, lambda _, c: (c[1], x, r * random.poisson(key, c[0])), (r, r, r))[2]


DISCRETE = {
    "poisson": lambda key, x, r: random.poisson(key, r * x),
    "binomial of n": lambda key, x, r: random.binomial(key, x, 0.3),
    "binomial of p": lambda key, x, r: random.binomial(key, 9, x),
    "bernoulli": lambda key, x, r: x * random.bernoulli(key, x),
    "randint": lambda key, x, r: random.randint(key, (), 0, x.astype(int)),
    "rounded": lambda key, x, r: jnp.floor(x + random.uniform(key)),
    "branch": lambda key, x, r: lax.cond(random.uniform(key) < x, lambda: r, lambda: -r),
    "within a branch": lambda key, x, r: lax.cond(r > 0, lambda: random.poisson(key, x), lambda: 0),
    "loop": passed_round_a_loop,
    "raw key": lambda key, x, r: random.poisson(random.PRNGKey(0), x),
}
SMOOTH = {
    "lognormal": lambda key, x, r: x * jnp.exp(r * random.normal(key)),
    "gamma": lambda key, x, r: random.gamma(key, x) + random.beta(key, x, r),
    "immigrants": lambda key, x, r: x + random.poisson(key, r),
    "catastrophes": lambda key, x, r: jnp.where(random.bernoulli(key, r), x / 2, x),
    "kinks": lambda key, x, r: jnp.maximum(0, jax.nn.softplus(x + random.normal(key))),
    "guards": lambda key, x, r: jnp.nan_to_num(x / random.normal(key)),
    "quota": lambda key, x, r: jnp.where(x > r, r, x) * random.exponential(key),
    "unread": lambda key, x, r: (random.poisson(key, x), x)[1],
    "weeks": lambda key, x, r: lax.scan(
        lambda x, key: (x * random.lognormal(key), random.poisson(key, r)), x, random.split(key, 52)
    ),
}


@pytest.mark.parametrize("name", DISCRETE | SMOOTH)
def test_a_draw_is_discrete_if_it_moves_in_steps_with_the_state(name):
    program = jax.make_jaxpr((DISCRETE | SMOOTH)[name])(random.key(0), 1.0, 1.0)
    assert has_discrete_draw(program, [1]) == (name in DISCRETE)
    assert not has_discrete_draw(program, [])


def test_an_argument_may_be_a_draw_itself():
    program = jax.make_jaxpr(lambda u, x: jnp.where(u < x, x, 0))(0.5, 1.0)
    assert has_discrete_draw(program, [1], random=[0])
    assert not has_discrete_draw(program, [1])
