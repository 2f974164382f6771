"""The local mean: its distribution at each row, and its joint draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from jaxpoisson import dense_limits

pytestmark = pytest.mark.slow

TREES = jp.datasets.lansing().assign(strip=lambda rows: rows.x // 116)
GRID = TREES.assign(x=TREES.x + 20, plots=1000)[::2]
# Cells that are small beside the range, so that the centre of each can stand for it.
FINE = pd.concat(
    TREES.assign(x=TREES.x + a, y=TREES.y + b, plots=1000) for a in (-14, 14) for b in (-14, 14)
)
COPULA = {"family": "negbin", "dependence": "copula", "method": "vecchia"}
FEW = pd.DataFrame({"x": [0.0, 0.3, 0.5, 1.0], "y": 0.0, "count": [1, 5, 2, 0]})
NEW = pd.DataFrame({"x": [0.25, 0.3, 0.8], "y": 0.0})


@pytest.fixture(scope="module")
def fit():
    return jp.fit("maple ~ hickory", TREES, **COPULA)


def shared_fields(nugget, size=2_000_000):
    """Prior draws of the shared part at FEW's sites and NEW's, and of the nuggets at FEW's."""
    rng, x = np.random.default_rng(0), np.append(FEW.x, NEW.x)[:, None]
    covariance = (1 - nugget) * np.exp(-cdist(x, x) / 0.5)
    shared = rng.multivariate_normal(0 * x[:, 0], covariance, size, method="eigh")
    return shared, nugget**0.5 * rng.standard_normal((size, len(FEW)))


def agrees(found, draws, threshold):
    assert_allclose(found["mean"], draws.mean(axis=0), rtol=0.02)
    assert_allclose(found.std_error, draws.std(axis=0), rtol=0.1)
    limits = np.quantile(draws, [0.05, 0.95], axis=0).T
    assert_allclose(found[["lower", "upper"]], limits, rtol=0.1)
    assert_allclose(found.iloc[:, -1], (draws > threshold).mean(axis=0), atol=0.03)


def test_a_copulas_local_mean_is_that_of_rejection_sampling():
    fixed = {"Intercept": np.log(2.5), "scale": 0.5, "nugget": 0.4, "shape": 2.0}
    known = jp.fit("count ~ 1", FEW, family="negbin", dependence="copula", fixed=fixed)
    shared, nuggets = shared_fields(0.4, 6_000_000)
    steps = stats.norm.isf(stats.nbinom.sf(np.arange(80), 2, 2 / 4.5))
    is_kept = (np.searchsorted(steps, shared[:, :4] + nuggets) == FEW["count"].to_numpy()).all(1)
    above = stats.norm.cdf((shared[is_kept, 4:, None] - steps) / 0.4**0.5)
    assert is_kept.sum() > 1000
    agrees(known.predict_mean(NEW, exceed=3), above.sum(axis=2), 3)
    agrees(known.predict_mean(NEW, exceed=0.9, kind="presence"), above[..., 0], 0.9)
    positive = above.sum(axis=2) / above[..., 0]
    agrees(known.predict_mean(NEW, exceed=3, kind="positive"), positive, 3)
    draws = known.simulate_mean(4000, NEW)
    assert_allclose(np.corrcoef(draws.T), np.corrcoef(above.sum(axis=2).T), atol=0.06)


def test_a_log_gaussian_area_has_its_own_effect_and_other_places_do_not():
    fixed = {"Intercept": np.log(2), "scale": 0.5, "nugget": 0.5, "variance": 0.6}
    known = jp.fit("count ~ 1", FEW, dependence="lognormal", fixed=fixed)
    shared, nuggets = shared_fields(0.5)
    rates = 2 * np.exp(0.6**0.5 * (shared[:, :4] + nuggets))
    weights = stats.poisson.pmf(FEW["count"].to_numpy(), rates).prod(axis=1)
    kept = np.random.default_rng(1).choice(len(weights), 40_000, p=weights / weights.sum())
    means = 2 * np.exp(0.6**0.5 * shared[kept, 4:] + 0.6 * 0.5 / 2)
    means[:, 1] = rates[kept, 1]
    agrees(known.predict_mean(NEW, exceed=3), means, 3)
    draws = known.simulate_mean(8000, NEW.iloc[[0, 1, 2, 1]])
    assert_allclose(np.corrcoef(draws.T)[:3, :3], np.corrcoef(means.T), atol=0.05)
    assert_allclose(draws[:, 1], draws[:, 3], rtol=0.01)
    risk = known.predict_mean(NEW, kind="relative_risk")["mean"]
    assert_allclose(risk, means.mean(axis=0) / FEW["count"].mean(), rtol=0.02)


def test_with_no_nugget_a_counted_site_is_known():
    fixed = {"Intercept": 1.0, "scale": 0.5, "nugget": 0.0}
    known = jp.fit("count ~ 1", FEW, dependence="copula", fixed=fixed)
    assert_allclose(known.predict_mean(NEW).loc[1], [5, 0, 5, 5], atol=1e-6)
    assert_allclose(known.predict_mean(NEW).std_error, known.predict(NEW).mse ** 0.5, 0.05, 1e-6)


def test_with_no_dependence_the_error_is_that_of_the_estimates():
    plain = jp.fit("maple ~ hickory", TREES, fixed={"nugget": 1, "scale": 1}, **COPULA)
    found, curve = plain.predict_mean(GRID[:20]), plain.expected(GRID[:20], 0.9)
    assert_allclose(found["mean"], curve["mean"], rtol=0.002)
    assert_allclose(found, curve, rtol=0.05)


@pytest.mark.parametrize("limit", [None, "PREDICTION", "APPROXIMATE_CONDITIONING"])
def test_draws_have_the_predicted_margins_and_totals(fit, limit, monkeypatch):
    if limit:
        monkeypatch.setattr(dense_limits, limit, 100)
    draws, found = fit.simulate_mean(4000, FINE), fit.predict_mean(FINE, exceed=2)
    assert_allclose(draws.mean(axis=0), found["mean"], rtol=0.15)
    assert_allclose((draws < found.lower.to_numpy()).mean(), 0.05, atol=0.005)
    assert_allclose((draws > found.upper.to_numpy()).mean(), 0.05, atol=0.005)
    assert_allclose((draws > 2).mean(axis=0), found.exceed_2, atol=0.04)
    total = fit.predict_total(FINE, units="plots")
    assert_allclose(1000 * draws.sum(axis=1).mean(), total["mean"], rtol=0.03)
    assert_allclose(1000 * draws.sum(axis=1).std(), total.mse**0.5, rtol=0.2)


@pytest.mark.parametrize("method", ["dense", "local"])
def test_a_totals_error_has_the_gradient_of_its_prediction(fit, method):
    def at(**changes):
        known = jp.fit("maple ~ hickory", TREES, fixed=dict(fit.params) | changes, **COPULA)
        return known.predict_total(GRID, method=method)

    slopes = [
        (at(**{n: x + step})["mean"] - at(**{n: x - step})["mean"]) / (2 * step)
        for n, x, step in zip(fit.params.index, fit.params, fit.bse / 20, strict=True)
    ]
    added = fit.predict_total(GRID, method=method).mse - at().mse
    assert_allclose(added, slopes @ fit.cov_params() @ slopes, rtol=0.1)


def test_draws_follow_their_rows_and_their_seed(fit):
    draws, order = fit.simulate_mean(3, GRID), np.random.default_rng(0).permutation(len(GRID))
    assert_allclose(fit.simulate_mean(3, GRID.iloc[order]), draws[:, order])
    assert not np.allclose(fit.simulate_mean(3, GRID, seed=1), draws)


def test_draws_of_a_curve_are_those_of_its_coefficients(fit):
    logs = np.log(fit.simulate_mean(20_000, {"hickory": [0, 1]}, field=False))
    coefficients = np.column_stack([logs[:, 0], logs[:, 1] - logs[:, 0]])
    assert_allclose(coefficients.mean(axis=0), fit.params[:2], atol=0.01)
    assert_allclose(np.cov(coefficients.T), fit.cov_params().iloc[:2, :2], rtol=0.05, atol=2e-4)
    curve = fit.expected({"hickory": [3]}, 0.9)
    found = fit.predict_mean({"hickory": [3]}, exceed=[curve.upper[0], -1, 0], field=False)
    assert_allclose(found, [[*curve.loc[0], 0.05, 1, 1]])


@pytest.mark.parametrize(
    ("family", "dependence"),
    [("hurdle_negbin", "copula"), ("zip", "copula"), ("zip", "renewal"), ("zip", "lognormal")],
)
def test_the_two_parts_of_a_family_with_its_own_zeros(family, dependence):
    options = {"family": family, "dependence": dependence, "method": "vecchia"}
    two = jp.fit("maple ~ 1", TREES, zero_formula="~ hickory", **options)
    rows, kinds = GRID[::16], ("mean", "presence", "positive")
    mean, presence, positive = (two.expected(rows, kind=x) for x in kinds)
    probit = two.params["zero_Intercept"] + two.params["zero_hickory"] * rows.hickory
    assert_allclose(presence["mean"], stats.norm.sf(probit))
    assert_allclose(presence["mean"] * positive["mean"], mean["mean"])
    assert np.ptp(positive["mean"]) < 1e-9 < presence.std_error.min()
    assert presence.upper.max() <= 1
    mean, presence, positive = (two.predict_mean(rows, kind=x) for x in kinds)
    counts = two.predict(rows, exceed=0)
    assert_allclose(
        two.predict_mean(FINE)["mean"].sum(), two.predict(FINE)["mean"].sum(), rtol=0.01
    )
    assert presence.upper.max() <= 1
    assert presence.std_error.min() > 0
    assert (positive["mean"] >= mean["mean"]).all()
    assert_allclose(two.simulate_mean(4000, rows).std(axis=0), mean.std_error, rtol=0.15)
    if family == "hurdle_negbin":
        assert_allclose(presence["mean"], counts.exceed_0, atol=0.03)
        assert positive.lower.min() >= 1
    curve = jp.plots.effect(two, "hickory", kind="presence")
    x, y = curve.lines[0].get_data()
    assert_allclose(y, two.expected({"hickory": x}, kind="presence")["mean"])
    assert curve.get_ylabel() == "chance of presence"


def test_a_truncated_family_gives_the_total_of_its_rate(fit):
    options = {"family": "truncated_poisson", "method": "vecchia"}
    seen = TREES[TREES.whiteoak > 0]
    cut = jp.fit("whiteoak ~ 1", seen, fixed={"nugget": 1, "scale": 1}, **options)
    rate, error = np.exp(cut.params["Intercept"]), cut.bse["Intercept"]
    total = cut.predict_total(GRID, units="plots", kind="rate") / [128_000, 128_000**2, 1, 1]
    assert_allclose([total["mean"], total.mse**0.5], [rate, rate * error], rtol=0.01)
    assert_allclose(cut.predict_mean(GRID[:3], kind="rate")["mean"], rate, rtol=1e-3)
    with pytest.raises(ValueError, match="kind='rate' is for a truncated family"):
        fit.predict_total(GRID, kind="rate")


def test_a_new_level_is_shared_by_its_rows_and_a_population_is_averaged():
    fixed = {"nugget": 1, "scale": 1, "sd_strip": 0.8}
    grouped = jp.fit("maple ~ (1 | strip)", TREES, fixed=fixed, **COPULA)
    rows = pd.DataFrame({"x": [10, 500, 900], "y": 1, "strip": [20, 20, 21]})
    logs, error = np.log(grouped.simulate_mean(8000, rows)), grouped.bse["Intercept"]
    shared = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    assert_allclose(np.cov(logs.T), 0.8**2 * shared + error**2, atol=0.04)
    found, overall = grouped.predict_mean(rows), grouped.predict_mean(rows.drop(columns="strip"))
    assert_allclose(
        np.log(found[["lower", "upper"]]).T, np.quantile(logs, [0.05, 0.95], 0), atol=0.1
    )
    assert_allclose(overall["mean"], np.exp(grouped.params["Intercept"] + 0.32), rtol=0.01)
    assert_allclose(overall.std_error / overall["mean"], error, rtol=0.1)


def test_bad_input_is_named(fit):
    with pytest.raises(ValueError, match="unknown kind 'risk'"):
        fit.predict_mean(kind="risk")
    with pytest.raises(ValueError, match=r"a level of at most 0\.998"):
        fit.predict_mean(level=0.9999)
    with pytest.raises(ValueError, match="n must be a whole number from 1 up"):
        fit.simulate_mean(0)
    gappy = GRID[:3].assign(hickory=[1, np.nan, 2])
    with pytest.warns(UserWarning, match="missing values"):
        assert_array_equal(fit.predict_mean(gappy)["mean"].isna(), [False, True, False])
    with pytest.warns(UserWarning, match="missing"), pytest.raises(ValueError, match="every row"):
        fit.simulate_mean(2, gappy)
    with pytest.warns(UserWarning, match="leaves out that of the estimates"):
        jp.fit("maple ~ hickory", TREES, se=None, **COPULA).predict_mean(GRID[:3])
