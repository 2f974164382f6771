"""Quantities that are derived from the local means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson import quantities

ROWS = pd.DataFrame({"x": [0, 10, 20, 0, 10, 20], "year": [1, 1, 1, 3, 3, 3], "n": [1, 2, 1] * 2})
MEANS = np.array([[1.0, 1, 1, 4, 4, 4], [0, 1, 6, 2, 0, 0]])
TREES = jp.datasets.lansing().assign(north=lambda rows: rows.y > 462)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (quantities.total("n"), [20, 10]),
        (lambda *x: quantities.center_of_gravity("x", "n")(*x)["x"], [10, 14]),
        (quantities.area_occupied("n", above=1), [4, 2]),
        (quantities.range_edge("x", 0.25, "n"), [5, 7.5]),
        (quantities.trend("year", "n"), [1, -0.5]),
        (quantities.peak("x"), [0, 20]),
        (quantities.difference("year", 3, "1", "n"), [12, -6]),
        (quantities.ratio("year", 3.0, 1, "n"), [4, 0.25]),
    ],
)
def test_each_quantity_by_hand(function, expected):
    assert_allclose(function(MEANS, ROWS), expected)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (quantities.trend("day"), "'day'"),
        (quantities.trend("year"), "at least two values"),
        (quantities.ratio("year", 1, 2), "no row has year = 2"),
        (quantities.total("area"), "'area'"),
    ],
)
def test_a_quantity_names_what_it_lacks(function, message):
    with pytest.raises(ValueError, match=message):
        function(MEANS[:, :3], ROWS[:3])


@pytest.fixture(scope="module")
def fit():
    return jp.fit("maple ~ hickory", TREES, family="negbin", dependence="copula", method="vecchia")


@pytest.mark.slow
def test_groups_share_their_draws_and_so_have_a_covariance(fit):
    found = fit.derive(quantities.total(), TREES, 0.8, by="north", n=300, seed=4)
    sums = pd.DataFrame(fit.simulate_mean(300, TREES, seed=4).T).groupby(TREES.north).sum().T
    assert found.table.index.tolist() == [(False, "total"), (True, "total")]
    assert_allclose(found.covariance, sums.cov())
    assert_allclose(found.table[["estimate", "lower", "upper"]], sums.quantile([0.5, 0.1, 0.9]).T)
    assert_allclose(found.table.std_error, sums.std())
    assert jp.plots.index(found).get_ylabel() == "total"


@pytest.mark.slow
def test_the_area_occupied_sums_the_chances_of_presence(fit):
    found = fit.derive(quantities.area_occupied(), TREES).draws.mean()
    assert_allclose(found, fit.predict_mean(TREES, kind="presence")["mean"].sum(), rtol=0.01)


@pytest.mark.slow
def test_a_ratio_of_two_settings_is_that_of_the_coefficient(fit):
    found = fit.derive(quantities.ratio("hickory", 1, 0), {"hickory": [0, 1]}, field=False, n=9000)
    slope = fit.params["hickory"] + fit.bse["hickory"] * np.array([0, -1.645, 1.645])
    assert_allclose(found.table[["estimate", "lower", "upper"]], [np.exp(slope)], rtol=0.004)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda means, rows: means.sum(), "one value for each of the 1,000 draws"),
        (lambda means, rows: np.where(means[:, 0] > 0, np.nan, 1), "not finite .* group False"),
        (quantities.total, r"call it first, as in jp.quantities.total\(\)"),
        ("total", "a function of the means"),
    ],
)
def test_a_wrong_function_is_explained(fit, function, message):
    with pytest.raises(ValueError, match=message):
        fit.derive(function, TREES, by="north")
