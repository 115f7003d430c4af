"""Who persists, and how fast the absent would grow. Right values are closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.cli import main

TAU = 2 * np.pi
GOLDEN = (np.sqrt(5) - 1) / 2


def rivals(s, p):
    return (
        s.x * jnp.exp(p.r * (1 - s.x - p.a * s.y)),
        s.y * jnp.exp(p.q * (1 - s.y - p.b * s.x)),
    )


RIVALS = jp.Map(
    rivals,
    state={"x": 0.3, "y": 0.4},
    params={"r": 1.5, "q": 1.5, "a": 0.5, "b": 1.5},
    populations=("x", "y"),
)
#: Alone, x is steady, cycles, and is chaotic. Its mean is always 1.
RATES = np.array([1.5, 2.3, 3.0])


def test_exclusion_differs_from_coexistence():
    ds = jp.classify(RIVALS, params={"b": np.array([0.5, 1.5])})
    assert ds.present_x.all() and list(ds.present_y) == [True, False]
    np.testing.assert_allclose(ds.invasion, [np.nan, 1.5 * (1 - 1.5)], rtol=1e-9)


@pytest.mark.parametrize(("b", "start"), [(0.5, 0.0), (1.5, 0.0), (1.5, 0.4), (1.002, 0.4)])
def test_the_absent_grow_at_their_exponent_on_any_attractor(b, start):
    ds = jp.classify(RIVALS, params={"r": RATES, "b": b}, initial={"y": start})
    assert list(ds.kind) == [jp.Kind.PERIODIC, jp.Kind.PERIODIC, jp.Kind.CHAOTIC]
    assert ds.present_x.all() and not ds.present_y.any() and (ds.max_y == 0).all()
    np.testing.assert_allclose(ds.invasion, 1.5 * (1 - b), rtol=1e-3)


def test_a_small_population_that_persists_is_present():
    # Beside its start y is tiny, and it has an Allee effect: only its trend shows that it stays.
    def step(s, p):
        return s.x * jnp.exp(3 * (1 - s.x)), (2.5 + 0.1 * s.x) * s.y**2 / (1 + s.y**2)

    model = jp.Map(step, state={"x": 0.3, "y": 1e6}, populations=("x", "y"))
    ds = jp.classify(model, initial={"y": np.array([1e6, 0.1])})
    assert list(ds.present_y) == [True, False]
    np.testing.assert_array_equal(ds.invasion, [np.nan, -np.inf])


def forced(s, p):
    return s.x * jnp.exp(p.r + 0.3 * jnp.cos(TAU * s.phase) - s.x), s.phase + GOLDEN


def test_dying_out_under_irrational_forcing_is_extinction():
    model = jp.Map(
        forced, state={"x": 0.5, "phase": 0}, params={"r": 0}, populations="x", angles={"phase": 1}
    )
    ds = jp.classify(model, params={"r": np.array([-0.5, -1e-3, 1e-3, 0.5])})
    assert list(ds.kind) == [jp.Kind.EXTINCT] * 2 + [jp.Kind.QUASIPERIODIC] * 2
    np.testing.assert_allclose(ds.invasion, [-0.5, -1e-3, np.nan, np.nan], rtol=1e-6)


@pytest.mark.slow
def test_measles_is_present_in_its_troughs_and_absent_below_its_threshold():
    ds = jp.classify(jp.models.seir(), params={"beta0": [1800, 50], "beta1": [0.28, 0]})
    assert list(ds.present_I) == list(ds.present_E) == [True, False]
    assert ds.min_I[0] < 1e-7
    rate = np.linalg.eigvals([[-35.86, 50], [35.84, -100.02]]).max()
    np.testing.assert_allclose(ds.invasion, [np.nan, rate], rtol=1e-6)


@pytest.mark.parametrize("classes", [3, 40])
@pytest.mark.slow
def test_a_structured_invader_grows_at_its_leading_eigenvalue(classes):
    def step(s, p):
        young = 1.2 * (s.n[-1] + s.n[-2]) / (1 + s.x)
        return s.x * jnp.exp(1 - s.x), jnp.concatenate([young[None], 0.95 * s.n[:-1]])

    model = jp.Map(step, state={"x": 0.5, "n": np.zeros(classes)}, populations=("x", "n"))
    leslie = np.eye(classes, k=-1) * 0.95
    leslie[0, -2:] = 0.6
    ds, tolerance = jp.classify(model), 1e-9 if classes == 3 else 2e-2
    assert not ds.present_n
    assert ds.invasion == pytest.approx(np.log(np.abs(np.linalg.eigvals(leslie)).max()), tolerance)


def test_a_model_of_ratios_has_its_true_rate_of_decline():
    # Two sexes mate by the harmonic mean, which is 0/0 at extinction; they settle at 1 to 3.
    def step(s, p):
        births = p.k * s.f * s.m / (s.f + s.m)
        return births / 4, 3 * births / 4

    model = jp.Map(step, state={"f": 1, "m": 1}, params={"k": 2}, populations=("f", "m"))
    ds = jp.classify(model)
    assert ds.kind == jp.Kind.EXTINCT
    np.testing.assert_allclose([ds.lyapunov, ds.invasion], np.log(2 * 3 / 16), rtol=1e-6)


@pytest.mark.slow
def test_a_ratio_that_acts_in_spring_alone_has_the_rate_of_its_stable_proportions():
    def field(t, s, p):
        births = jnp.where(t < 0.2, 12 * s.f * s.m / (s.f + s.m), 0)
        return births - s.f * (1 + s.f), births - 3 * s.m

    def when_rare(t, y):
        return 12 * y.prod() / y.sum() - y * [1, 3]

    shares = np.array([0.5, 0.5])
    for _ in range(40):
        spring = solve_ivp(when_rare, (0, 0.2), shares, rtol=1e-10, atol=1e-14).y[:, -1]
        growth = (after := spring * np.exp(-0.8 * np.array([1, 3]))).sum()
        shares = after / growth
    ds = jp.classify(jp.SeasonalODE(field, state={"f": 0.5, "m": 0.5}, populations=("f", "m")))
    assert ds.invasion == pytest.approx(np.log(growth), abs=1e-3)


def test_an_infinitely_steep_term_leaves_the_exponent_finite():
    model = jp.Map(lambda s, p: 0.5 * s.x / (1 + s.x**0.5), state={"x": 0.5}, populations="x")
    ds = jp.classify(model)
    np.testing.assert_allclose([ds.lyapunov, ds.invasion], np.log(0.5), rtol=1e-9)


def colour_at(ax, x, y):
    image = ax.images[0]
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape[:2]
    row, column = (y - bottom) / (top - bottom) * rows, (x - left) / (right - left) * columns
    return tuple(image.get_array()[int(row), int(column)] / 255)


def legend_of(ax):
    legend = ax.get_legend()
    return {t.get_text(): h.get_facecolor() for t, h in zip(legend.texts, legend.legend_handles)}


def test_the_map_of_communities_names_each_region():
    axis = np.linspace(0.2, 1.8, 8)
    ax = jp.plot.communities(jp.scan(RIVALS, {"a": axis, "b": axis}), Figure().add_subplot())
    key = legend_of(ax)
    assert list(key) == ["x + y", "x alone", "y alone"]
    for name, place in zip(key, [(0.4, 0.4), (0.4, 1.6), (1.6, 0.4)]):
        np.testing.assert_allclose(colour_at(ax, *place), key[name], atol=0.01)


def test_a_pairwise_invasibility_plot_takes_one_scan_and_one_call():
    axis, params = np.linspace(0.5, 1.5, 8), {"b": lambda p: p.resident / p.mutant}
    ds = jp.scan(RIVALS, {"resident": axis, "mutant": axis}, params=params, initial={"y": 0})
    ax = jp.plot.invasion(ds, Figure().add_subplot())
    assert list(legend_of(ax)) == ["can invade", "cannot invade"]
    (red, _, blue, _), (less_red, _, more_blue, _) = (
        colour_at(ax, *place) for place in [(0.6, 1.4), (1.4, 0.6)]
    )
    assert red > blue and less_red < more_blue
    with pytest.raises(ValueError, match="start the invader at exactly 0"):
        jp.plot.invasion(jp.scan(RIVALS, {"a": [0.1, 0.2], "b": [0.1, 0.2]}))


def test_the_command_line_shows_communities(tmp_path, capsys):
    scan = ["scan", "consumer_resource", "theta=0.1:20:8", "delta=0.2:1:8", "--show", "communities"]
    assert main([*scan, "--plot", str(tmp_path / "a.png")]) == 0
    assert (tmp_path / "a.png").exists()
    assert main(scan) == 2
    assert "--show is for --plot" in capsys.readouterr().err


def test_an_axis_keeps_its_name_beside_a_newer_variable():
    ds = jp.scan(RIVALS, {"invasion": [1.5, 2.0]}, params={"b": lambda p: p.invasion})
    np.testing.assert_allclose(ds.invasion_, 1.5 * (1 - ds.invasion))
