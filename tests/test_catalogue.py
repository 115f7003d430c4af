"""The attractors and means that the catalogue's sources give."""

import inspect

import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Kind, models


@pytest.mark.parametrize("name", models.__all__)
def test_every_model_explains_its_parameters(name):
    build = getattr(models, name)
    related = models.consumer_resource, models.niche_shift
    text = "".join(map(inspect.getdoc, (build, *related)))
    own = build()
    assert own.name == name
    assert [p for p in own.params if p not in text] == []


@pytest.mark.slow
def test_case_2_goes_from_banded_chaos_to_a_three_cycle():
    ds = jp.scan(models.prey_predator(2), {"beta": [0, 0.08, 0.26, 0.5]})
    np.testing.assert_array_equal(ds.period, [0, 24, 3, 1])
    assert (ds.kind[0], ds.bands[0]) == (Kind.CHAOTIC, 3)
    assert ds.lyapunov[0] == pytest.approx(0.117, abs=0.01)


def test_case_4_has_a_four_cycle():
    assert jp.classify(models.prey_predator(4), params={"beta": 0.2}).period == 4


@pytest.mark.parametrize(
    ("seasons", "persistence", "means"),
    [(1, 2.6, [1.48627561, 176.83351025]), (2, 2.351470588235, [3.04698214, 163.18023910])],
)
@pytest.mark.slow
def test_means_of_the_juvenile_adult_model(seasons, persistence, means):
    b = [persistence - 0.01, persistence + 0.01, 3, 20]
    ds = jp.scan(models.juvenile_adult(seasons), {"b": b})
    np.testing.assert_array_equal(ds.kind, [Kind.EXTINCT, *[Kind.PERIODIC] * 3])
    np.testing.assert_allclose(ds.mean_total[2:], means, atol=1e-8)


def test_seasonal_breeding_loses_its_advantage_at_a_high_birth_rate():
    one, two = (
        jp.classify(models.juvenile_adult(n), params={"b": 12.0179925957}).mean_total
        for n in (1, 2)
    )
    np.testing.assert_allclose(one, two, rtol=1e-9)


def test_a_semelparous_species_has_one_year_class_at_a_time():
    # The class that breeds follows Ricker's map with r = ln(F P²), which doubles at r = 2.
    r = np.array([0.5, 1.5, 2.2])
    ds = jp.scan(models.leslie(3, first_fertile=3), {"F": 4 * np.exp(r)})
    np.testing.assert_array_equal(ds.period, [3, 3, 6])
    np.testing.assert_array_equal((ds.final_x > 0).sum("x_index"), 1)
    np.testing.assert_allclose(ds.min_x[:2], r[:2])
