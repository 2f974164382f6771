"""Smooth terms and group effects."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize, stats

import jaxpoisson as jp
from jaxpoisson.survey.data.formula.splines import PenalisedSpline
from tests.helpers import ROOT, read, unfitted

FORMULA = "n ~ s(u) + w + (1 | boat)"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 4)), columns=["x", "y", "u", "w"])
    table = table.assign(boat=rng.integers(15, size=300), gear=rng.choice(["a", "b"], 300))
    table["effect"] = rng.normal(0, 0.4, 15)[table.boat]
    rate = np.exp(1 + 0.7 * np.sin(6 * table.u) + 0.5 * table.w + table.effect).to_numpy()
    field = jp.PoissonField(jp.kernels.Exponential(0.2), 0.1)
    return table.assign(n=jp.simulate(jax.random.key(0), field, rate, table[["x", "y"]]))


@pytest.fixture(scope="module")
def fit(table):
    return jp.fit(FORMULA, table)


@pytest.mark.parametrize("period", [None, 7.0])
def test_the_penalty_is_the_roughness_of_a_cubic_spline(period, rng):
    x = rng.uniform(0, 7, 50)
    spline = PenalisedSpline(x, 6, period)
    knots = np.linspace(0, 7, 7) if period else np.quantile(x, np.linspace(0, 1, 6))
    ratios = []
    for coefficients in rng.normal(size=(3, 5 if period else 4)):
        values = spline(knots)[1] @ coefficients
        curve = interpolate.CubicSpline(knots, values, bc_type="periodic" if period else "natural")
        assert_allclose(spline(x)[1] @ coefficients, curve(x), atol=1e-10)
        grid = np.linspace(knots[0], knots[-1], 5001)
        ratios.append(
            integrate.simpson(curve(grid, 2) ** 2, x=grid) / (coefficients @ coefficients)
        )
    assert_allclose(ratios, ratios[0], rtol=1e-5)
    beyond = spline(np.array([8.0, 15.0, 22.0]))[1]
    assert_allclose(beyond[0] - beyond[1], 0 if period else beyond[1] - beyond[2], atol=1e-9)


def test_with_no_dependence_groups_agree_with_laplaces_reml(table):
    design = np.column_stack([np.ones(300), table.w, np.eye(15)[table.boat]])

    def laplace(log_sd):
        precision, beta = np.append([0, 0], np.full(15, np.exp(-2 * log_sd))), np.eye(17)[0]
        for _ in range(20):
            mean = np.exp(design @ beta)
            hessian = design.T * mean @ design + np.diag(precision)
            beta = beta + np.linalg.solve(hessian, design.T @ (table.n - mean) - precision * beta)
        value = stats.poisson.logpmf(table.n, mean).sum() - precision @ beta**2 / 2 - 15 * log_sd
        return np.linalg.slogdet(hessian)[1] / 2 - value, beta

    log_sd = optimize.minimize_scalar(lambda x: laplace(x)[0], bounds=(-3, 1)).x
    fit = jp.fit("n ~ w + (1 | boat)", table, fixed={"nugget": 1})
    assert_allclose(fit.params["sd_boat"], np.exp(log_sd), rtol=0.02)
    assert_allclose([*fit.params[:2], *fit.group_effects().effect], laplace(log_sd)[1], atol=0.003)


def test_a_curve_and_the_groups_are_recovered(fit, table):
    assert fit.params.index.tolist() == ["Intercept", "w", "sd_boat", "scale", "nugget"]
    assert all(fit.params.index.equals(x.index) for x in (fit.conf_int(), fit.bse))
    truth = table.groupby("boat").effect.first()
    lower, upper = fit.conf_int().loc["sd_boat"]
    assert truth.std() / 2 < lower < truth.std() < upper < 2 * truth.std()
    found = fit.group_effects().loc["boat"]
    assert ((found.effect - truth + truth.mean()).abs() < 2.5 * found.std_error).all()
    band = fit.expected(table)
    rate = np.exp(1 + 0.7 * np.sin(6 * table.u) + 0.5 * table.w + table.effect)
    errors = np.log(band["mean"] / rate)  # whose mean is the field's, over the whole survey
    assert abs(errors.mean()) < 3 * fit.bse["Intercept"]
    assert errors.std() < np.log(rate).std() / 3
    assert (band.std_error / band["mean"]).median() < 0.2
    rows = [row[0] for row in fit.summary().table[1:]]
    assert rows == ["Intercept", "w", "s(u)", "sd_boat", "scale", "nugget"]
    assert (fit.wald_tests().p_value[["s(u)", "(1 | boat)"]] < 1e-6).all()


def test_lines_null_groups_and_curves_by_level(fit, table, compilations):
    table = table.assign(dummy=np.arange(300) % 10, day=np.arange(300))
    formula = "n ~ s(u, by=gear, k=6) + gear + s(w) + s(day, period=365) + (1 | boat/dummy)"
    other = jp.fit(formula, table)
    assert not compilations
    edf = {row[0]: float(row[-1][4:]) for row in other.summary().table if "edf" in row[-1]}
    assert max(edf["s(w)"], edf["s(day)"]) < 2
    assert min(edf["s(u):gear[a]"], edf["s(u):gear[b]"]) > 3
    assert other.params["sd_boat:dummy"] < 0.15
    assert other.conf_int().lower["sd_boat:dummy"] == 0
    assert (other.wald_tests().p_value[["s(day)", "(1 | boat:dummy)"]] > 0.01).all()


def test_an_unseen_level_is_a_draw_from_the_population(fit, table):
    sd, new = (
        fit.params["sd_boat"],
        table[:3].assign(x=9.0, y=[0, 1, 2], w=2.5, boat=["new", "new", 3]),
    )
    new.loc[2, "x"] = 0.5  # so that the table is not all far from the survey
    without = fit.expected(new.drop(columns="boat"))
    assert_allclose(without[:2], fit.expected(new)[:2])
    seen = fit.expected(new.assign(boat=3))["mean"] / np.exp(fit.group_effects().effect["boat", 3])
    assert_allclose(without["mean"], seen * np.exp(sd**2 / 2))
    assert (np.log(without.upper / without.lower) > 2 * 1.96 * sd).all()

    mean = without["mean"].to_numpy()[:2]
    variance = mean + mean**2 * np.expm1(sd**2)
    found = fit.predict(new, exceed=8)
    assert_allclose(found[["mean", "mse"]][:2].T, [mean, variance], rtol=2e-3)
    assert_allclose(found[2:], fit.predict(new[2:], exceed=8), rtol=1e-6)
    assert_allclose(fit.predict(new, exact=True)[["mean", "mse"]][:2].T, [mean, variance], rtol=0.1)
    for options in ({}, {"conditional": True}, {"conditional": True, "exact": False}):
        draws = fit.simulate(3000, table=new, **options)[:, :2]
        assert_allclose(np.cov(draws.T)[0], [variance[0], mean.prod() * np.expm1(sd**2)], rtol=0.2)
        assert_allclose(np.mean(draws > 8, axis=0), found.exceed_8[:2], atol=0.03)
        assert_allclose(np.quantile(draws, [0.05, 0.95], axis=0).T, found.iloc[:2, 2:4], atol=1)
    total = fit.predict_total(new.assign(k=[0, 0, 1]), by="k").iloc[0]
    assert_allclose(total["mean"], mean.sum(), rtol=1e-3)
    error = fit.expected(new.assign(boat=3)).eval("std_error / mean")[0] * mean.sum()
    assert_allclose(total["mse"], draws.sum(axis=1).var() + error**2, rtol=0.2)
    with pytest.raises(ValueError, match="row 0 is in a new group"):
        fit.predict(new, linear=True)


def test_cross_validation_by_group_allows_for_the_new_levels(fit, table):
    found = jp.cross_validate(fit, folds=table.boat % 2, progress=False)
    rows, held = found.predictions, table.boat % 2 == 0
    other = jp.fit(FORMULA, table[~held], se=None)
    assert_allclose(rows["mean"][held], other.predict(table[held])["mean"], rtol=0.05)
    below = 1 - other.predict(table[held], exceed=range(80)).iloc[:, 4:].to_numpy()
    score = ((below - (table.n[held].to_numpy()[:, None] <= np.arange(80))) ** 2).sum(axis=1)
    assert_allclose(rows.rps[held].mean(), score.mean(), rtol=0.02)
    scores = jp.compare([fit], folds=3, progress=False).log_score
    assert scores.iloc[0] < scores.iloc[1] - 0.03


@pytest.mark.parametrize(
    "options", [{"family": "zinb"}, {"se": "subsampling"}, {"fixed": {"sd_boat": 0.4}}]
)
def test_other_models_and_saved_fits(options, fit, table, tmp_path):
    other = jp.fit(FORMULA, table, **options)
    assert abs(other.params["w"] - fit.params["w"]) < 0.5 * fit.bse["w"]
    assert_allclose(other.bse["w"], fit.bse["w"], rtol=0.4)
    other.save(tmp_path / "a.fit")
    for again in (jp.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(other))):
        assert str(again.summary()) == str(other.summary())
        assert_allclose(
            again.expected(table.assign(boat=99)), other.expected(table.assign(boat=99))
        )


def test_a_group_of_zeros_among_huge_counts_solves_its_equation(table):
    """Scoring creeps there, as the equation's slope is far below its expectation."""
    counts = np.random.default_rng(0).negative_binomial(1, 1e-3, len(table)) * (table.boat > 3)
    fixed = {"nugget": 1, "scale": 0.1, "shape": 1, "sd_boat": 5}
    fit = jp.fit("n ~ (1 | boat)", table.assign(n=counts), family="negbin", fixed=fixed, se=None)
    mean = counts - fit.residuals("response")
    scores = ((counts - mean) / (1 + mean)).groupby(table.boat).sum()
    effects = np.log(mean.groupby(table.boat).first()) - fit.params["Intercept"]
    assert_allclose(scores, effects / 5**2, atol=0.01)


def test_format_4_still_opens():
    fit, expected = jp.load(ROOT / "tests" / "data" / "format_4.fit"), read("format_4_expected")
    assert_allclose(fit.expected(expected), expected.iloc[:, -4:], rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(boat, k=20)", {}, "20 knots for 15 distinct values. Give k=15"),
        ("s(gear)", {}, r"one column of numbers.*\(1 \| gear\)"),
        ("s(u, by=w)", {}, r"by=C\(w\)"),
        ("s(x, y)", {}, "one covariate"),
        ("s(u, bs='cc')", {}, "period= for a cycle"),
        ("s(u, k=2.5)", {}, "k must be a whole number"),
        ("s(log(n))", {}, "finite numbers"),
        ("u + s(u)", {}, "collinear"),
        ("s(u) + s(u, k=5)", {}, r"'s\(u\)' twice"),
        ("s(u):gear", {}, "stands alone"),
        ("(1 | one)", {}, "one level"),
        ("(1 | u)", {}, "a level for every row"),
        ("(u | boat)", {}, "random slopes"),
        ("(1 + u | boat)", {}, "random slopes"),
        ("(1 | log(u))", {}, "a plain column"),
        ("u", {"family": "zip", "zero_formula": "~ s(u)"}, r"zero_formula cannot have 's\(u\)'"),
        ("u", {"family": "zip", "zero_formula": "~ (1|boat)"}, "zero_formula cannot have"),
        ("s(u)", {"method": "pairwise"}, "cannot fit smooths or group effects, as REML"),
        ("(1 | boat)", {"fixed": {"sd_boat": -1}}, "at least 0"),
        ("(1 | boat)", {"start": {"sd_boat": 1}}, "needs no start"),
    ],
)
def test_bad_terms(terms, options, message, table):
    with pytest.raises(ValueError, match=message):
        unfitted(table.assign(one="a"), f"n ~ {terms}", **options)
