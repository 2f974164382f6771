"""Totals by group, expected counts, and draws at new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoisson as jp
from jaxpoisson import dense_limits
from jaxpoisson.prediction.predictive import total as sums

TREES = jp.datasets.lansing()
GRID = TREES.assign(x=TREES.x + 20, half=np.where(TREES.y > 462, "north", "south"))[::3]


@pytest.fixture(scope="module")
def fit():
    return jp.fit("blackoak ~ maple", TREES, max_distance=120, fixed={"nugget": 0})


def at(fit, **changes):
    """The fit with its parameters known."""
    return jp.fit("blackoak ~ maple", TREES, fixed=fit.params.to_dict() | changes, se=None)


@pytest.mark.slow
def test_totals_by_group_are_the_totals_of_each_group(fit):
    found = fit.predict_total(GRID, by="half")
    assert (found.index.name, found.index.tolist()) == ("half", ["north", "south"])
    for name, rows in GRID.groupby("half"):
        assert_allclose(found.loc[name], fit.predict_total(rows), rtol=1e-6)
    assert fit.predict_total(GRID.assign(k=1), by=["k", "half"]).index.names == ["k", "half"]


@pytest.mark.slow
def test_the_estimates_add_the_variance_of_the_delta_method(fit):
    free, slopes = ["Intercept", "maple", "scale"], []
    for name in free:
        step = fit.bse[name] / 4
        moved = (at(fit, **{name: fit.params[name] + x}) for x in (step, -step))
        slopes.append(np.subtract(*(x.predict(GRID)["mean"].sum() for x in moved)) / (2 * step))
    added = fit.predict_total(GRID)["mse"] - at(fit).predict_total(GRID)["mse"]
    assert_allclose(added, slopes @ fit.cov_params().loc[free, free] @ slopes, rtol=0.1)


@pytest.mark.slow
def test_a_cell_of_plots_is_like_its_plots(fit):
    known, axis = at(fit, Intercept=1.0), np.arange(5, 240, 10.0)
    plots = pd.MultiIndex.from_product([axis + 900, axis], names=["x", "y"]).to_frame(index=False)
    cells = plots.groupby([plots.x // 60, plots.y // 60]).mean().assign(maple=0, n=36)
    fine, coarse = known.predict_total(plots.assign(maple=0)), known.predict_total(cells, units="n")
    assert_allclose(coarse["mean"], 36 * known.predict(cells)["mean"].sum())
    assert_allclose(coarse["mean"], fine["mean"], rtol=0.02)
    assert_allclose(coarse["mse"], fine["mse"], rtol=0.15)
    half = known.predict_total(cells.assign(n=0.5), units="n")
    assert_allclose(half[:2], known.predict_total(cells)[:2] * [0.5, 0.25])


@pytest.mark.slow
def test_a_fit_without_errors_says_what_it_leaves_out(effort_fit, effort_table):
    with pytest.warns(UserWarning, match="se=None.*leaves out") as caught:
        effort_fit.predict_total(effort_table[:5])
    with pytest.warns(UserWarning, match="lower and upper are missing"):
        assert effort_fit.expected().isna().all().tolist() == [False, True, True, True]
    assert caught[0].filename == __file__


def test_a_cell_area_as_exposure_is_warned_of(effort_fit, effort_table):
    with pytest.warns(UserWarning, match="times the exposure.*flattens.*units=") as caught:
        effort_fit.predict(effort_table[:5].assign(area=400.0))
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "hal"}, "by= needs the column 'hal'.*Did you mean 'half'"),
        ({"by": "gap"}, "'gap' must hold a value in every row"),
        ({"units": "gap"}, "'gap' must hold a value in every row"),
        ({"units": "minus"}, "'minus' must hold numbers from 0 up"),
    ],
)
def test_bad_totals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict_total(GRID.assign(gap=np.nan, minus=-1), **options)


@pytest.mark.slow
def test_expected_counts_follow_from_the_coefficients(fit):
    found = fit.expected(pd.DataFrame({"maple": [0, 4]}, ["a", "b"]), 0.9)
    rows = np.array([[1, 0], [1, 4]])
    mean = np.exp(rows @ fit.params[:2])
    error = np.sqrt(np.diag(rows @ fit.cov_params().to_numpy()[:2, :2] @ rows.T))
    assert_allclose(found[["mean", "std_error"]].T, [mean, mean * error], rtol=1e-5)
    assert_allclose(found.loc["a"][2:], np.exp(fit.conf_int(0.9).loc["Intercept"]), rtol=1e-4)
    pd.testing.assert_frame_equal(fit.expected(), fit.expected(TREES))
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(TREES))


@pytest.mark.slow
def test_expected_counts_allow_for_excess_zeros_and_need_no_columns():
    fit = jp.fit("blackoak ~ 1", TREES, family="zip")
    log_rate, probit = fit.params[:2]
    mean = np.exp(log_rate) * stats.norm.sf(probit)
    slope = np.array([mean, -np.exp(log_rate) * stats.norm.pdf(probit)])
    error = np.sqrt(slope @ fit.cov_params().to_numpy()[:2, :2] @ slope)
    assert_allclose(fit.expected({"any": [1, 2]}).iloc[:, :2], [[mean, error]] * 2, rtol=1e-4)


@pytest.mark.slow
def test_draws_at_new_rows(fit):
    free = fit.simulate(2000, table=GRID)
    assert_allclose(free.mean(axis=0), fit.expected(GRID)["mean"], atol=0.08)
    predicted, exact = fit.predict(GRID), fit.predict(GRID, exact=True, exceed=0)
    assert (exact["mean"] - predicted["mean"]).abs().mean() < 0.08
    for is_exact, expected in ((True, exact), (False, predicted)):
        draws = fit.simulate(2000, table=GRID, conditional=True, exact=is_exact)
        assert_allclose(draws.mean(axis=0), expected["mean"], atol=0.08)
        assert_allclose(draws.sum(axis=1).var(), at(fit).predict_total(GRID)["mse"], rtol=0.2)
    backwards = fit.simulate(2000, table=GRID[::-1], conditional=True, exact=False)
    assert_array_equal(backwards[:, ::-1], draws)
    assert_array_equal(fit.simulate(2, conditional=True), [TREES.blackoak] * 2)


@pytest.mark.slow
def test_huge_counts_get_approximate_draws(effort_table):
    fixed = {"Intercept": np.log(2000), "scale": 0.3, "nugget": 0.05}
    table = effort_table.assign(n=(2000 + 45 * np.sin(6 * effort_table.x)).round())
    fit = jp.fit("n ~ 1", table, fixed=fixed, se=None)
    with pytest.warns(UserWarning, match=r"cannot mix.*exact=False"):
        fit.simulate(conditional=True)
    draws = fit.simulate(200, table=table[:9], conditional=True, exact=False)
    assert_allclose(draws.mean(axis=0), fit.predict(table[:9])["mean"], atol=6)


@pytest.mark.slow
def test_a_large_map_is_the_same_as_its_cells_alone(fit):
    x, y = np.mgrid[300:400:25j, 300:400:25j].reshape(2, -1)
    grid = pd.DataFrame({"x": x, "y": y, "maple": 1})
    whole = fit.predict(grid, method="local")
    alone = pd.concat(fit.predict(grid[k : k + 1], method="local") for k in range(0, 625, 125))
    assert_allclose(whole[::125], alone, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("units", [None, "plots"])
def test_the_approximations_of_a_large_total(fit, units, monkeypatch):
    x, y = np.meshgrid(*[np.linspace(10, 910, 50)] * 2)
    grid = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "plots": 6.0})
    grid["maple"] = (grid.x // 300) % 3
    monkeypatch.setattr(sums, "_SAMPLED", 10_000)
    exact = fit.predict_total(grid, units=units)
    monkeypatch.setattr(sums, "_SAMPLED", 500)
    monkeypatch.setattr(dense_limits, "TOTAL", 1000)
    found = fit.predict_total(grid, units=units)
    assert found["mean"] == exact["mean"]
    assert found.mse != exact.mse
    assert_allclose(found.mse, exact.mse, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "label"), [(int, 2018), (str, 2018), (float, "2018"), ("category", 2018.0)]
)
def test_a_ratio_is_taken_within_each_stratum(fit, kind, label):
    cells = pd.concat([GRID[::4].assign(year=2018), GRID[::4].assign(year=2020, maple=0)])
    found = fit.predict_total(cells.astype({"year": kind}), by=["half", "year"], relative_to=label)
    for half, rows in cells.groupby("half"):
        alone = fit.predict_total(rows, by="year", relative_to=2018)
        assert_allclose(found.loc[half], alone, rtol=1e-3)


@pytest.mark.slow
def test_one_group_can_be_the_reference_of_all_and_a_stratum_needs_its_own(fit):
    cells = pd.concat([GRID[::4].assign(year=2018), GRID[::4].assign(year=2020, maple=0)])
    totals = fit.predict_total(cells, by=["year", "half"])["mean"]
    for label in (2018, "south"), ("2018", "south"), "2018,south":
        found = fit.predict_total(cells, by=["year", "half"], relative_to=label)
        assert_allclose(found["mean"], totals / totals[2018, "south"])
    cells = cells[(cells.year == 2020) | (cells.half == "north")]
    with pytest.raises(ValueError, match="that year in each stratum, and 'south' has none"):
        fit.predict_total(cells, by=["year", "half"], relative_to=2018)


@pytest.mark.slow
def test_slow_exact_draws_are_announced_before_they_start(monkeypatch):
    fixed = {"Intercept": 2.0, "scale": 100, "nugget": 0.1, "shape": 0.05}
    many = pd.concat(
        TREES.assign(x=TREES.x + k, count=TREES.maple.clip(0, 10) * 45) for k in range(5)
    )
    known = jp.fit("count ~ 1", many, family="negbin", fixed=fixed, se=None)
    monkeypatch.setattr("jaxpoisson.survey.results.draws.sampler_of", None)
    with pytest.raises(UserWarning, match=r"will take about \d+ min .* exact=False"):
        known.simulate(50, table=GRID, conditional=True)
