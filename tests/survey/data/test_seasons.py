"""Times that are seasons, such as 2003-04."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from tests.helpers import ROOT, covariates, read, unfitted

pytestmark = pytest.mark.slow

TABLE = covariates(np.random.default_rng(0)).assign(year=1997 + np.arange(200) % 8)


def fitted(times):
    return unfitted(TABLE.assign(when=times), "count ~ a", time="when")


@pytest.mark.parametrize(
    ("spelling", "dtype"),
    [("{}-{:02}", "str"), ("{}/{:02}", "category"), (" {} – {:02}", object), ("{0}-{2}", "string")],
)
def test_seasons_are_a_year_apart(spelling, dtype):
    seasons = [spelling.format(year, (year + 1) % 100, year + 1) for year in TABLE.year]
    fit, years = fitted(pd.Series(seasons, dtype=dtype)), fitted(TABLE.year)
    assert fit.params.equals(years.params)
    assert "time in seasons" in str(fit.summary())
    for when in ("2003-04", 2003):
        new = TABLE[:3].assign(x=5.0, when=when)
        assert_allclose(fit.predict(new), years.predict(new.assign(when=2003)))


def test_months_stay_months_and_a_slip_among_seasons_is_named():
    months = fitted([f"2003-{1 + k % 12:02}" for k in range(200)])
    assert "time in days" in str(months.summary())
    assert np.isfinite(months.predict(TABLE[:1].assign(when="2003-04"))).all(axis=None)
    with pytest.raises(ValueError, match=r"'when' must hold seasons .* row 3 has '2006-08'"):
        fitted(["2003-04", "2004-05", "2005-06", "2006-08"] * 50)


@pytest.mark.parametrize(("name", "unit"), [("format_4_seasons", "days"), ("format_5", "seasons")])
def test_a_saved_fit_keeps_its_reading_and_its_estimates(name, unit, tmp_path):
    fit, expected = jp.load(ROOT / "tests" / "data" / f"{name}.fit"), read(f"{name}_results")
    fit.save(tmp_path / "again.fit")
    for found in (fit, jp.load(tmp_path / "again.fit")):
        assert f"time in {unit}" in str(found.summary())
        assert_allclose(found.predict()["mean"][:7], expected.predicted, rtol=1e-4)
        assert_allclose(
            [found.params, found.bse], [expected.estimate, expected.std_error], rtol=1e-9
        )
