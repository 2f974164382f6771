"""Covariates far from 0, cycles, and curves that two terms share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.survey.interface.fitted_model import state_of
from tests.helpers import KNOWN, ranked_sites

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]

OPTIONS = {"dependence": "copula", "fixed": KNOWN}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table, ranks = ranked_sites(rng)
    table = table.assign(
        vessel=np.repeat(np.arange(20), 12),
        year=np.tile(np.arange(2010, 2022), 20),
        gear=rng.choice(["net", "trap"], 240),
        depth=rng.uniform(0, 2, 240),
        temp=rng.uniform(-1, 1, 240),
    )
    table = table.assign(
        month=table.year - 2009,
        is_trap=1 * (table.gear == "trap"),
        by_place=np.exp(1.5 + 0.15 * (table.x / 50 - 1) * (table.year - 2015.5)),
        by_vessel=np.exp(1.5 + rng.normal(0, 0.45, 20)[table.vessel]),
        by_gear=np.exp(1 + np.sin(2 * table.depth) + 0.3 * (table.gear == "trap") * table.depth**2),
    )
    for name in "place", "vessel", "gear":
        table[f"n_{name}"] = stats.poisson.ppf(ranks(), table[f"by_{name}"])
    return table.assign(date=pd.to_datetime({"year": 2020, "month": table.month, "day": 15}))


def quick(table, terms, **options):
    return jp.fit(f"n_vessel ~ {terms}", table, se=None, calibrate=False, **OPTIONS | options)


def origin_notes(fit):
    return [note for note in fit.summary().notes if "origin" in note]


@pytest.mark.parametrize(
    "terms",
    ["s(x, y, k=6, by={0})", "{0} + ({0} || vessel)", "(0 + {0} | vessel)", "gear:{0}", "0 + {0}"],
)
def test_an_origin_that_is_part_of_the_model_is_named_with_its_remedy(table, terms):
    with pytest.warns(UserWarning, match=r"origin of year .* 2015.5.* write center\(year\)"):
        assert origin_notes(quick(table, terms.format("year")))
    assert origin_notes(quick(table, terms.format("depth")))  # which is near 0, so no warning
    assert not origin_notes(quick(table, terms.format("center(year)")))


@pytest.mark.parametrize(
    "terms",
    [
        "gear * year",
        "0 + gear + year",
        "C(gear) + gear:year",
        "(year | vessel)",
        "s(x, by=is_trap)",
    ],
)
def test_other_origins_get_no_remark(table, terms):
    assert not origin_notes(quick(table, terms))


def test_a_trend_that_varies_is_found_once_the_years_are_centred(table):
    fit = jp.fit("n_place ~ s(x, y, by=center(year))", table, se=None, **OPTIONS)
    corners = pd.DataFrame({"x": [10, 10, 90, 90], "y": 50, "year": [2010, 2021] * 2})
    with pytest.warns(UserWarning, match="no standard errors"):
        means = fit.expected(corners)["mean"].to_numpy()
    assert_allclose(np.log(means[1::2] / means[::2]) / 11, [-0.12, 0.12], atol=0.06)


@pytest.mark.filterwarnings("ignore:.*origin of year")
def test_variances_that_stand_in_for_each_other_leave_the_mean_well_known(table):
    options = {"dependence": "copula", "fixed": {"scale": 10}, "replicates": 30}

    def widths(group):
        fit = jp.fit(f"n_vessel ~ year + {group}", table[:120], **options)
        cells = table[["x", "y"]][:8].assign(year=2015, plots=100)
        found = fit.expected({"year": [2015]}).iloc[0], fit.predict_total(cells, units="plots")
        return [(x["upper"] - x["lower"]) / x["mean"] for x in found]

    assert_allclose(widths("(year || vessel)"), widths("(1 | vessel)"), rtol=0.15)


def test_a_surface_says_that_its_units_matter_unless_it_is_a_map(table):
    assert "write te(depth, temp)" in " ".join(quick(table, "s(depth, temp, k=6)").summary().notes)
    assert "units" not in " ".join(quick(table, "s(x, y, k=6)").summary().notes)


@pytest.mark.parametrize(
    "term",
    [
        "s(month, bs='cc')",
        "s(month * 1.0, bs='cp')",
        "s(date.dt.month, bs='cc')",
        "s((month - 0.5) / 12, bs='cc')",
        "cc(month, df=4)",
    ],
)
def test_a_cycle_of_months_needs_its_period_whatever_their_type(table, term):
    with pytest.warns(UserWarning, match="the same point of its cycle.*(period|length)"):
        quick(table, term)


def test_a_continuous_cycle_or_a_period_brings_no_warning(table):
    terms = "s(depth, bs='cc') + s(month, period=12) + cc(temp, df=3)"
    assert quick(table, terms).converged


@pytest.mark.parametrize("common", ["s(depth)", "depth"])
def test_a_common_curve_with_a_departure_for_each_level(table, common, tmp_path):
    def fit(levels):
        rows = table.assign(gear=pd.Categorical(table.gear, levels))
        formula = f"n_gear ~ gear + {common} + s(depth, by=gear)"
        return jp.fit(formula, rows, dependence="copula", fixed={"nugget": 0.4}, replicates=20)

    first, second = fit(["net", "trap"]), fit(["trap", "net"])
    assert np.corrcoef(first.expected()["mean"], table.by_gear)[0, 1] > 0.95
    assert_allclose(first.expected()["mean"], second.expected()["mean"], rtol=0.005)
    first.save(tmp_path / "curves.fit")
    assert_allclose(jp.load(tmp_path / "curves.fit").predict(), first.predict())


def test_a_surface_still_leaves_its_line_to_the_curves_of_levels(table):
    fit = quick(table, "gear + te(depth, temp) + s(depth, by=gear)")
    assert "s(depth):gear[trap]" in state_of(fit).values


@pytest.mark.parametrize("bases", ["c('tp', 'cr')", "['cs', 'ps'], m=c(2, 2)"])
def test_a_tensor_product_may_name_a_basis_for_each_covariate(table, bases):
    found, plain = (quick(table, f"te(depth, temp{x})") for x in (f", bs={bases}", ""))
    assert found.params.equals(plain.params)
    with pytest.raises(ValueError, match="has no cycle"):
        quick(table, "te(depth, temp, bs=c('cr', 'cc'))")
