"""Predictive distributions and totals."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.diagnostics.scores import quantile_residuals
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.prediction.predictive.forecast import Forecast
from jaxpoisson.prediction.predictive.moments import unconditioned
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.total import Totals

pytestmark = pytest.mark.compile_bound

KERNEL = jp.kernels.Exponential(0.25)
SITES = jp.Sites(np.random.default_rng(0).random((160, 2)))
KNOWN, NEW = np.arange(100), np.arange(100, 160)
FIELDS = {
    "poisson": jp.PoissonField(KERNEL),
    "zip": jp.ZeroInflatedField(jp.PoissonField(KERNEL), -0.5),
    "negbin": jp.NegativeBinomialField(KERNEL, shape=1.5),
}


def posteriors(field, rate, size):
    latent_sites = LatentSites.of(field, rate, SITES)
    for counts in np.asarray(jp.simulate(jax.random.key(1), field, rate, SITES, 80), float)[:size]:
        posterior = Posterior(field.kernel, latent_sites.select(KNOWN), counts[KNOWN], "auto", 32)
        yield posterior, latent_sites.select(NEW), counts[NEW]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.5, 2.0, 20.0])
@pytest.mark.parametrize("family", FIELDS)
def test_intervals_cover_and_the_pit_is_uniform(family, rate, rng):
    covered, scores, gains = [], [], []
    for posterior, new, counts in posteriors(FIELDS[family], rate, 15):
        forecast = Forecast(posterior.at(new))
        lower, upper = forecast.quantiles([0.05, 0.95])
        covered.append((lower <= counts) & (counts <= upper))
        scores.append(quantile_residuals(forecast, counts, rng))
        gains.append(forecast.logpmf(counts) - Forecast(unconditioned(new)).logpmf(counts))
    assert np.mean(covered) > 0.88
    assert stats.kstest(np.ravel(scores), "norm").statistic < 0.07
    assert np.mean(gains) > 0.08


@pytest.mark.slow
@pytest.mark.parametrize("rate", [2.0, 20.0])
def test_the_mse_holds_in_a_dense_survey(rate):
    field, squares, stated = jp.PoissonField(jp.kernels.Exponential(1.0)), [], []
    for posterior, new, counts in posteriors(field, rate, 40):
        forecast = Forecast(posterior.at(new))
        squares.append((counts - forecast.mean) ** 2)
        stated.append(forecast.variance)
    assert 0.85 < np.mean(squares) / np.mean(stated) < 1.2


@pytest.mark.slow
def test_the_error_of_a_total():
    errors = []
    for posterior, new, counts in posteriors(FIELDS["poisson"], 2.0, 80):
        totals = Totals(posterior, new, np.zeros(len(NEW), int), np.ones(len(NEW)))
        mean, mse = totals.mean[0], totals.mse({0: 1})
        errors.append((counts.sum() - mean) / np.sqrt(mse))
    assert 0.8 < np.sqrt(np.mean(np.square(errors))) < 1.25
    forecast = Forecast(posterior.at(new))
    assert_allclose(mean, forecast.mean.sum())
    assert mse > 1.2 * forecast.variance.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "field", [jp.CopulaField(KERNEL, 0.1), jp.LogGaussianField(KERNEL, 0.1, variance=0.6)]
)
def test_the_rivals_predict_their_own_conditional_distribution(field, rng):
    """Against a million Gaussian vectors, weighted by the probability of the three counts."""
    x, counts = np.array([0.0, 0.1, 0.25, 0.15]), np.array([3.0, 0.0, 2.0])
    correlation = 0.9 * np.exp(-np.abs(x[:, None] - x) / 0.25) + 0.1 * np.eye(4)
    z = rng.multivariate_normal(np.zeros(4), correlation, 1_000_000)
    if isinstance(field, jp.CopulaField):
        # Uniform draws inside the counts' intervals, weighted by their density.
        edges = np.append(-6, stats.norm.ppf(stats.poisson.cdf(range(20), 1.5)))
        known = rng.uniform(edges[counts.astype(int)], edges[counts.astype(int) + 1], (len(z), 3))
        weight = stats.multivariate_normal(cov=correlation[:3, :3]).pdf(known)
        slope = np.linalg.solve(correlation[:3, :3], correlation[3, :3])
        new = np.searchsorted(edges[1:], z[:, 3] + (known - z[:, :3]) @ slope)
    else:
        rates = 1.5 * np.exp(np.sqrt(0.6) * z)
        weight, new = (
            (rates[:, :3] ** counts * np.exp(-rates[:, :3])).prod(axis=1),
            rng.poisson(rates[:, 3]),
        )
    expected = np.bincount(new, weight, 60)[:60] / weight.sum()

    latent_sites = LatentSites.of(field, 1.5, jp.Sites(np.column_stack([x, 0 * x])))
    posterior = Posterior(KERNEL, latent_sites.select(np.arange(3)), counts, "auto", 32)
    forecast, each = Forecast(posterior.at(latent_sites.select(np.full(60, 3)))), np.arange(60.0)
    pmf = np.exp(forecast.logpmf(each))
    assert_allclose(pmf, expected, atol=0.015)
    assert_allclose(np.exp(forecast.log_tails(each)[0]), pmf.cumsum(), atol=1e-5)
    assert_allclose(
        [forecast.mean[0], forecast.variance[0]],
        [pmf @ each, pmf @ each**2 - (pmf @ each) ** 2],
        1e-4,
    )
    score = ((pmf.cumsum() - (each[:, None] <= each)) ** 2).sum(axis=1)
    assert_allclose(forecast.ranked_probability_score(each), score, atol=1e-3)


@pytest.mark.slow
def test_with_no_observations_the_forecast_is_the_margin_even_for_huge_counts():
    latent_sites = LatentSites.of(
        FIELDS["negbin"], np.array([0.3, 40, 20_000]), SITES.select(np.arange(3))
    )
    forecast, exact = (
        Forecast(unconditioned(latent_sites)),
        stats.nbinom(1.5, 1.5 / (1.5 + np.array([0.3, 40, 20_000]))),
    )
    assert_allclose([forecast.mean, forecast.variance], exact.stats(), rtol=3e-4)
    assert_array_equal(forecast.quantiles([0.05, 0.95]), exact.ppf([[0.05], [0.95]]))


@pytest.fixture(scope="module")
def trees():
    return jp.datasets.lansing().set_axis([f"q{k}" for k in range(256)])


@pytest.fixture(scope="module")
def fit(trees):
    return jp.fit("blackoak ~ maple", trees, max_distance=120, fixed={"nugget": 0})


def test_predictions_are_counts(fit, trees):
    new = trees.assign(x=trees.x + 10, maple=trees.maple + 4)
    found = fit.predict(new, exceed=[0, 2.5])
    assert list(found) == ["mean", "mse", "lower", "upper", "exceed_0", "exceed_2.5"]
    assert found.index.equals(trees.index)
    assert found.lower.dtype == found.upper.dtype == np.int64
    assert fit.predict(new, linear=True)["mean"].min() < 0 < found["mean"].min()
    assert_array_equal(found.upper > 2, found["exceed_2.5"] > 0.05)
    assert_array_equal(found.lower > 0, found["exceed_0"] > 0.95)
    assert_allclose(fit.predict(new, method="local")["mean"], found["mean"], atol=0.05)


def test_with_no_nugget_an_observed_count_is_repeated(fit, trees):
    found = fit.predict(trees)
    assert_array_equal(found[["mean", "lower", "upper"]].T, [trees.blackoak] * 3)
    assert not found.mse.any()
    assert_allclose(
        fit.predict_total(trees), [trees.blackoak.sum(), 0, *[trees.blackoak.sum()] * 2], atol=1e-9
    )


def test_a_far_total_has_the_variance_of_the_field_and_of_the_estimates(fit, trees):
    far = trees.assign(x=trees.x + 1e6)
    rate = np.exp(fit.params["Intercept"] + fit.params["maple"] * far.maple.to_numpy())
    slope = np.array([rate.sum(), rate @ far.maple])
    expected = jp.covariance(fit.field, rate, far[["x", "y"]]).sum()
    expected += slope @ fit.cov_params().to_numpy()[:2, :2] @ slope
    with pytest.warns(UserWarning, match="nowhere near the survey"):
        total = fit.predict_total(far)
    assert_allclose(total["mean"], rate.sum())
    assert_allclose(total["mse"], expected, rtol=0.1)
    assert (
        total["lower"]
        < rate.sum() - np.sqrt(expected)
        < rate.sum() + np.sqrt(expected)
        < total["upper"]
    )


def test_rows_with_missing_values_keep_their_place(fit, trees):
    new = trees[:4].assign(x=100.0, maple=[0, np.nan, 1, 2]).set_axis([7, 7, 3, 1])
    with pytest.warns(UserWarning, match="1 of 4 rows have missing values and get no prediction"):
        found = fit.predict(new)
    assert found.index.equals(new.index)
    assert found.iloc[1].isna().all()
    pd.testing.assert_frame_equal(
        found.iloc[[0, 2, 3]], fit.predict(new.dropna()), check_dtype=False
    )
    with pytest.warns(UserWarning, match="missing"), pytest.raises(ValueError, match="every row"):
        fit.predict_total(new)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"linear": True}, {"exceed": 1}])
def test_a_table_that_is_all_missing_gets_missing_values(fit, trees, options):
    with pytest.warns(UserWarning, match="3 of 3 rows have missing values"):
        found = fit.predict(trees[:3].assign(maple=None), **options)
    assert found.isna().all(axis=None)
    assert found.index.equals(trees.index[:3])
    assert found.columns.equals(fit.predict(trees[:3], **options).columns)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maple": [0, 9999, 0]}, "'maple' has 9999 in row q1, far outside .* 0 to 1"),
        ({"maple": [0, 1, 90]}, "'maple' has 90 in row q2"),
        ({"x": [1e5, 2e5, 3e5]}, "nowhere near the survey"),
        ({"y": [500, 5e5, 9e5]}, "nowhere near the survey"),
    ],
)
def test_likely_mistakes_are_warned_of(fit, trees, changes, message):
    for predict in (fit.predict, fit.predict_total):
        with pytest.warns(UserWarning, match=message) as caught:
            predict(trees[:3].assign(**changes))
        assert [warning.filename for warning in caught] == [__file__]


def test_a_level_given_as_alpha_is_warned_of(fit, trees):
    with pytest.warns(UserWarning, match="gives a 5% interval. For a 95% one, pass 0.95"):
        fit.conf_int(0.05)
    with pytest.warns(UserWarning, match="pass 0.9"):
        fit.predict(trees[:3], 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 90}, "between 0 and 1"),
        ({"exceed": 1, "linear": True}, "no probabilities"),
        ({"method": "sparse"}, "unknown method"),
        ({"table": {"x": [0], "y": [0], "maple": [-500]}}, "rate in row 0 is .* beyond the limit"),
    ],
)
def test_bad_requests(fit, trees, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(**{"table": trees} | options)
