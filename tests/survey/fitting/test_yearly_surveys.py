"""A field that lasts beside one that changes: `spatiotemporal=`, and the ratios of totals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from jaxpoisson.cli.main import main
from jaxpoisson.survey.fitting import error_methods
from jaxpoisson.survey.interface.fitted_model import state_of
from tests.helpers import unfitted

COPULA = {"dependence": "copula", "time": "year"}


def survey(rng, share, fading=0.0, years=8, sites=150, revisited=True):
    """Poisson counts from a Gaussian copula with the scale 0.08 and the nugget 0.1."""
    points = np.resize(rng.random((1 if revisited else years, sites, 2)), (years * sites, 2))
    year = np.repeat(np.arange(years), sites)
    in_time = share + (1 - share) * fading ** np.abs(year[:, None] - year)
    matrix = 0.9 * np.exp(-cdist(points, points) / 0.08) * in_time + 0.1 * np.eye(len(year))
    rank = stats.norm.cdf(np.linalg.cholesky(matrix) @ rng.normal(size=len(year)))
    table = pd.DataFrame(points, columns=["x", "y"])
    return table.assign(year=2000 + year, count=stats.poisson.ppf(rank, 4))


@pytest.fixture(scope="module")
def table():
    return survey(np.random.default_rng(1), 0.5, years=4, sites=60)


@pytest.fixture(scope="module")
def fit(table):
    return jp.fit("count ~ C(year)", table, spatiotemporal="iid", **COPULA)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "revisited"), [(0.2, True), (0.8, True), (0.5, False)])
def test_the_lasting_share_is_recovered(rng, share, revisited):
    tables = (survey(rng, share, revisited=revisited) for _ in range(3))
    fits = [jp.fit("count ~ 1", x, spatiotemporal="iid", se=None, **COPULA) for x in tables]
    assert fits[0].params.index.tolist() == ["Intercept", "scale", "persistent", "nugget"]
    assert abs(np.median([x.params["persistent"] for x in fits]) - share) < 0.12


@pytest.mark.slow
def test_the_kernel_is_the_stated_mixture(table):
    values = {"scale": 0.3, "persistent": 0.4, "time_scale": 2.0, "persistent_scale": 0.9}
    options = {"spatiotemporal": "ar1", "share_scale": False, "fixed": values, **COPULA}
    found = unfitted(table, "count ~ 1", **options)
    sites = jp.Sites([[0, 0], [0.2, 0], [0.2, 0], [0, 0]], time=[0, 0, 3, 1])
    distance, lag = np.array([0.2, 0.2, 0]), np.array([0, 3, 1])
    expected = 0.4 * np.exp(-distance / 0.9) + 0.6 * np.exp(-distance / 0.3 - lag / 2)
    matrix = found.field.gaussian_matrix(sites) / (1 - found.params["nugget"])
    assert_allclose(matrix[0, 1:], expected)
    assert f"lasting part; correlation {expected[2]:.2f} from one time to the next, 1 apart" in str(
        found.summary()
    )


@pytest.mark.parametrize("revisited", [True, False])
def test_the_default_pairs_have_the_same_time_and_near_and_far_ones(rng, revisited):
    table = survey(rng, 0.5, sites=30, revisited=revisited)
    found = unfitted(table, "count ~ 1", spatiotemporal="ar1", **COPULA)
    assert set(state_of(found).setup.ordering.time_lag) == {0, 1, 2, 3, 5}
    again = unfitted(
        table.sample(frac=1, random_state=0), "count ~ 1", spatiotemporal="ar1", **COPULA
    )
    assert again.n_pairs == found.n_pairs


def test_on_a_graph_an_area_is_paired_with_itself_in_other_years(rng):
    graph = jp.Graph({k: [(k - 1) % 12, (k + 1) % 12] for k in range(12)})
    table = pd.DataFrame({"area": np.tile(np.arange(12), 4), "year": np.repeat(np.arange(4), 12)})
    table["count"] = rng.poisson(3, len(table))
    found = unfitted(
        table, "count ~ 1", coords="area", metric=graph, spatiotemporal="iid", **COPULA
    )
    ordering = state_of(found).setup.ordering
    assert (ordering.distance[ordering.time_lag == 0] == 1).all()
    assert (ordering.distance == 0).sum() == 12 * 6


@pytest.mark.slow
def test_a_forecast_keeps_only_the_lasting_part(table):
    """With a new field each year, every year that was not surveyed gets the same forecast."""
    held = {"persistent": 0.5, "nugget": 0.1}
    found = jp.fit("count ~ 1", table, spatiotemporal="iid", fixed=held, se=None, **COPULA)
    places = table[:60]
    next_year, later = (found.predict(places.assign(year=year)) for year in (2004, 2030))
    assert_allclose(next_year, later)
    assert next_year["mean"].corr(table.groupby(table.index % 60)["count"].mean()) > 0.8
    assert (next_year.mse > found.predict(places).mse).mean() > 0.95


@pytest.mark.slow
def test_ratios_of_totals_agree_with_conditional_draws(table, rng):
    values = {"Intercept": np.log(4), "scale": 0.3, "persistent": 0.9, "nugget": 0.02}
    known = jp.fit("count ~ 1", table[::5], spatiotemporal="iid", fixed=values, **COPULA)
    grid = pd.DataFrame(rng.random((60, 2)), columns=["x", "y"])
    grid = pd.concat([grid.assign(year=year) for year in (2000, 2003)], ignore_index=True)
    totals = known.predict_total(grid, by="year")
    found = known.predict_total(grid, by="year", relative_to=2000)
    assert found.loc[2000].tolist() == [1, 0, 1, 1]
    assert_allclose(found["mean"][2003], totals["mean"][2003] / totals["mean"][2000])
    draws = known.simulate(4000, table=grid, conditional=True, exact=False)
    ratios = draws[:, 60:].sum(axis=1) / draws[:, :60].sum(axis=1)
    assert_allclose(found.mse[2003], ratios.var(), rtol=0.12)
    assert_allclose(
        found.loc[2003, ["lower", "upper"]], np.quantile(ratios, [0.05, 0.95]), rtol=0.01
    )
    # The years err together, so treating them as independent would overstate the error.
    assert (totals.mse / totals["mean"] ** 2).sum() > 1.3 * np.log(ratios).var()


@pytest.mark.slow
def test_it_is_saved_and_run_from_the_command(fit, table, tmp_path, capsys):
    table.to_csv(source := tmp_path / "survey.csv", index=False)
    options = ["--time", "year", "--spatiotemporal", "iid", "--dependence", "copula"]
    saved = str(tmp_path / "yearly.fit")
    main(["fit", str(source), "--formula", "count ~ C(year)", *options, "--save", saved])
    assert "iid plus a lasting part; correlation" in capsys.readouterr().out
    assert_allclose(jp.load(saved).params, fit.params, rtol=1e-4)
    assert jp.load(saved).n_pairs == fit.n_pairs
    main(["predict", saved, str(source), "--by", "year", "--relative-to", "2001"])
    assert "\n2001,1.0,0.0,1.0,1.0\n" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "years", "message"),
    [
        ({"spatiotemporal": "rw"}, 4, "choose from 'iid', 'ar1'"),
        ({"spatiotemporal": "iid", "time": None}, 4, "needs the column of times"),
        ({"share_scale": False}, 4, "needs spatiotemporal="),
        ({"spatiotemporal": "iid", "kernel": "gneiting"}, 4, "space alone"),
        ({"spatiotemporal": "iid", "time": "x"}, 1, "60 values in 60 rows"),
        ({"spatiotemporal": "iid"}, 1, "persistent takes at least 2 times"),
        ({"spatiotemporal": "ar1"}, 2, "persistent and time_scale takes at least 3"),
        ({"spatiotemporal": "iid", "max_lag": 0}, 4, "too few differences in time"),
    ],
)
def test_a_model_that_the_survey_cannot_support(table, options, years, message):
    with pytest.raises(ValueError, match=message):
        jp.fit("count ~ 1", table[: 60 * years], **COPULA | options)


@pytest.mark.slow
def test_a_bad_reference_is_refused(fit, table):
    with pytest.raises(ValueError, match="relative_to= must be one of"):
        fit.predict_total(table, by="year", relative_to=1999)
    with pytest.raises(ValueError, match="one of the groups of by="):
        fit.predict_total(table, relative_to=2000)


@pytest.fixture(scope="module")
def subsampled():
    table = survey(np.random.default_rng(2), 0.95, years=20, sites=60)
    options = {"spatiotemporal": "iid", "fixed": {"scale": 0.08, "nugget": 0.1}, **COPULA}
    return jp.fit("count ~ C(year)", table, se="subsampling", **options)


@pytest.mark.slow
def test_windows_keep_a_lasting_field_out_of_the_differences_between_years(subsampled):
    errors = subsampled.bse.filter(like="year")
    tables = (survey(np.random.default_rng(k), 0.95, years=20, sites=60) for k in range(20))
    means = np.log([table.groupby("year")["count"].mean() for table in tables])
    truth = (means[:, 1:] - means[:, :1]).std()
    assert_allclose([errors[:6].mean(), errors[-6:].mean()], truth, rtol=0.25)


@pytest.mark.slow
def test_a_ratio_allows_for_the_few_windows_of_subsampling(subsampled):
    fit = subsampled
    far = pd.DataFrame({"x": 3.0, "y": np.arange(400) % 200 / 50, "plots": 1e4})
    far["year"] = np.repeat([2000, 2007], 200)
    ratio = fit.predict_total(far, 0.95, by="year", units="plots", relative_to=2000).loc[2007]
    quantile = np.log(ratio.upper / ratio["mean"]) * ratio["mean"] / np.sqrt(ratio.mse)
    assert 2 < quantile < stats.t.ppf(0.975, state_of(fit).errors.degrees_of_freedom)


@pytest.mark.slow
def test_few_stations_get_the_sandwich_however_costly(monkeypatch):
    monkeypatch.setattr(error_methods, "simulation_is_affordable", lambda *_: False)
    table = survey(np.random.default_rng(3), 0.5, sites=15)
    fit = jp.fit("count ~ 1", table, spatiotemporal="iid", replicates=20, **COPULA)
    assert state_of(fit).errors.method == "sandwich"
