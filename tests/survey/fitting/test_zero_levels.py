"""Factor levels whose counts are all zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from tests.helpers import ROOT, covariates, unfitted

TABLE = covariates(np.random.default_rng(0)).assign(count=lambda t: t["count"] * (t.year != 2019))
GRID = covariates(np.random.default_rng(1), 400).assign(x=lambda t: t.x + 2000)
EMPTY = (TABLE.year == 2019).sum()
CODINGS = [
    "C(year) + a",
    "0 + C(year) + a",
    "C(year, Sum) + center(a)",
    "I(year == 2019) + I(year == 2021) + a",
]


@pytest.fixture(scope="module")
def fits():
    return [jp.fit(f"count ~ {terms}", TABLE) for terms in CODINGS]


@pytest.mark.slow
def test_the_summary_names_the_level(fits):
    for fit, name in zip(fits, ["year) = 2019"] * 2 + ["Sum) = 2019", "2019) = 1"], strict=True):
        assert f"{name}'. The coefficients that involve it" in " ".join(fit.summary().notes)
        assert np.isfinite(fit.bse.iloc[3])


@pytest.mark.slow
def test_other_levels_keep_their_errors(fits):
    grid = GRID.assign(year=2020)
    without = jp.fit("count ~ C(year) + a", TABLE[TABLE.year != 2019]).predict_total(grid)
    totals = [fit.predict_total(grid) for fit in fits]
    assert_allclose([total["mse"] for total in totals], totals[0]["mse"], rtol=0.01)
    assert_allclose(totals[0]["mse"], without["mse"], rtol=0.25)
    assert totals[0]["mse"] > 3 * totals[0]["mean"]


@pytest.mark.slow
def test_absence_is_not_certain(fits):
    """After no events in n samples, a rate has the gamma distribution of shape 1/2 and rate n."""
    grid = GRID.assign(year=2019)
    exact = stats.nbinom(0.5, EMPTY / (EMPTY + len(grid)))
    with pytest.warns(UserWarning, match="only zeros at .*, where 400 of these rows lie"):
        totals = np.array([fit.predict_total(grid) for fit in fits])
    assert_allclose(totals[:, :2], totals[[0] * 4, :2], rtol=0.01)
    assert np.ptp(totals[:, 3]) <= 1  # it is rounded up
    assert_allclose(totals[0], [*exact.stats(), 0, exact.ppf(0.95)], rtol=0.15)
    with pytest.warns(UserWarning, match="only zeros"):
        chance = fits[0].predict(grid, exceed=0)["exceed_0"]
    assert_allclose(chance.mean(), 0.5 / EMPTY, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("C(year)*b", {}),
        ("C(year)", {"exposure": "a"}),
        ("C(year)", {"family": "zip", "zero_formula": "~ C(year)"}),
        ("1", {"family": "zip", "zero_formula": "~ C(year)"}),
    ],
)
def test_the_level_gets_about_half_a_count(terms, options):
    fit = unfitted(TABLE, f"count ~ {terms}", fixed={"scale": 1}, **options)
    with pytest.warns(UserWarning, match="only zeros"):
        found = fit.predict(TABLE[TABLE.year == 2019].assign(x=lambda t: t.x + 2000), exceed=0)
    assert 0.3 < found["exceed_0"].sum() < 0.51


def test_cells_are_named_unless_their_level_is():
    table = TABLE.assign(count=TABLE["count"] * ((TABLE.year != 2021) | (TABLE.g != "q")))
    notes = unfitted(table, "count ~ C(year)*g").summary().notes[0]
    assert "at 'C(year) = 2019', 'C(year) = 2021, g = q'. The" in notes
    assert "at 'C(year) = 2019'. The" in unfitted(table, "count ~ C(year) + g").summary().notes[0]


@pytest.mark.slow
def test_totals_survive_saving(fits, tmp_path):
    grid, expected = GRID.assign(year=2020), fits[0].predict_total(GRID.assign(year=2020))
    fits[0].save(tmp_path / "a.fit")
    assert_allclose(jp.load(tmp_path / "a.fit").predict_total(grid), expected, rtol=1e-9)
    old = jp.load(ROOT / "tests" / "data" / "format_1_zero_level.fit")
    assert_allclose(old.predict_total(grid)[:2], expected[:2], rtol=0.15)
