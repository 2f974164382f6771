"""Cross-validation and residuals."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp


@pytest.mark.slow
def test_the_rootogram_s_band_is_binomial_without_dependence_and_wider_with_it():
    trees, widths = jp.datasets.lansing(), []
    for nugget in (1, 0):
        fixed = {"nugget": nugget, "scale": 400}
        fit = jp.fit("blackoak ~ 1", trees, dependence="copula", fixed=fixed, se=None)
        zeros = fit.rootogram(simulations=1000).loc[0]
        binomial = stats.binom.ppf([0.025, 0.975], len(trees), zeros.expected / len(trees))
        widths.append((zeros.upper - zeros.lower) / np.ptp(binomial))
        if nugget:
            assert_allclose([zeros.lower, zeros.upper], binomial, atol=2)
    assert widths[1] > 3 * widths[0]


@pytest.mark.slow
def test_dependence_and_exposure_both_pay(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    scores = jp.compare(
        {"with": fit, "without": jp.fit("n ~ u", table, se=None)}, folds=4, progress=False
    )
    assert list(scores.index) == ["with", "without", "GLM poisson 1", "GLM poisson 2"]
    assert scores.log_score["with"] < scores.log_score["GLM poisson 1"] - 0.15
    assert scores.rmse["with"] < scores.rmse["without"] / 2
    assert scores.rmse["GLM poisson 1"] < scores.rmse["GLM poisson 2"] / 1.5
    assert scores.coverage["with"] > 0.88


@pytest.mark.slow
def test_a_fold_is_a_fit_without_it_and_a_prediction(effort_table):
    # The two searches start from different points, so both must end very near the maximum.
    table, options = effort_table, {"exposure": "area", "se": None, "tolerance": 1e-10}
    found = jp.cross_validate(jp.fit("n ~ u", table, **options), folds=4, progress=False)
    rows = found.predictions
    assert rows.index.equals(table.index)
    held = rows.fold == 2
    expected = jp.fit("n ~ u", table[~held], **options).predict(table[held])
    assert_allclose(rows.loc[held, list(expected)], expected, rtol=1e-6)
    assert_allclose(found.scores["rmse"], np.sqrt(np.mean((rows["mean"] - table.n) ** 2)))


@pytest.mark.slow
def test_the_glm_is_a_poisson_regression(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    design, beta = np.column_stack([np.ones(250), table.u]), np.array([1.5, 0.5])
    for _ in range(8):
        mean = (table.area * np.exp(design @ beta)).to_numpy()
        beta += np.linalg.solve(design.T * mean @ design, design.T @ (table.n - mean))
    scores = jp.compare([fit], "loo").loc["GLM poisson"]
    assert_allclose(scores.log_score, -stats.poisson.logpmf(table.n, mean).mean(), rtol=1e-7)


@pytest.mark.slow
def test_leave_one_out_is_a_prediction_without_that_row(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    rows = jp.cross_validate(fit, "loo").predictions
    rest = jp.fit("n ~ u", table.drop(7), exposure="area", fixed=fit.params, se=None)
    assert_allclose(
        rows.loc[7, ["mean", "mse"]], rest.predict(table.loc[[7]]).iloc[0, :2], rtol=0.01
    )
    assert stats.kstest(rows.pit, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_holdouts_and_blocks(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    rows = jp.cross_validate(fit, "holdout", folds=3, progress=False).predictions
    assert rows.groupby("fold").size().tolist() == [50] * 3
    shuffled = jp.fit("n ~ u", table.sample(frac=1, random_state=0), exposure="area", se=None)
    again = jp.cross_validate(shuffled, "holdout", folds=3, progress=False).predictions
    assert_allclose(again[again.fold == 0].sort_index(), rows[rows.fold == 0], rtol=1e-6)
    regions = table.groupby(
        jp.cross_validate(fit, "blocks", folds=4, progress=False).predictions.fold
    )
    assert regions.size().between(62, 63).all()
    assert (regions[["x", "y"]].agg(np.ptp) < 0.65).all(axis=None)


def test_bad_comparisons(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    with pytest.raises(ValueError, match="same counts"):
        jp.compare([fit, jp.fit("n ~ u", table[1:], se=None)])
    with pytest.raises(ValueError, match="folds must be from 2"):
        jp.cross_validate(fit, folds=1)


@pytest.mark.slow
def test_a_level_that_only_one_fold_has_is_named_and_the_rest_are_scored(effort_table):
    plain = jp.fit("n ~ u", effort_table, exposure="area", se=None)
    folds = {"folds": np.arange(250) % 2, "progress": False}
    for rare in ("a", "z"):  # the reference level, and another
        table = effort_table.assign(bed=np.where(np.arange(250) == 4, rare, "m"))
        fit = jp.fit("n ~ u + bed", table, exposure="area", se=None)
        with pytest.warns(RuntimeWarning, match="scored 249 of 250 .* row 4, as no row"):
            found = jp.cross_validate(fit, **folds)
        assert "250 held-out counts, of which 249 were scored" in repr(found)
        rows, others = found.predictions, jp.cross_validate(plain, **folds).predictions
        assert rows.loc[4, "mean":].isna().all()
        assert_allclose(rows.log_score[::2].drop(4), others.log_score[::2].drop(4), atol=1e-4)
        assert_allclose(found.scores["log_score"], rows.log_score.drop(4).mean())
    with pytest.warns(RuntimeWarning) as said:
        scores = jp.compare([plain, fit], **folds).log_score
    assert "all the models are scored on the 249 of 250" in str(said[-1].message)
    assert_allclose(scores.iloc[0], others.log_score.drop(4).mean())
    with pytest.raises(ValueError, match=r"can score no row.* same factor level"):
        jp.cross_validate(jp.fit("n ~ C(u > 0.5)", table, se=None), folds=table.u > 0.5)


def test_a_fold_that_cannot_be_fitted_does_not_stop_the_others(effort_table):
    table = effort_table.assign(n=effort_table.n * (effort_table.u < 0.5))
    fit = jp.fit("n ~ 1", table, fixed={"nugget": 1}, se=None)
    folds = np.where(table.u < 0.5, "all counts", "zeros")
    with pytest.warns(RuntimeWarning, match="without fold 'all counts': all the other counts"):
        rows = jp.cross_validate(fit, folds=folds, progress=False).predictions
    assert rows["mean"].notna().equals(table.u >= 0.5)


@pytest.mark.slow
def test_one_far_row_is_named_and_does_not_stop_the_others(effort_fit, effort_table):
    grid = effort_table[:5].assign(x=0.5)
    far = grid.assign(u=grid.u.mask(grid.index == 3, 500.0))
    with pytest.warns(UserWarning, match="the rate in row 3 is .* Such rows get no prediction"):
        found = effort_fit.predict(far)
    assert found.loc[3].isna().all()
    assert_allclose(found.drop(3).astype(float), effort_fit.predict(grid).drop(3))
    with pytest.raises(ValueError, match="the rate in row 3 is"):
        effort_fit.predict_total(far)

    table = effort_table.assign(u=effort_table.u.mask(effort_table.index == 3, 500.0))
    fit = jp.fit("n ~ u", table, exposure="area", se=None)
    with pytest.warns(RuntimeWarning, match="scored 249 of 250 .* row 3, as the predicted count"):
        found = jp.cross_validate(fit, folds=3, progress=False)
    assert np.isfinite(found.scores).all()
    table.loc[3, "u"] = 8.0
    with pytest.warns(RuntimeWarning, match="'u' has 8 in row 3, far outside the other folds'"):
        jp.cross_validate(jp.fit("n ~ u", table, exposure="area", se=None), folds=3, progress=False)


@pytest.mark.slow
def test_checks_pass_the_right_model_and_fail_a_wrong_one(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    rate = table.area * np.exp(fit.params["Intercept"] + fit.params["u"] * table.u)
    assert_allclose(fit.residuals("pearson"), (table.n - rate) / np.sqrt(rate), atol=1e-6)
    uniform = stats.norm.cdf(fit.residuals())
    assert (stats.poisson.cdf(table.n - 1, rate) <= uniform).all()
    assert (uniform <= stats.poisson.cdf(table.n, rate)).all()
    lower, upper = stats.poisson.ppf([[0.025], [0.975]], rate)
    assert_allclose(fit.coverage(), table.n.between(lower, upper).mean(), atol=0.015)
    classes = fit.rootogram()
    assert classes.observed.sum() == pytest.approx(classes.expected.sum()) == 250
    assert_allclose(classes.expected[0], np.exp(-rate).sum())

    wrong = jp.fit("n ~ u", table, se=None)
    assert wrong.coverage() < 0.8
    assert "too small" in str(wrong.summary())
    assert "Try family='negbin'" in " ".join(wrong.summary().notes)
    assert "Overdispersion" not in str(fit.summary())
    right, wrong = (f.variogram(residuals=True) for f in (fit, wrong))
    assert right.semivariance.between(right.lower, right.upper).all()
    assert (wrong.semivariance > wrong.upper).all()


@pytest.mark.slow
def test_folds_with_labels_of_ones_own(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    labels = table.x.map(lambda x: "west" if x < 0.5 else "east")
    rows = jp.cross_validate(fit, folds=labels[::-1], progress=False).predictions
    assert rows.fold.tolist() == labels.tolist()
    held = labels == "west"
    expected = jp.fit("n ~ u", table[~held], exposure="area", se=None).predict(table[held])
    assert_allclose(rows.loc[held, list(expected)], expected, rtol=1e-6)
    for folds, message in (
        (labels[1:], "a label for each of the fit's 250 rows"),
        (labels.where(held), "a value in every row"),
        (["a"] * 250, "two different labels"),
    ):
        with pytest.raises(ValueError, match=message):
            jp.cross_validate(fit, folds=folds)


@pytest.mark.slow
def test_the_future_is_predicted_from_the_past_alone(effort_fit, effort_table):
    table, options = effort_table.assign(t=np.arange(250) % 5), {"exposure": "area", "se": None}
    fit = jp.fit("n ~ u", table, time="t", **options)
    rows = jp.cross_validate(fit, "future", folds=2, progress=False).predictions
    assert rows.index.equals(table.index[table.t >= 3])
    expected = jp.fit("n ~ u", table[table.t < 3], time="t", **options).predict(table[table.t == 3])
    assert_allclose(rows.loc[rows.fold == 0, list(expected)], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="of these 5 it can predict 3"):
        jp.cross_validate(fit, "future", folds=4)
    with pytest.raises(ValueError, match="needs a fit with time="):
        jp.cross_validate(effort_fit, "future")


@pytest.mark.slow
def test_the_future_of_a_dated_survey_is_its_last_seasons(effort_table):
    year = 2015 + np.arange(250) % 6
    days = pd.to_timedelta(150 + (90 * effort_table.u).astype(int), "D")
    table = effort_table.assign(date=pd.to_datetime(year.astype(str)) + pd.TimedeltaIndex(days))
    options = {"exposure": "area", "time": "date", "fixed": {"scale": 0.3}, "se": None}
    options["tolerance"] = 1e-10
    rows = jp.cross_validate(
        jp.fit("n ~ u", table, **options), "future", progress=False
    ).predictions
    assert rows.fold.tolist() == (year[year >= 2018] - 2018).tolist()
    expected = jp.fit("n ~ u", table[year < 2020], **options).predict(table[year == 2020])
    assert_allclose(rows.loc[rows.fold == 2, list(expected)], expected, rtol=1e-6)


@pytest.mark.slow
def test_the_exact_predictor_wins_on_a_dense_survey(effort_table):
    field = jp.PoissonField(jp.kernels.Exponential(1.0))
    table = effort_table.assign(
        n=jp.simulate(jax.random.key(0), field, 2.0, effort_table[["x", "y"]])
    )
    fit = jp.fit("n ~ 1", table, fixed={"Intercept": np.log(2), "scale": 1, "nugget": 0}, se=None)
    default, exact = (jp.cross_validate(fit, folds=3, exact=x).scores for x in (False, True))
    assert exact.log_score < default.log_score - 0.1
    assert exact.coverage > 0.88
