"""Smooth terms and group effects."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_lines_null_groups_and_curves_by_level(fit, table, compilations):
    table = table.assign(dummy=np.arange(300) % 10, day=np.arange(300))
    formula = "n ~ s(u, by=gear, k=6) + gear + s(w) + s(day, period=365) + (1 | boat/dummy)"
    other = jp.fit(formula, table)
    wider = {"jit(sum_scores)", "jit(sum_hessians)", "jit(_solve)"}  # all are cheap
    assert set(compilations) <= wider
    edf = {row[0]: float(row[-1][4:]) for row in other.summary().table if "edf" in row[-1]}
    assert max(edf["s(w)"], edf["s(day)"]) < 2
    assert min(edf["s(u):gear[a]"], edf["s(u):gear[b]"]) > 3
    assert other.params["sd_boat:dummy"] < 0.15
    assert other.conf_int().lower["sd_boat:dummy"] == 0
    assert (other.wald_tests().p_value[["s(day)", "(1 | boat:dummy)"]] > 0.01).all()


@pytest.mark.slow
def test_an_unseen_level_is_a_draw_from_the_population(fit, table):
    sd, new = (
        fit.params["sd_boat"],
        table[:3].assign(x=9.0, y=[0, 1, 2], w=2.5, boat=["new", "new", 3]),
    )
    new.loc[2, "x"] = 0.5  # so that the table is not all far from the survey
    without = fit.expected(new.drop(columns="boat"))
    named = fit.expected(new)[:2]
    assert_allclose(without["mean"][:2], named["mean"])
    seen = fit.expected(new.assign(boat=3))["mean"] / np.exp(fit.group_effects().effect["boat", 3])
    assert_allclose(without["mean"], seen * np.exp(sd**2 / 2))
    assert (np.log(named.upper / named.lower) > 2 * 1.96 * sd).all()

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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_format_4_still_opens():
    fit, expected = jp.load(ROOT / "tests" / "data" / "format_4.fit"), read("format_4_expected")
    assert_allclose(fit.expected(expected), expected.iloc[:, -4:], rtol=1e-6)


@pytest.mark.slow
def test_a_table_without_the_column_means_the_population(fit, table):
    sd, grid = fit.params["sd_boat"], table[:100].assign(x=table.y, y=table.x).drop(columns="boat")
    each_its_own, one_for_all = grid.assign(boat=100 + np.arange(100)), grid.assign(boat="new")
    assert_allclose(fit.predict(grid), fit.predict(each_its_own))
    assert np.array_equal(fit.simulate(3, table=grid), fit.simulate(3, table=grid.assign(k=1)))
    typical = grid.assign(x=grid.x + 4, u=0.5, w=0.5)
    sums = fit.simulate(400, table=typical).sum(axis=1)
    assert_allclose(sums.mean(), fit.expected(typical)["mean"].sum(), rtol=0.02)
    assert sums.std() < sums.mean() * sd

    total, many, one = map(fit.predict_total, (grid, each_its_own, one_for_all))
    assert_allclose([total["mean"], one["mean"]], many["mean"])
    assert_allclose(one["mse"] - many["mse"], np.expm1(sd**2) * many["mean"] ** 2, rtol=0.1)
    assert many["mse"] < total["mse"] < 1.2 * many["mse"]
    band, new = fit.expected(grid), fit.expected(one_for_all)
    assert_allclose(
        (new.std_error**2 - band.std_error**2) / band["mean"] ** 2, np.expm1(sd**2), 0.05
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this fit has no standard errors")
def test_one_group_of_two_can_be_left_out(table):
    fit = jp.fit("n ~ (1 | boat) + (1 | k)", table.assign(k=table.u // 0.1), se=None)
    grid = table[:5].drop(columns="boat").assign(x=0.5, k=2.0)
    assert_allclose(fit.predict(grid), fit.predict(grid.assign(boat=99)))
    factor = np.exp(fit.group_effects().effect["k", 2.0] - fit.params["sd_k"] ** 2 / 2)
    assert_allclose(fit.expected(grid)["mean"], factor * fit.expected(grid[["x"]])["mean"])
    assert jp.plots.prediction(fit).get_xlabel() == "x"


@pytest.mark.slow
def test_an_effect_plot_shows_the_population_unless_a_level_is_asked_for(fit, table):
    middle = {"u": np.sort(table.u)[150]}
    for at in ({}, {"boat": 3}):
        w, drawn = jp.plots.effect(fit, "w", at=at).lines[0].get_data()
        assert_allclose(drawn, fit.expected(middle | at | {"w": w})["mean"])
    plt.close("all")


@pytest.mark.slow
def test_the_moments_of_a_new_level_hold_however_wide_the_population_is(table):
    fit = jp.fit("n ~ (1 | boat)", table, fixed={"sd_boat": 2.0, "nugget": 1})
    mean = np.exp(fit.params["Intercept"] + 2)
    found = fit.predict(table[:1].drop(columns="boat")).iloc[0]
    assert_allclose(found[["mean", "mse"]], [mean, mean + mean**2 * np.expm1(4)], rtol=1e-3)
    total = fit.predict_total(table[:50].assign(boat="new"))
    assert_allclose(total["upper"], 50 * mean * np.exp(1.645 * 2 - 2), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        ('s(u, bs="cr")', "s(u)"),
        ("s(u, bs='tp', k=5, m=2, fx=F)", "s(u, k=5)"),
        ("s(u, k=-1)", "s(u)"),
        ("s(u, k=5, fx=TRUE)", "ns(u, df=4)"),
        ("s(v, bs='cc', k=6)", "s(v, period=2, k=6)"),
        ('s(boat, bs="re")', "(1 | boat)"),
        ('s(as.factor(boat), bs="re")', "(1 | boat)"),
        ("(1 || factor(boat))", "(1 | boat)"),
        ("(1 | interaction(boat, gear))", "(1 | boat:gear)"),
    ],
)
def test_the_spellings_of_r(spelling, plain, table, tmp_path):
    table = table.assign(v=2 * (table.u - table.u.min()) / np.ptp(table.u))
    fit, other = (
        unfitted(table, f"n ~ {terms}", fixed={"nugget": 1}) for terms in (spelling, plain)
    )
    fit.save(tmp_path / "a.fit")
    assert_allclose(jp.load(tmp_path / "a.fit").residuals("response"), other.residuals("response"))


@pytest.mark.slow
def test_a_cycle_of_whole_numbers_needs_its_period(table):
    with pytest.warns(UserWarning, match="takes 0 and 14 for the same point.*period="):
        unfitted(table, "n ~ s(boat, bs='cc', k=5)")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(boat, k=20)", {}, "20 knots for 15 distinct values. Give k=15"),
        ("s(gear)", {}, r"one column of numbers.*\(1 \| gear\)"),
        ("s(u, xt=1)", {}, "period= for a cycle"),
        ("s(u, gear, bs='fs')", {}, r"write s\(x, by=factor\)"),
        ("s(x, y, u)", {}, r"s\(a, b\) or te"),
        ("s(u, bs='mrf')", {}, "bs= must be one of"),
        ("s(u, m=1)", {}, "second derivative"),
        ("s(u, fx=2)", {}, "TRUE or FALSE"),
        ("s(u, by=gear, fx=TRUE)", {}, r"factor:ns\(x"),
        ("s(boat, u, bs='re')", {}, r"random slope.*\(1 \| boat:u\)"),
        ("s(log(u), bs='re')", {}, "a plain column"),
        ("s(u, k=2.5)", {}, "k must be a whole number"),
        ("s(log(n))", {}, "finite numbers"),
        ("u + s(u)", {}, "collinear"),
        ("s(u) + s(u, k=5)", {}, r"'s\(u\)' twice"),
        ("s(u):gear", {}, "stands alone"),
        ("(1 | one)", {}, "one level"),
        ("(1 | u)", {}, "a level for every row"),
        ("(1 | log(u))", {}, "a plain column"),
        ("s(u)", {"method": "pairwise"}, "cannot fit smooths or group effects, as REML"),
        ("(1 | boat)", {"fixed": {"sd_boat": -1}}, "at least 0"),
        ("(1 | boat)", {"start": {"sd_boat": 1}}, "needs no start"),
    ],
)
def test_bad_terms(terms, options, message, table):
    with pytest.raises(ValueError, match=message):
        unfitted(table.assign(one="a"), f"n ~ {terms}", **options)
