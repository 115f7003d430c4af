"""The period at which a disturbance of a cycle rings, against closed forms and LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop import Kind
from jaxpop.analyses.attractor.numerics.leading import leading_eigenvalue
from jaxpop.analyses.attractor.numerics.matrices import dominant, rightmost

slow = pytest.mark.slow
ERROR = 1e-9
DELAYED = jp.Map(
    lambda s, p: (p.r * s.x * (1 - s.y), s.x), state={"x": 0.3, "y": 0.2}, params={"r": 1.5}
)
RICKER = jp.Map(
    lambda s, p: s.x * jnp.exp(p.r * (1 - s.x)),
    state={"x": 0.4},
    params={"r": 1.5},
    populations="x",
)


def period_from(multipliers, years=1):
    angle = abs(np.angle(multipliers[np.argmax(abs(multipliers))]))
    return 2 * np.pi * years / angle if angle else np.nan


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@jax.jit
def leading(matrix):
    return leading_eigenvalue(matrix, dominant(matrix, ERROR).vector, ERROR)


@jax.jit
def least_damped(matrix):
    return leading_eigenvalue(matrix, rightmost(matrix, ERROR).vector, ERROR)


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 5]))
def test_leading_eigenvalues_are_those_of_lapack(seed, size):
    for matrix in np.random.default_rng(seed).normal(size=(20, size, size)):
        values = np.linalg.eigvals(matrix)
        for function, rank in ((leading, abs(values)), (least_damped, values.real)):
            wanted = values[np.argmax(rank)]
            with jax.enable_x64(True):
                found = np.array(function(matrix))
            np.testing.assert_allclose(found, [wanted.real, abs(wanted.imag)], atol=1e-9)


@pytest.mark.parametrize(
    "upper, lower, angle",
    [
        (np.diag([1, -1]), np.eye(2) / 2, np.nan),
        (np.diag([1, -1 - 1e-11]), np.eye(2) / 2, np.nan),
        (np.diag([1, -1 - 1e-6]), np.eye(2) / 2, np.pi),
        (turn(1), turn(2), np.nan),
        (turn(1), np.diag([-1, 0]), np.nan),
        (turn(1), turn(1), 1),
        (turn(1e-3), turn(2) / 2, 1e-3),
        (-np.eye(2), -np.eye(2), np.pi),
        ([[-1, 1], [0, -0.999]], turn(1) / 2, np.pi),
    ],
)
def test_a_tie_has_an_angle_only_if_all_share_it(upper, lower, angle):
    blocks = np.block([[np.array(upper), np.zeros((2, 2))], [np.zeros((2, 2)), lower]])
    for basis in 3 * np.eye(4) + np.random.default_rng(0).uniform(-1, 1, (20, 4, 4)):
        with jax.enable_x64(True):
            found = float(leading(basis @ blocks @ np.linalg.inv(basis)).angle)
        np.testing.assert_allclose(found, angle, rtol=1e-6)


@pytest.mark.parametrize("value", [-1, 1])
def test_rounding_does_not_split_a_double_eigenvalue_into_a_pair(value):
    for basis in np.random.default_rng(0).normal(size=(200, 2, 2)):
        with jax.enable_x64(True):
            found = leading(basis @ [[value, 1], [0, value]] @ np.linalg.inv(basis))
        assert not float(found.imaginary) > 0


@slow
@pytest.mark.parametrize(
    "options, rtol",
    [({}, 1e-7), ({"precision": "float32"}, 1e-3)],
    ids=["llvm", "float32"],
)
def test_the_delayed_logistic_map_rings_between_its_node_and_its_curve(options, rtol):
    # The multipliers solve μ² − μ + r − 1 = 0. The closest return is often after several years.
    r = np.append(np.linspace(1.26, 1.995, 200), [1.1, 1.25, 2.1])
    ds = jp.scan(DELAYED, {"r": r}, **options)
    wanted = 2 * np.pi / np.arctan(np.sqrt(4 * r[:200] - 5))
    np.testing.assert_allclose(ds.damped_period, [*wanted, np.nan, np.nan, np.nan], rtol=rtol)


@slow
def test_ricker_alternates_where_its_multiplier_is_negative():
    # That is 1 − r at rest, and on the 2-cycle it passes zero at r = 2.2564.
    r = [-0.5, 0.5, 1, 1.01, 1.5, 1.99, 2.1, 2.25, 2.26, 2.5, 2.65, 3]
    wanted = [np.nan, np.nan, np.nan, 2, 2, 2, np.nan, np.nan, 4, 4, 8, np.nan]
    np.testing.assert_array_equal(jp.scan(RICKER, {"r": r}).damped_period, wanted)


@slow
def test_an_axis_may_have_the_name():
    ds = jp.scan(RICKER, {"damped_period": [1.5]}, params={"r": lambda p: p.damped_period})
    assert (ds.damped_period.item(), ds.damped_period_.item()) == (1.5, 2)


@slow
def test_cycles_of_henon_against_the_product_of_their_jacobians():
    axes = {"a": np.linspace(0.03, 2.1, 60), "b": np.linspace(-0.9, 0.4, 40)}
    ds = jp.scan(jp.models.henon(), axes).stack(point=("a", "b"))
    is_cycle = ds.kind.values == Kind.PERIODIC
    assert np.isnan(ds.damped_period[~is_cycle]).all()
    wanted = []
    names = ("a", "b", "final_x", "final_y", "period")
    for a, b, x, y, years in zip(*(ds[name].values[is_cycle] for name in names)):
        product = np.eye(2)
        for _ in range(years):
            product = [[-2 * a * x, 1], [b, 0]] @ product
            x, y = 1 - a * x**2 + y, b * x
        wanted.append(period_from(np.linalg.eigvals(product), years))
    assert len(set(ds.period.values[is_cycle][np.isfinite(wanted)])) >= 4
    np.testing.assert_allclose(ds.damped_period[is_cycle], wanted, rtol=1e-6)


@slow
def test_a_large_state_rings_as_its_leading_block():
    rates = np.linspace(-0.2, 0.2, 38)

    def step(s, p):
        return p.r * s.x * (1 - s.y), s.x, rates * s.z + s.x

    model = jp.Map(step, state={"x": 0.3, "y": 0.2, "z": np.ones(38)}, params={"r": 1.5})
    r = np.linspace(1.3, 1.995, 60)
    ds = jp.scan(model, {"r": [*r, 1.1]})
    wanted = 2 * np.pi / np.arctan(np.sqrt(4 * r - 5))
    np.testing.assert_allclose(ds.damped_period, [*wanted, np.nan], rtol=1e-5)


@slow
def test_a_flow_rings_in_its_own_time():
    """A spiral becomes a limit cycle of duration 2π/3, and drives a second, damped one."""

    def field(s, p):
        growth = p.mu - s.x**2 - s.y**2
        circling = growth * s.x - 3 * s.y, growth * s.y + 3 * s.x
        return *circling, s.x - 0.2 * s.u - p.w * s.v, p.w * s.u - 0.2 * s.v

    state = {"x": 0.5, "y": 0.0, "u": 0.1, "v": 0.0}
    model = jp.Flow(field, state=state, params={"mu": 1.0, "w": 1.0})
    mu, w = [-0.1, -1, -1, 1, 1, 0.05], [0.7, 0.7, 0, 0.7, 2.5, 0.7]
    ds = jp.classify(model, params={"mu": mu, "w": w})
    assert ds.kind.values.tolist() == [Kind.EQUILIBRIUM] * 3 + [Kind.PERIODIC] * 3
    # Seen once a loop, a frequency of 2.5 is one of 3 − 2.5.
    frequencies = np.array([3, 0.7, np.nan, 0.7, 0.5, np.nan])
    np.testing.assert_allclose(ds.damped_period, 2 * np.pi / frequencies, rtol=1e-5)


@slow
def test_daphnia_rings_at_the_frequency_of_its_jacobian_unless_the_year_is_too_long():
    model = jp.models.daphnia(300)
    ds = jp.scan(model, {"T_f": [10, 30]}, params={"K": 0.5})
    days = (ds.damped_period * ds.T_f).values
    # From LAPACK's eigenvalues of the 301 equations' Jacobian, −0.0389251 ± 0.2306885i a day.
    true = 27.23667
    np.testing.assert_allclose(days, [true, 1 / (1 / true - 1 / 30)], rtol=1e-4)
