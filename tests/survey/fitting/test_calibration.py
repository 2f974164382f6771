"""Calibration of the predictor, and the sequential score by which it chooses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.survey.fitting.gee.calibration import _sample
from jaxpoisson.survey.fitting.gee.sequential_score import MOST_SITES, SequentialScore
from jaxpoisson.survey.interface.fitted_model import state_of
from tests.helpers import ROOT

GEE = {"family": "negbin", "method": "gee", "se": None}


def patchy(rng, n):
    """Log-Gaussian counts with wide regions of zeros, which no renewal field describes well."""
    points = rng.random((n, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 0.3))
    table = pd.DataFrame(points, columns=["x", "y"])
    return table.assign(n=rng.poisson(np.exp(2.5 * root @ rng.standard_normal(n))))


@pytest.fixture(scope="module")
def surveys():
    table = patchy(np.random.default_rng(1), 700)
    return table[:350], table[350:]


@pytest.fixture(scope="module")
def fit(surveys):
    return jp.fit("n ~ 1", surveys[0], **GEE)


@pytest.mark.slow
def test_the_sequential_score_is_close_to_the_likelihood_of_a_copula(rng):
    points, counts = rng.random((7, 2)), np.array([0, 3, 1, 8, 0, 2, 5.0])
    field = jp.CopulaField(jp.kernels.Exponential(0.5), 0.2, shape=2.0)
    score = SequentialScore(FieldAtSites(field, 2.5, jp.Sites(points)), counts, points, [0, 1, 2])
    values = np.array([0.5, 0.2, 2.0])
    found = score.settle(values, 8)
    ends = [stats.norm.ppf(stats.nbinom.cdf(counts - k, 2, 2 / 4.5)) for k in (1, 0)]
    matrix = 0.8 * np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 0.5) + 0.2 * np.eye(
        7
    )
    normal = stats.multivariate_normal(cov=matrix, seed=0, maxpts=200_000, abseps=1e-14)
    assert_allclose(found.value, np.log(normal.cdf(ends[1], lower_limit=ends[0])), atol=0.03)
    slopes = [(score(values + x).value - score(values - x).value) / 2e-5 for x in 1e-5 * np.eye(3)]
    assert_allclose(found.gradient, slopes, rtol=1e-4)


@pytest.mark.slow
def test_calibration_predicts_better_and_changes_no_estimate(fit, surveys):
    plain = jp.fit("n ~ 1", surveys[0], calibrate=False, **GEE)
    assert_array_equal(fit.params, plain.params)
    assert_array_equal(fit.residuals("pearson"), plain.residuals("pearson"))
    assert_array_equal(fit.simulate(2), plain.simulate(2))
    ours, theirs = (jp.cross_validate(x, folds=3).scores.log_score for x in (fit, plain))
    assert ours < theirs - 0.02
    assert "Predictions use scale = " in " ".join(str(fit.summary()).split())
    assert "Predictions use" not in " ".join(str(plain.summary()).split())


@pytest.mark.slow
def test_every_default_prediction_uses_the_calibrated_values(fit, surveys):
    values = fit.params.to_dict() | state_of(fit).calibrated
    known, new = (
        jp.fit("n ~ 1", surveys[0], family="negbin", fixed=values, se=None),
        surveys[1][:40],
    )
    assert_allclose(fit.predict(new), known.predict(new), rtol=1e-9)
    assert_allclose(fit.residuals("left_out"), known.residuals("left_out"), rtol=1e-9)
    draws = [x.simulate(3, table=new, conditional=True, exact=False) for x in (fit, known)]
    assert_array_equal(*draws)
    with pytest.warns(UserWarning, match="no standard errors"):
        assert_allclose(fit.predict_total(new), known.predict_total(new), rtol=1e-9)


@pytest.mark.slow
def test_far_from_the_survey_the_mean_is_still_the_fitted_rate(fit):
    with pytest.warns(UserWarning, match="nowhere near"):
        far = fit.predict(pd.DataFrame({"x": [1e4], "y": [0.0]}))
    assert_allclose(far["mean"], np.exp(fit.params["Intercept"]), rtol=1e-3)


@pytest.mark.slow
def test_what_is_calibrated(surveys):
    def calibrated(**options):
        return set(state_of(jp.fit("n ~ 1", surveys[0], **GEE | options)).calibrated)

    assert calibrated(fixed={"nugget": 0.05}) == {"scale", "shape"}
    assert calibrated(method="pairwise", neighbors=2) == set()
    assert calibrated(method="pairwise", neighbors=2, calibrate=True)


@pytest.mark.slow
def test_a_model_that_is_right_keeps_its_estimates(effort_table):
    assert state_of(jp.fit("n ~ u", effort_table, exposure="area", **GEE)).calibrated == {}


@pytest.mark.slow
def test_bad_requests(surveys):
    with pytest.raises(ValueError, match="calibrate= takes True, False or None"):
        jp.fit("n ~ 1", surveys[0], calibrate="yes")
    with pytest.raises(ValueError, match="cannot be used here, since group effects"):
        jp.fit("n ~ (1 | g)", surveys[0].assign(g=np.arange(350) % 7), calibrate=True)


def test_a_large_survey_is_sampled_in_patches(rng):
    points = rng.random((50_000, 2))
    rows = _sample(points)
    assert len(set(rows)) == MOST_SITES
    assert np.ptp(points[rows], axis=0).min() > 0.9
    gaps = np.sort(np.linalg.norm(points[rows[:200], None] - points[rows], axis=-1))[:, 1]
    assert np.median(gaps) < 0.003  # for as many scattered sites it would be 0.01


@pytest.mark.slow
def test_a_saved_fit_keeps_its_predictor():
    expected = pd.read_csv(ROOT / "tests" / "data" / "format_6_predictions.csv")
    new, older = (jp.load(ROOT / "tests" / "data" / f"format_{k}.fit") for k in (6, 4))
    assert_allclose(new.predict(expected)["mean"], expected["mean"], rtol=5e-3)
    assert state_of(new).calibrated
    assert state_of(older).setup.options.calibrate is False
