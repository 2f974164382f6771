import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpoisson as jp
from tests.helpers import ROOT, ranked_sites, read
from tests.prediction.test_posterior import FieldInNumPy

OPTIONS = {"family": "negbin", "dependence": "copula", "method": "vecchia"}
INDEPENDENT = {"nugget": 1, "scale": 1}


def negbin_counts(ranks, mean, shape=2.0):
    return stats.nbinom.ppf(ranks, shape, shape / (shape + mean)).astype(int)


@pytest.fixture(scope="module")
def survey():
    """A negative binomial copula with a slope of 0.4, a scale of 10 and a nugget of 0.4."""
    rng = np.random.default_rng(5)
    table, ranks = ranked_sites(rng)
    table = table.assign(u=rng.normal(size=len(table)), g=rng.integers(0, 12, len(table)))
    effects = rng.normal(0, 0.5, 12)[table.g] + np.sin(2 * table.u)
    plain, curved = np.exp(1 + 0.4 * table.u), np.exp(1 + effects)
    return table.assign(n=negbin_counts(ranks(), plain), m=negbin_counts(ranks(), curved))


@pytest.fixture(scope="module")
def fit(survey):
    return jp.fit("n ~ u", survey, **OPTIONS)


@pytest.fixture(scope="module")
def curved(survey):
    return jp.fit("m ~ s(u) + (1 | g)", survey, **OPTIONS)


def test_the_estimates_maximise_the_public_likelihood_with_the_manuals_prior(survey, fit):
    rows = survey.sort_values(["x", "y"])
    near, counts = jp.find_neighbors(rows[["x", "y"]]), rows.n.to_numpy()
    radius = np.sqrt(rows[["x", "y"]].var(ddof=0).sum())

    def parts(x):
        rate = np.exp(x[0] + x[1] * rows.u.to_numpy())
        field = jp.CopulaField(jp.kernels.Exponential(x[2]), x[3], shape=x[4])
        r, z = x[2] * np.log(20) / (4 * radius), np.log(rate.sum() / counts.sum())
        prior = np.log(r) / 2 - r**2 / 4 - np.log1p((z / 0.3) ** 4)
        return float(jp.vecchia_loglik(field, rate, counts, near)), prior

    estimates, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    assert fit.converged
    assert fit.loglik == pytest.approx(parts(estimates)[0], abs=1e-8)
    slopes = optimize.approx_fprime(np.zeros(5), lambda x: sum(parts(estimates + errors * x)), 1e-5)
    np.testing.assert_allclose(slopes, 0, atol=5e-3)
    assert (abs(estimates - [1, 0.4, 10, 0.4, 2]) < 2.5 * errors).all()


def test_with_no_dependence_it_is_the_negative_binomial_regression(survey):
    def loss(x):
        shape, mean = np.exp(x[2]), np.exp(x[0] + x[1] * survey.u)
        return -stats.nbinom.logpmf(survey.n, shape, shape / (shape + mean)).sum()

    best = optimize.minimize(loss, np.zeros(3), tol=1e-10)
    fit = jp.fit("n ~ u", survey, fixed=INDEPENDENT, **OPTIONS)
    np.testing.assert_allclose(fit.params[:2], best.x[:2], atol=1e-4)
    assert fit.params["shape"] == pytest.approx(np.exp(best.x[2]), rel=1e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    assert fit.aic == pytest.approx(2 * best.fun + 6, abs=1e-4)
    shape, design = np.exp(best.x[2]), np.column_stack([np.ones(len(survey)), survey.u])
    weights = 1 / (np.exp(-design @ best.x[:2]) + 1 / shape)
    errors = np.sqrt(np.linalg.inv(design.T * weights @ design).diagonal())
    np.testing.assert_allclose(fit.bse[:2], errors, rtol=0.1)


def test_the_criteria_count_the_parameters_and_need_no_errors(survey, fit):
    bare = jp.fit("n ~ u", survey, se=None, **OPTIONS)
    assert fit.aic == -2 * fit.loglik + 10
    assert bare.aic == pytest.approx(fit.aic, rel=1e-13)  # a GPU's sums have no fixed order
    assert bare.bic == pytest.approx(-2 * fit.loglik + 5 * np.log(len(survey)))
    assert dict(bare.summary().facts)["AIC, BIC"] == f"{fit.aic:,.1f}, {fit.bic:,.1f}"


def test_the_order_of_the_rows_and_the_units_do_not_matter(survey, fit):
    other = survey.sample(frac=1, random_state=0).assign(u=lambda rows: 1000 * rows.u)
    again = jp.fit("n ~ u", other.assign(x=1000 * other.x, y=1000 * other.y), **OPTIONS)
    factors = np.array([1, 1e-3, 1e3, 1, 1])
    np.testing.assert_allclose(again.params / factors, fit.params, rtol=1e-3)
    np.testing.assert_allclose(again.bse / factors, fit.bse, rtol=1e-2)


def test_the_summary_shows_what_predicts(survey, fit):
    summary = fit.summary()
    assert summary.title.endswith("fitted by Vecchia's likelihood")
    assert dict(summary.facts)["Neighbours"] == "up to 16 earlier sites for each count"
    assert "pair" not in str(summary).lower()
    new, (a, b) = survey[:5].assign(x=survey.x[:5] + 1), fit.params[:2]
    old = np.exp(a + b * survey.u.to_numpy()), survey.n.to_numpy(), survey[["x", "y"]]
    direct = jp.predictive(fit.field, *old, np.exp(a + b * new.u.to_numpy()), new[["x", "y"]])
    np.testing.assert_allclose(fit.predict(new)["mean"], direct.mean, rtol=1e-5)


def test_a_smooth_and_a_group_are_recovered(survey, curved):
    grid = pd.DataFrame({"u": np.linspace(-1.5, 1.5, 13)})
    gaps = np.log(curved.expected(grid)["mean"]) - np.sin(2 * grid.u)
    assert curved.converged
    assert gaps.std() < 0.15
    lower, upper = curved.conf_int().loc["sd_g"]
    assert lower < 0.5 < upper
    assert (curved.wald_tests().p_value < 1e-3).all()
    assert 4 + 8 < (curved.aic + 2 * curved.loglik) / 2 < 4 + 11 + 9


def test_a_group_that_hardly_matters_hardly_widens_the_intercepts_interval():
    trees = jp.datasets.lansing().assign(row=lambda table: table.y // 58)
    fits = [jp.fit(f"maple ~ s(hickory, k=5){x}", trees, **OPTIONS) for x in ("", " + (1 | row)")]
    without, with_group = (np.ptp(fit.conf_int().loc["Intercept"]) for fit in fits)
    assert fits[1].params["sd_row"] < 0.2
    assert with_group < 1.15 * without


def test_a_model_that_fits_very_badly_still_reaches_its_maximum(survey, rng):
    # With such counts each level's effect is known, so REML gives the sample sd of their logs.
    table = survey.assign(n=np.exp(9 + survey.g / 3 + rng.normal(size=len(survey))).round())
    fit = jp.fit("n ~ (1 | g)", table, fixed=INDEPENDENT | {"shape": 1e7}, **OPTIONS)
    expected = np.log(table.groupby("g").n.mean()).std()
    assert fit.params["sd_g"] == pytest.approx(expected, rel=0.01)
    assert fit.bse["Intercept"] == pytest.approx(expected / 12**0.5, rel=0.1)


@pytest.mark.parametrize("name", ["fit", "curved"])
def test_a_saved_or_pickled_fit_gives_the_same_results(name, survey, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "a.fit")
    for again in (jp.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(fit))):
        assert (again.loglik, again.aic, again.n_pairs) == (fit.loglik, fit.aic, fit.n_pairs)
        pd.testing.assert_frame_equal(again.conf_int(), fit.conf_int())
        pd.testing.assert_frame_equal(again.expected(survey[:4]), fit.expected(survey[:4]))


def test_cross_validation_scores_the_prediction_with_parameter_error(survey, fit):
    west = survey.x < 30
    found = jp.cross_validate(fit, folds=west, parameter_error=True).predictions[west]
    own = jp.fit("n ~ u", survey[~west], **OPTIONS).predict(survey[west], parameter_error=True)
    np.testing.assert_allclose(found[["mean", "mse"]], own[["mean", "mse"]], rtol=0.01)
    assert (found.mse > jp.cross_validate(fit, folds=west).predictions.mse[west]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ u", {"max_distance": 5}, "no pairs for max_distance="),
        ("n ~ u", {"pair_weights": lambda pairs: pairs.distance}, "no pairs for pair_weights="),
        ("n ~ u", {"neighbors": 0}, "neighbors"),
        ("n ~ u", {"se": "subsampling"}, "needs a sum over pairs"),
        ("n ~ u", {"calibrate": True}, "calibrate=True cannot be used"),
        ("n ~ s(u)", {"se": "bootstrap"}, "cannot refit the smooths"),
    ],
)
def test_options_that_do_not_apply_are_refused(survey, formula, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(formula, survey, **OPTIONS, **options)


def test_a_field_with_no_derivative_is_refused(survey):
    with pytest.raises(ValueError, match="JAX cannot trace"):
        jp.fit("n ~ u", survey, family=FieldInNumPy, method="vecchia")


def test_a_fit_saved_in_format_8_keeps_its_results():
    fit, then = jp.load(ROOT / "tests" / "data" / "format_8_vecchia.fit"), read("format_8_vecchia")
    model, now = fit.as_jax(), fit.predict(then, parameter_error=True)
    assert model.loglik(model.params) == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(now, then[now.columns], rtol=1e-3)


def test_a_search_that_is_cut_short_says_so(survey):
    with pytest.warns(RuntimeWarning, match="step limit"):
        assert not jp.fit("n ~ u", survey, max_steps=1, **OPTIONS).converged


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_curvature(survey, fit):
    again = jp.fit("n ~ u", survey, se="bootstrap", replicates=100, **OPTIONS)
    np.testing.assert_allclose(again.bse[:2], fit.bse[:2], rtol=0.25)


@pytest.mark.slow
def test_leaving_one_out_agrees_with_refits_at_the_worst_rows(survey, curved):
    found = jp.cross_validate(curved, "loo").predictions["mean"]
    rows = np.log((survey.m + 1) / (found + 1)).abs().nlargest(6).index
    for row in rows:
        refit = jp.fit("m ~ s(u) + (1 | g)", survey.drop(row), fixed=curved.params[1:], **OPTIONS)
        assert found[row] == pytest.approx(
            refit.predict(survey.loc[[row]])["mean"][row], 0.05, 0.02
        )


@pytest.mark.slow
def test_groups_of_the_shape_and_of_the_zeros_are_recovered(rng):
    table, ranks = ranked_sites(rng, 500)
    table["g"] = rng.integers(0, 10, 500)
    effects = np.linspace(-1.2, 1.2, 10)[table.g]
    counts = negbin_counts(ranks(), 20.0, np.exp(1 + effects))
    table["n"] = counts * (rng.random(500) > stats.norm.cdf(-0.7 - effects / 2))
    formulas = {"zero_formula": "~ (1 | g)", "dispersion_formula": "~ (1 | g)"}
    fit = jp.fit("n ~ 1", table, family="zinb", method="vecchia", **formulas)
    found = fit.group_effects().effect
    assert np.corrcoef(found["log_shape_g"], range(10))[0, 1] > 0.7
    assert np.corrcoef(found["zero_g"], range(10))[0, 1] < -0.7


@pytest.mark.slow
def test_a_renewal_field_is_fitted_through_its_matched_copula(rng):
    table = pd.DataFrame(rng.uniform(0, 100, (400, 2)), columns=["x", "y"])
    field = jp.PoissonField(jp.kernels.Exponential(12.0), 0.1)
    table["n"] = jp.simulate(jax.random.key(1), field, 4.0, table)
    fit = jp.fit("n ~ 1", table, method="vecchia")
    assert (abs(fit.params - [np.log(4), 12, 0.1]) < 2.5 * fit.bse).all()
    assert "matched Gaussian copula" in dict(fit.summary().facts)["Log-likelihood"]


def test_a_totals_error_allows_for_counts_that_vary_more_than_the_model_says(survey, fit):
    new = survey[:40].assign(x=survey.x[:40] + 3)
    narrow = jp.fit("n ~ u", survey, fixed=dict(fit.params) | {"shape": 20}, **OPTIONS)
    left_out = jp.cross_validate(narrow, "loo").predictions
    factor = ((survey.n - left_out["mean"]) ** 2).sum() / left_out.mse.sum()
    model = narrow.as_jax()
    variance = float(model.predictive(model.params, new).total()[1])
    assert factor > 1.5
    assert narrow.predict_total(new).mse == pytest.approx(factor * variance, rel=0.01)
