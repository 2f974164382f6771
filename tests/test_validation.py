"""Cross-validation, diagnostics and plots."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist

import jaxpoisson as jp


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.random((250, 3)), columns=["x", "y", "u"])
    table["area"] = np.exp(rng.uniform(-1.5, 1.5, 250))
    rate = (table.area * np.exp(1.5 + 0.5 * table.u)).to_numpy()
    field = jp.PoissonField(jp.kernels.Exponential(0.3), 0.02)
    return table.assign(
        n=np.asarray(jp.simulate(jax.random.key(0), field, rate, table[["x", "y"]]))
    )


@pytest.fixture(scope="module")
def fit(table):
    return jp.fit("n ~ u", table, exposure="area", se=None)


def test_dependence_and_exposure_both_pay(fit, table):
    scores = jp.compare(
        {"with": fit, "without": jp.fit("n ~ u", table, se=None)}, folds=4, progress=False
    )
    assert list(scores.index) == ["with", "without", "GLM poisson 1", "GLM poisson 2"]
    assert scores.log_score["with"] < scores.log_score["GLM poisson 1"] - 0.15
    assert scores.rmse["with"] < scores.rmse["without"] / 2
    assert scores.rmse["GLM poisson 1"] < scores.rmse["GLM poisson 2"] / 1.5
    assert scores.coverage["with"] > 0.88


def test_a_fold_is_a_fit_without_it_and_a_prediction(fit, table):
    found = jp.cross_validate(fit, folds=4, progress=False)
    rows = found.predictions
    assert rows.index.equals(table.index)
    held = rows.fold == 2
    expected = jp.fit("n ~ u", table[~held], exposure="area", se=None).predict(table[held])
    assert_allclose(rows.loc[held, list(expected)], expected, rtol=1e-6)
    assert_allclose(found.scores["rmse"], np.sqrt(np.mean((rows["mean"] - table.n) ** 2)))


def test_the_glm_is_a_poisson_regression(fit, table):
    design, beta = np.column_stack([np.ones(250), table.u]), np.array([1.5, 0.5])
    for _ in range(8):
        mean = (table.area * np.exp(design @ beta)).to_numpy()
        beta += np.linalg.solve(design.T * mean @ design, design.T @ (table.n - mean))
    scores = jp.compare([fit], "loo").loc["GLM poisson"]
    assert_allclose(scores.log_score, -stats.poisson.logpmf(table.n, mean).mean(), rtol=1e-7)


def test_leave_one_out_is_a_prediction_without_that_row(fit, table):
    rows = jp.cross_validate(fit, "loo").predictions
    rest = jp.fit("n ~ u", table.drop(7), exposure="area", fixed=fit.params, se=None)
    assert_allclose(
        rows.loc[7, ["mean", "mse"]], rest.predict(table.loc[[7]]).iloc[0, :2], rtol=0.01
    )
    assert stats.kstest(rows.pit, "uniform").pvalue > 0.01


def test_holdouts_and_blocks(fit, table):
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


def test_bad_comparisons(fit, table):
    with pytest.raises(ValueError, match="same counts"):
        jp.compare([fit, jp.fit("n ~ u", table[1:], se=None)])
    with pytest.raises(ValueError, match="folds must be from 2"):
        jp.cross_validate(fit, folds=1)
    rare = jp.fit("n ~ u", table.assign(u=np.arange(250) == 5), se=None)
    with pytest.raises(ValueError, match=r"without fold \d: the term 'u' is zero in every row"):
        jp.cross_validate(rare, folds=2, progress=False)


def test_variograms_against_all_pairs(rng):
    coords, time, values = rng.random((120, 2)), rng.integers(0, 5, 120), 1e6 + rng.normal(size=120)
    distance, half = pdist(coords), pdist(values[:, None], "sqeuclidean") / 2
    lag, east = pdist(time[:, None]), pdist(coords[:, :1]) > pdist(coords[:, 1:])

    def expected(*groups):
        rows = pd.DataFrame({"semivariance": half, "pairs": 1})[(distance < 0.4) & (groups[0] <= 3)]
        keys = [np.asarray(g)[rows.index] for g in (*groups, distance // 0.1)]
        return rows.groupby(keys).agg({"semivariance": "mean", "pairs": "sum"})

    def found(sites, **options):
        return jp.variogram(values, sites, max_distance=0.4, bins=4, **options)[
            ["semivariance", "pairs"]
        ]

    assert_allclose(found(coords), expected(0 * lag))
    assert_allclose(found(coords, directions=2), expected(~east))
    assert_allclose(found(jp.Sites(coords, time), max_lag=3), expected(lag))


def test_a_large_variogram_takes_a_sample(rng):
    found = jp.variogram(rng.normal(size=200_000), rng.random((200_000, 2)), max_pairs=300_000)
    assert_allclose(found.pairs.sum(), 300_000, rtol=0.2)
    assert_allclose(found.semivariance, 1, atol=0.15)


def test_directions_on_the_sphere():
    sites = jp.Sites([[10, 60], [11, 60], [10, 60.5]], metric="great_circle")
    found = jp.variogram([0, 2, 4], sites, max_distance=60, directions=4)
    assert_allclose(found[["direction", "semivariance"]], [[0, 2], [90, 8]])


def test_checks_pass_the_right_model_and_fail_a_wrong_one(fit, table):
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


def test_plots_draw_the_figures_on_labelled_axes(fit, table):
    figure, axes = plt.subplots(2, 5)
    axes, plots = iter(axes.ravel()), jp.plots
    maps = [plots.data(fit, ax=next(axes)), plots.data(table, "n", ax=next(axes))]
    maps += [plot(fit, table, ax=next(axes)) for plot in (plots.prediction, plots.uncertainty)]
    others = [
        plot(fit, ax=next(axes)) for plot in (plots.variogram, plots.rootogram, plots.residuals)
    ]
    others += [
        plots.correlation(fit.field, [2, 20], ax=next(axes)),
        plots.bivariate(fit.field, 2, 0.1, ax=next(axes)),
    ]
    panel = plots.diagnostics(fit)
    figure.canvas.draw()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in (*maps, *others, *panel.ravel()))
    assert all(ax.get_aspect() == 1 for ax in maps)
    assert_array_equal(maps[0].collections[0].get_array(), np.sort(table.n))
    distance, curve = others[3].lines[0].get_data()
    assert_allclose(
        curve, jp.count_correlation((1 - fit.field.nugget) * fit.field.kernel(distance), 2.0)
    )
    assert_allclose(others[4].images[0].get_array().sum(axis=0)[0], np.exp(-2), rtol=0.01)
    with pytest.raises(ValueError, match="needs 'u', 'area' at each place"):
        plots.prediction(fit)
    plt.close("all")
