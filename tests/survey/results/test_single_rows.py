"""What one row does to a fit: its own prediction when left out, and its influence."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from tests.helpers import copula_counts

pytestmark = pytest.mark.slow


@pytest.fixture
def table(rng):
    table = pd.DataFrame(rng.uniform(0, 1000, (200, 2)), columns=["x", "y"], index=range(500, 700))
    return table.assign(a=rng.normal(size=200), b=rng.normal(size=200))


def refitted(fit, formula, table, rows):
    """Each of those rows' prediction from a real fit to all the others, at the same parameters."""
    others = (jp.fit(formula, table.drop(row), fixed=fit.params, se=None) for row in rows)
    return pd.concat(x.predict(table.loc[[row]]) for x, row in zip(others, rows, strict=True))


@pytest.mark.parametrize("design", ["tows", "stations"])
def test_a_row_that_is_left_out_leaves_its_group(design, table, rng):
    table["g"] = np.r_[np.arange(120), np.arange(80)] if design == "tows" else np.arange(200) % 50
    if design == "stations":
        table[["x", "y"]] = table.groupby("g")[["x", "y"]].transform("first")
    rate = np.exp(2 + rng.normal(0, 0.7, 120)[table.g])
    table["n"] = copula_counts(rng, table, rate, 0.6, 60)
    fit = jp.fit("n ~ (1 | g)", table, se=None)
    rows = table.index[77:83]  # of which half are alone in their tow
    found = jp.cross_validate(fit, "loo").predictions.loc[rows]
    exact = refitted(fit, "n ~ (1 | g)", table, rows)
    assert_allclose(found["mean"], exact["mean"], rtol=0.12)
    assert_allclose(found["mse"], exact["mse"], rtol=0.2)
    assert np.log(found["mean"] / exact["mean"]).abs().mean() < 0.04
    if design == "tows":  # the regression must leave the row out too
        loo, folds = (jp.compare([fit], x, progress=False).log_score for x in ("loo", "kfold"))
        assert_allclose(loo, folds, atol=0.1)
        assert 0.9 < fit.residuals("left_out").std() < 1.5


def test_a_row_that_is_left_out_leaves_the_smooth(table, rng):
    table["n"] = rng.poisson(np.exp(1 + np.sin(table.a)))
    rows = table.a.sort_values().index[[0, 1, -2, -1]]
    table.loc[rows[-1], "n"] = 300
    fit = jp.fit("n ~ s(a)", table, fixed={"nugget": 1, "scale": 1}, se=None)
    found = jp.cross_validate(fit, "loo").predictions["mean"][rows]
    assert found[rows[-1]] < 30 < fit.predict()["mean"][rows[-1]] / 3
    assert_allclose(found, refitted(fit, "n ~ s(a)", table, rows)["mean"], rtol=0.25)


@pytest.mark.filterwarnings("ignore:the fit did not converge")
@pytest.mark.parametrize(
    "options", [{}, {"family": "negbin"}, {"family": "negbin", "method": "gee"}]
)
def test_the_summary_names_a_row_that_moves_a_coefficient(options, table, rng):
    table["n"] = rng.poisson(np.exp(1 + 0.3 * table.a - 0.3 * table.b))
    assert not [x for x in jp.fit("n ~ a + b", table).summary().notes if x.startswith("Row")]
    table.loc[507, ["a", "b", "n"]] = -1.5, 1.5, 25_000
    notes = jp.fit("n ~ a + b", table, se="subsampling", **options).summary().notes
    (note,) = (x for x in notes if x.startswith("Row"))
    assert note.startswith("Row 507, with the count 25,000, moves")
    without = jp.fit("n ~ a + b", table.drop(507), se=None, **options).params
    name, value = re.search(r"Without that row, (\w+) is (\S+)", note).groups()
    assert_allclose(float(value), without[name], rtol=0.01)


def test_an_ordinary_count_at_a_far_covariate_is_named_too(table, rng):
    table["n"] = rng.poisson(np.exp(1 + 0.3 * table.a))
    table.loc[507, ["a", "n"]] = 9.0, 2
    (note,) = (x for x in jp.fit("n ~ a", table).summary().notes if x.startswith("Row"))
    assert note.startswith("Row 507, with the count 2, moves a by")
