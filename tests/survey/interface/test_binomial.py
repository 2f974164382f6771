"""The binomial family, for presence and for k successes out of n."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import jaxpoisson as jp
from jaxpoisson.fields.copula.binomial import Binomial

DATA = Path(__file__).parents[2] / "data"
TREES = jp.datasets.lansing().assign(
    trees=lambda rows: rows.loc[:, "blackoak":"whiteoak"].sum(axis=1),
    present=lambda rows: (rows.blackoak > 0).astype(int),
    north=lambda rows: rows.y / 924,
    row=lambda rows: rows.y // 116,
)
OPTIONS = {"family": "binomial", "method": "vecchia"}


@pytest.fixture(scope="module")
def fit():
    return jp.fit("hickory ~ north", TREES, trials="trees", **OPTIONS)


def test_the_margin_is_scipys():
    trials, p = np.array([[1.0], [7], [7], [4000]]), np.array([[0.3], [1e-9], [0.999], [0.4]])
    k = np.round(trials * np.linspace(0, 1.2, 13))
    margin = Binomial(*(np.broadcast_to(x, k.shape) for x in (p / (1 - p), trials)))
    exact = stats.binom(trials, p)
    assert_allclose(margin.logpmf(k), exact.logpmf(k), rtol=1e-9, atol=1e-12)
    assert_allclose(
        np.exp(margin.log_tails(k)), [exact.cdf(k), exact.sf(k)], rtol=1e-8, atol=1e-200
    )
    assert_allclose([margin.mean()[:, :1], margin.variance()[:, :1]], exact.stats())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson", "trials": "trees"}, "needs family='binomial'"),
        ({"exposure": "trees"}, "has no exposure"),
        ({}, "(?s)must hold 0 or 1; row .* as trials="),
        ({"trials": "north"}, "whole numbers from 1"),
        ({"trials": "one"}, "counts up to the trials in 'one'"),
        ({"trials": "absent"}, "trials="),
        ({"dependence": "renewal"}, "needs dependence='copula'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit("hickory ~ 1", TREES.assign(one=1), **OPTIONS | options)


def test_successes_alone_are_refused():
    with pytest.raises(ValueError, match="every trial in column 'trees' is a success"):
        jp.fit("trees ~ 1", TREES, trials="trees", **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "trials", "estimates", "errors", "loglik"),
    [
        ("hickory ~ north", "trees", [-1.642803, 1.618783], [0.1020548, 0.1645565], -566.3836),
        ("present ~ maple", None, [-0.2283728, -0.3142618], [0.1778991, 0.0819503], -150.7049),
    ],
)
def test_with_no_dependence_it_is_glmmtmbs(formula, trials, estimates, errors, loglik):
    found = jp.fit(formula, TREES, trials=trials, fixed={"nugget": 1, "scale": 1}, **OPTIONS)
    assert_allclose(found.params[:2], estimates, atol=1e-3)
    assert_allclose(found.loglik, loglik, atol=1e-3)
    # Ours are raised to the sandwich's wherever that is larger.
    assert (found.bse[:2] > 0.99 * np.array(errors)).all()
    exact = jp.fit(
        formula,
        TREES,
        trials=trials,
        fixed={"nugget": 1, "scale": 1},
        family="binomial",
        method="ml",
        draws=2,
    )
    assert_allclose(exact.bse[:2], errors, rtol=2e-3)


@pytest.mark.slow
def test_means_stay_within_the_trials(fit):
    rows = pd.DataFrame({"x": 400, "y": [100, 900, 900], "north": [0, 1, 2], "trees": [1, 5, 5]})
    share = expit(fit.params["Intercept"] + fit.params["north"] * rows.north)
    assert_allclose(fit.expected(rows)["mean"], rows.trees * share)
    assert_allclose(fit.expected(rows, kind="presence")["mean"], 1 - (1 - share) ** rows.trees)
    for found in (fit.expected(rows), fit.predict_mean(rows), fit.predict(rows)):
        assert ((found.lower >= 0) & (found.upper <= rows.trees)).all()
    assert (fit.simulate(50) <= TREES.trees.to_numpy()).all()
    assert (fit.simulate_mean(50, rows) <= rows.trees.to_numpy()).all()
    assert "out of the trials in the column 'trees'" in str(fit.summary())


@pytest.mark.slow
def test_it_recovers_a_simulated_field(fit):
    fits = jp.fit_many("~ north", TREES, fit.simulate(30), trials="trees", se=None, **OPTIONS)
    found = pd.DataFrame([x.params for x in fits])
    assert (abs(found.median() - fit.params) < 3 * 1.25 * found.sem()).all()
    assert 0.6 < found["north"].std() / fit.bse["north"] < 1.4


@pytest.mark.slow
def test_a_population_of_groups_averages_the_chance_and_not_the_odds():
    grouped = jp.fit("present ~ (1 | row)", TREES, fixed={"sd_row": 1.5}, **OPTIONS)
    effects = stats.norm.ppf((np.arange(2000) + 0.5) / 2000) * 1.5
    mean = expit(grouped.params["Intercept"] + effects).mean()
    far = pd.DataFrame({"x": [4000, 4500], "y": 0})
    assert_allclose(grouped.expected(far)["mean"], mean, rtol=1e-3)
    assert_allclose(grouped.predict_total(far)["mean"], 2 * mean, rtol=0.01)


@pytest.mark.slow
def test_presence_fitted_as_counts_gets_a_note():
    counted = jp.fit("present ~ 1", TREES, dependence="copula", method="vecchia")
    assert "fit family='binomial'" in counted.summary().notes[0]
    assert "Only 0 and 1" not in str(jp.fit("present ~ 1", TREES, **OPTIONS).summary())


@pytest.mark.slow
def test_format_9_keeps_the_trials(fit, tmp_path):
    then = pd.read_csv(DATA / "format_9_results.csv")
    found = jp.load(DATA / "format_9.fit").expected(then)
    assert_allclose(found, then[found.columns], rtol=1e-4)
    fit.save(tmp_path / "now.fit")
    assert_allclose(jp.load(tmp_path / "now.fit").predict(), fit.predict())
