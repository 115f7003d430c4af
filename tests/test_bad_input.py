"""Each mistake is named, with its remedy, before anything is compiled."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.runtime.kernels import Kernels

CONSUMER = jp.models.consumer_resource()
AXIS = {"theta": [10, 20]}


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch):
    monkeypatch.setattr(Kernels, "compiled", lambda *_: pytest.fail("the scan began"))


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ({"detla": [1]}, {}, "unknown parameter 'detla'; did you mean 'delta'"),
        (AXIS, {"params": {"rh0": 1}}, "did you mean 'rho'"),
        (AXIS, {"params": {"q": lambda p: p.detla}}, "'q' reads an unknown parameter 'detla'"),
        (AXIS, {"initial": {"J": 1}}, "did you mean 'j'"),
        (AXIS, {"initial": {"q": 1}}, "give it in `params`"),
        (AXIS, {"params": {"j": 1}}, "give its start in `initial`"),
        (AXIS, {"initial": {"j": -1}}, "starts below zero"),
        (AXIS, {"initial": {"j": [1, 2]}}, "give it one number"),
        (AXIS, {"params": {"q": [1, 2]}}, "make it an axis"),
        (AXIS, {"params": {"q": math.nan}}, "must be finite"),
        (AXIS, {"params": {"theta": 3}}, "'theta' is given twice"),
        ({"j": [1]}, {"initial": {"j": 3}}, "'j' is given twice"),
        (AXIS, {"params": {"q": lambda p: p.rho, "rho": lambda p: p.q}}, "cycle: rho → q → rho"),
        (AXIS, {"params": {"q": lambda p: np.log(p.rho)}}, "use jax.numpy"),
        (AXIS, {"criteria": {"max_step": 5}}, "did you mean 'max_steps'"),
        (AXIS, {"criteria": {"max_period": 0}}, "at least 1"),
        ({}, {}, "at least one axis"),
        ({"theta": []}, {}, "is empty"),
        ({"theta": [1, np.inf]}, {}, "holds inf"),
        ({"theta": ["1", "2"]}, {}, "must be numeric"),
        ({"theta": [1j]}, {}, "must be numeric"),
        ({"theta": 3}, {}, "goes in `params`"),
        ({"mean_j": [1]}, {"params": {"q": lambda p: p.mean_j}}, "variable of the result"),
        (dict.fromkeys(("theta", "delta", "q"), np.ones(10**4)), {}, "store='result.zarr'"),
    ],
)
def test_bad_scans(axes, options, message):
    with pytest.raises((ValueError, TypeError)) as error:
        jp.scan(CONSUMER, axes, **options)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s, p: (s.x, s.y, s.y), "returned 3 values for a state of 2"),
        (lambda s, p: s.x, "one value for each of x, y"),
        (lambda s, p: None, "returned nothing"),
        (lambda s, p: {"x": s.x}, "left out y"),
        (lambda s, p: (jnp.ones(3), s.y), "shape (3,) for 'x'"),
        (lambda s, p: (np.exp(s.x), s.y), "jnp.exp for np.exp"),
        (lambda s, p: (math.exp(p.r), s.y), "jnp.exp for math.exp"),
        (lambda s, p: (s.x if s.y > 0 else 0, s.y), "use jnp.where"),
        (lambda s, p: (max(s.x, 0), s.y), "test_bad_input.py, line"),
        (lambda s, p: (p.R * s.x, s.y), "did you mean 'r'"),
        (lambda s: s, "a function of (s, p)"),
    ],
)
def test_bad_steps(step, message):
    with pytest.raises((ValueError, TypeError)) as error:
        jp.scan(jp.Map(step, state={"x": 1, "y": 1}, params={"r": 1}), {"r": [1]})
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "needs a state"),
        ({"state": {"x": 1}, "params": {"x": 1}}, "given twice"),
        ({"state": {"x": 1}, "populations": ["X"]}, "did you mean 'x'"),
        ({"state": {"x y": 1}}, "cannot name"),
        ({"state": {"x": 1}, "angles": {"x": 0}}, "must be positive"),
    ],
)
def test_bad_models(keywords, message):
    with pytest.raises(ValueError, match=message):
        jp.Map(lambda s, p: s, **keywords)


@pytest.mark.parametrize("role", ["state", "params"])
def test_a_ragged_array_is_refused(role):
    with pytest.raises(TypeError, match="rows of equal length"):
        jp.Map(lambda s, p: s, **{"state": {"x": 1}} | {role: {"A": [[1], [1, 2]]}})


def test_a_misspelt_built_in_model():
    with pytest.raises(AttributeError, match="did you mean 'logistic'"):
        jp.models.logistc()


def test_a_model_that_was_not_called():
    with pytest.raises(TypeError, match="call it"):
        jp.scan(jp.models.logistic, {"r": [3]})


def test_zipped_arrays_of_two_lengths():
    with pytest.raises(ValueError, match="theta has 2, q has 3"):
        jp.classify(CONSUMER, params={"theta": [1, 2], "q": [1, 2, 3]})


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("inner", ["", "notes.txt"])
def test_a_path_that_holds_something_else_is_left_untouched(tmp_path, inner, overwrite):
    precious = tmp_path / "out.zarr" / inner
    precious.parent.mkdir(exist_ok=True)
    precious.write_text("mine")
    with pytest.raises(ValueError, match="choose another path"):
        jp.scan(CONSUMER, AXIS, store=tmp_path / "out.zarr", overwrite=overwrite)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [precious]
    assert precious.read_text() == "mine"
