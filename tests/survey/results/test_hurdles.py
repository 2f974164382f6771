"""Hurdles and truncated counts: zeros that the formula misses, and estimates at a limit."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from tests.helpers import KNOWN, positive_counts, ranked_sites, without_search

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]

HURDLE = {"family": "hurdle_poisson", "fixed": KNOWN}


@pytest.fixture(scope="module")
def table():
    """The positive counts always have the rate 4, and each column has its own cause of zeros."""
    rng = np.random.default_rng(0)
    table, ranks = ranked_sites(rng)
    table = table.assign(
        year=np.tile([2018, 2019, 2020, 2021], 60),
        depth=rng.uniform(-1, 1, 240),
        area=np.exp(rng.uniform(-1, 1, 240)),
        vessel=rng.integers(0, 10, 240),
    )
    presence = {
        "declining": np.array([0.8, 0.6, 0.4, 0.2])[table.year - 2018],
        "deep": stats.norm.cdf(1.5 * table.depth),
        "middling": stats.norm.cdf(1 - 3 * table.depth**2),
        "by_area": stats.norm.cdf(1.5 * np.log(table.area)),
        "by_vessel": np.linspace(0.1, 0.9, 10)[table.vessel],
        "steady": 0.5,
    }
    positive = positive_counts(ranks(), 4.0)
    return table.assign(**{name: (ranks() < p) * positive for name, p in presence.items()})


@pytest.mark.parametrize(
    ("formula", "options", "term"),
    [
        ("declining ~ C(year) + depth", {}, "C(year)"),
        ("declining ~ C(year)", {"time": "year", "fixed": None}, "C(year)"),
        ("deep ~ depth", {"method": "gee"}, "depth"),
        ("middling ~ s(depth, k=5)", {"zero_formula": "~ depth"}, "s(depth)"),
        ("by_area ~ 1", {"exposure": "area"}, "log(area)"),
        ("by_vessel ~ (1 | vessel)", {}, "(1 | vessel)"),
    ],
)
def test_zeros_that_depend_on_a_term_which_they_lack_bring_a_warning(table, formula, options, term):
    with pytest.warns(UserWarning, match="which zero_formula lacks") as caught:
        fit = jp.fit(formula, table, se=None, **HURDLE | options)
    assert f"depend on {term!r}, which" in str(caught[0].message)
    assert str(caught[0].message) in fit.summary().notes


def test_each_of_many_fits_is_checked(table):
    with pytest.warns(UserWarning, match="The zeros of declining") as caught:
        jp.fit_many("~ C(year)", table, ["steady", "declining"], se=None, **HURDLE)
    assert len(caught) == 1


def test_with_the_term_in_zero_formula_the_index_and_the_slope_are_right(table):
    fit = jp.fit("declining ~ C(year)", table, zero_formula="~ C(year)", **HURDLE)
    cells = table[["x", "y"]][:15].merge(table[["year"]][:4], how="cross").assign(plots=100)
    index = fit.predict_total(cells, 0.95, by="year", units="plots", relative_to=2018).loc[2021]
    assert index["lower"] < 0.25 < index["upper"] < 0.7
    fit = jp.fit("deep ~ depth", table, zero_formula="~ depth", method="gee", **HURDLE)
    assert abs(fit.params["depth"]) < 2 * fit.bse["depth"] < 0.4
    assert "zero_formula" not in str(fit.summary())


def test_the_estimating_equation_says_what_it_assumes_of_the_zeros(table):
    fit = jp.fit("steady ~ depth", table, method="gee", se=None, **HURDLE)
    assert "only if the zeros do not depend on 'depth'" in " ".join(fit.summary().notes)


def test_patches_of_zeros_are_seldom_taken_for_the_effect_of_a_smooth_covariate(rng):
    table, ranks = ranked_sites(rng)
    counts = np.array([(ranks() < 0.5) * 3 for _ in range(200)])
    with without_search(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jp.fit_many("~ x", table, counts, se=None, **HURDLE)
    as_independent = [stats.pearsonr(table.x, row).pvalue < 1e-3 for row in counts]
    assert len(caught) <= 5 < sum(as_independent)


@pytest.mark.parametrize(
    ("scarce", "zero_formula"), [(0, "~ C(year)"), (1, "~ C(year)"), (1, "~ 1")]
)
@pytest.mark.filterwarnings("ignore:the survey counted only zeros", "ignore:The zeros of")
def test_a_year_of_only_zeros_or_ones_has_a_small_and_coherent_error(table, scarce, zero_formula):
    is_scarce = table.year == 2020
    counts = np.where(is_scarce, scarce * (table.index % 28 == 2), table.steady)
    fit = jp.fit("n ~ C(year)", table.assign(n=counts), zero_formula=zero_formula, **HURDLE)
    new = {"x": [50.0], "y": [50.0], "year": [2020]}
    plain, wider = (
        fit.predict(new, exceed=range(200), parameter_error=x).iloc[0] for x in (False, True)
    )
    assert wider["mean"] == plain["mean"]
    assert_allclose(wider.filter(like="exceed").sum(), wider["mean"], rtol=0.01)
    assert wider["exceed_0"] <= wider["mean"] * (1 + 1e-8)
    assert 0.99 * plain["mse"] <= wider["mse"] < 1


@pytest.mark.filterwarnings("ignore:the fit did not converge")
def test_a_shape_that_runs_to_zero_is_named_and_its_remedy_gives_the_ratio(rng):
    table, ranks = ranked_sites(rng)
    table["year"] = np.tile([2020, 2021], 120)
    power = np.where(table.year == 2020, 1.1, 1.6)
    table["n"] = np.minimum((1 - ranks()) ** (-1 / power), 80).astype(int)
    options = {"family": "truncated_negbin", "replicates": 50, "neighbors": 4}
    with pytest.warns(UserWarning, match="The shape is at zero.*'shape': 0.001"):
        jp.fit("n ~ C(year)", table, fixed=KNOWN, **options)
    held, limit = (
        jp.fit("n ~ C(year)", table, fixed=KNOWN | {"shape": x}, **options) for x in (1e-3, 1e-4)
    )
    assert 0.05 < held.bse.iloc[1] < 1
    assert abs(held.params.iloc[1] - limit.params.iloc[1]) < 0.1 * held.bse.iloc[1]
