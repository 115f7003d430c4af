"""No result comes from another store, or from another model's code."""

import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from drivers import RECORDED, RICKER
from zarr.storage import MemoryStore

import jaxpop as jp
from jaxpop.cli import arithmetic
from jaxpop.dynamics.flat import FlatSystem


def logistic(**keywords):
    return jp.Map(
        lambda s, p: p.r * s.x * (1 - s.x / p.K),
        state={"x": 0.3},
        params={"r": 2.0, "K": 1.0},
        **keywords,
    )


LOGISTIC, AXES = logistic(), {"r": np.array([2.0, 2.5])}


@pytest.mark.parametrize("name", ["pattern[1]", "pattern*", "pattern?"])
@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_overwriting_a_url_replaces_that_store_alone(name, cache):
    other, own = "memory://pattern1.zarr", f"{cache}memory://{name}.zarr"
    for store in (other, own):
        jp.scan(LOGISTIC, AXES, store=store, overwrite=True).load()
    jp.scan(LOGISTIC, AXES, params={"K": 100.0}, store=own, overwrite=True)
    np.testing.assert_allclose(jp.load(own).mean_x, [50, 60])
    np.testing.assert_allclose(jp.load(other).mean_x, [0.5, 0.6])


class Caseless(dict):
    def __setitem__(self, key, value):
        super().__setitem__(key.lower(), value)

    def __getitem__(self, key):
        return super().__getitem__(key.lower())

    def __contains__(self, key):
        return super().__contains__(key.lower())


def test_names_that_a_store_cannot_tell_apart_are_refused_and_nothing_is_lost():
    twins, files = logistic(observables={"X": lambda s, p: 2 * s.x}), Caseless()
    with pytest.raises(ValueError, match="cannot tell mean_x from mean_X"):
        jp.scan(twins, AXES, store=MemoryStore(files))
    assert not files
    jp.scan(LOGISTIC, AXES, store=MemoryStore(files))
    with pytest.raises(ValueError, match="ignore case"):
        jp.scan(twins, AXES, store=MemoryStore(files), overwrite=True)
    np.testing.assert_allclose(jp.load(MemoryStore(files)).mean_x, [0.5, 0.6])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_litter_is_ignored_and_a_copy_by_xarray_opens(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "Thumbs.db").touch()
    ds = jp.scan(LOGISTIC, AXES, store=tmp_path / "a").load()
    xr.open_zarr(tmp_path / "a").to_zarr(tmp_path / "b")
    assert jp.load(tmp_path / "b").load().equals(ds)


def test_an_axis_may_differ_in_its_last_bit_but_no_more(tmp_path):
    r = np.geomspace(1.5, 2.9, 1024)
    jp.scan(LOGISTIC, {"r": r}, store=tmp_path, shard="0/2")
    with pytest.raises(ValueError, match="axis r"):
        jp.scan(LOGISTIC, {"r": r * (1 + 1e-12)}, store=tmp_path)
    ds = jp.scan(LOGISTIC, {"r": np.nextafter(r, 9)}, store=tmp_path)
    assert ds.encoding["run"].kept == 512 and np.array_equal(ds.r, r)


def test_swapped_observables_are_another_model():
    one, other = (
        logistic(observables={a: lambda s, p: s.x, b: lambda s, p: 9 * s.x})
        for a, b in ("ab", "ba")
    )
    assert FlatSystem(one).traced.identity != FlatSystem(other).traced.identity


def test_a_tag_on_an_operator_makes_another_model():
    import lineax as lx

    def model(tag):
        def step(s, p):
            matrix = lx.MatrixLinearOperator(jnp.array([[1.0, 2.0], [3.0, 1.0]]), tag)
            return lx.linear_solve(matrix, s.x, lx.Triangular(), throw=False).value

        return jp.Map(step, state={"x": [1.0, 1.0]})

    lower, upper = map(model, (lx.lower_triangular_tag, lx.upper_triangular_tag))
    assert FlatSystem(lower).traced.identity != FlatSystem(upper).traced.identity
    np.testing.assert_allclose([jp.orbit(m, 2).x[1] for m in (lower, upper)], [[1, -2], [-1, 1]])


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_an_orbit_calls_its_own_callback(factor):
    def step(s, p):
        return jax.pure_callback(lambda x: factor * x, s.x, s.x, vmap_method="expand_dims")

    assert jp.orbit(jp.Map(step, state={"x": 1.0}), 2).x[1] == factor


@pytest.mark.parametrize("name", sorted({*jp.models.__all__} - {"daphnia"})[::3])
def test_ordinary_models_share_their_code(name):
    assert FlatSystem(getattr(jp.models, name)()) == FlatSystem(getattr(jp.models, name)())


def test_advance_sees_a_global_as_it_is_now():
    rates = {"r": 2.0}
    model = jp.Map(lambda s, p: rates["r"] * s.x, state={"x": 1.0})
    before, rates["r"] = model.advance(), 3.0
    assert (before["x"], model.advance()["x"]) == (2, 3)


def test_names_that_python_spells_otherwise():
    model = jp.Map(
        lambda s, p: s._replace(ϕ=p.µ * p.k * s.ϕ),
        state={"ϕ": 1.0},
        params={"µ": 2.0, "k": lambda p: p.µ},
    )
    assert jp.orbit(model, 2)["ϕ"][1] == 4
    assert arithmetic.parse("2*lambda")(type("P", (), {"lambda_": 3})) == 6


def test_a_windows_pipe_takes_greek_letters():
    command = [sys.executable, "-m", "jaxpop", "models", "seir"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert done.returncode == 0 and b"beta0" in done.stdout


def test_models_with_an_implicit_solver_are_told_apart_and_shared():
    def system(level):
        def field(t, s, p):
            return level - s.x * jnp.cos(t)

        return FlatSystem(jp.SeasonalODE(field, state={"x": 1.0}, solver=diffrax.Kvaerno3()))

    first, same, other = map(system, (1.0, 1.0, 2.0))
    assert (
        first.traced.identity == same.traced.identity != other.traced.identity
        and not first.traced.is_opaque
    )


def decay(t, s, p):
    return jnp.cos(t) - p.r * s.x


def season(field=decay, **changes):
    keywords = {
        "event": lambda s, p: s.x + 1,
        "breaks": [0.5],
        "triggers": jp.Trigger(lambda t, s, p: s.x - 2, lambda s, p: s.x / 2),
        "state": {"x": 1.0},
        "params": {"r": 1.0},
        "observables": {"y": lambda s, p: s.x**2},
    }
    return jp.SeasonalODE(field, **keywords | changes)


def steeper(t, s, p):
    """It has the values of `decay`, and another derivative."""
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda change, *_: 2 * change)
    return jnp.cos(t) - p.r * same(s.x)


def rotor(**keywords):
    return jp.Flow(lambda s, p: (s.y, -s.x), state={"x": 1.0, "y": 0.0}, **keywords)


def months(step=lambda k, s, p: s.x + k, seasons=12):
    return jp.SeasonalMap(step, seasons, state={"x": 1.0})


def fingerprint(model):
    return FlatSystem(model).traced.identity.fingerprint


def test_all_that_the_user_wrote_is_in_the_fingerprint():
    models = [
        season(),
        season(lambda t, s, p: jnp.cos(t) - p.r * s.x + 1e-15),
        season(steeper),
        season(length=2.0),
        season(length="r"),
        season(event=None),
        season(event=lambda s, p: s.x + 2),
        season(breaks=[0.6]),
        season(triggers=jp.Trigger(lambda t, s, p: s.x - 3, lambda s, p: s.x / 2)),
        season(triggers=jp.Trigger(lambda t, s, p: s.x - 2, lambda s, p: s.x / 3)),
        season(triggers=jp.Trigger(lambda t, s, p: s.x - 2, lambda s, p: s.x / 2, -1)),
        season(observables={"y": lambda s, p: s.x**3}),
        season(populations="x"),
        season(angles={"x": 1.0}),
        season(angles={"x": 2.0}),
        season(rtol=1e-8),
        season(atol=1e-9),
        season(steps=50),
        season(max_steps=999),
        season(solver=diffrax.Dopri5()),
        season(solver=diffrax.Dopri8()),
        season(solver=diffrax.Kvaerno3()),
        season(solver=diffrax.Kvaerno3(root_find_max_steps=5)),
        rotor(),
        rotor(section=lambda s, p: s.x),
        rotor(section=lambda s, p: s.y),
        months(),
        months(seasons=13),
        months(lambda k, s, p: s.x + [*range(12)][k]),
        months(lambda k, s, p: s.x + [*range(11), 0][k]),
        jp.chain(season(), months()),
        jp.chain(months(), season()),
    ]
    assert len(set(map(fingerprint, models))) == len(models)


def test_neither_defaults_nor_our_own_solver_are_in_the_fingerprint(monkeypatch):
    before = FlatSystem(season())
    key = before.traced.code_key
    monkeypatch.setattr("jaxpop.integrate.integrator._FIRST_STEP", 0.01)
    monkeypatch.setattr("jaxpop.integrate.method._RTOL", 1e-9)
    assert FlatSystem(season()).traced.code_key != key
    other = season(state={"x": 3.0}, params={"r": 2.0}, name="other")
    assert fingerprint(season()) == fingerprint(other) == before.traced.identity.fingerprint


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="another JAX traces other operations")
@pytest.mark.parametrize(
    "make, recorded",
    [
        (jp.models.consumer_resource, "80470ffe1454"),
        (jp.models.growing_season, "bf4d7f30db52"),
        (jp.models.hastings_powell, "9309139a9266"),
        (jp.models.daphnia, "35b1fe0ecc70"),
        (lambda: jp.chain(season(), months(), months(seasons=2)), "638740a4f3dc"),
        (lambda: RICKER, "0677603188cc"),
        (lambda: RECORDED, "7092a1868373"),
    ],
)
def test_fingerprints_are_those_in_users_stores(make, recorded):
    # Any change would stop those stores from resuming.
    assert fingerprint(make()).startswith(recorded)
