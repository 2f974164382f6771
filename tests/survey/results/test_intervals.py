"""Degrees of freedom, p-values and Wald tests."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from tests.helpers import ROOT, covariates, read

TABLE = covariates(np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    return jp.fit("count ~ a + g + b", TABLE)


def test_a_p_value_is_the_level_at_which_the_interval_reaches_zero(fit):
    assert fit.pvalues.index.tolist() == ["Intercept", "a", "g[T.q]", "g[T.r]", "b"]
    assert np.abs(fit.conf_int(1 - fit.pvalues["Intercept"]).loc["Intercept"]).min() < 1e-8
    assert f"{fit.pvalues['b']:.3f}" in str(fit.summary())


def test_a_factor_gets_one_test_under_any_coding(fit):
    tests = fit.wald_tests()
    assert tests.df.to_dict() == {"a": 1, "g": 2, "b": 1}
    assert_allclose(tests.p_value["b"], fit.pvalues["b"])
    assert_allclose(tests.p_value, stats.f.sf(tests.F, tests.df, tests.denominator_df))
    recoded = jp.fit("count ~ a + C(g, Sum) + b", TABLE).wald_tests()
    assert_allclose(recoded.F, tests.F, rtol=1e-3)


def test_a_level_with_only_zeros_is_left_out_of_its_test():
    table = TABLE.assign(count=TABLE["count"] * (TABLE.g != "r"))
    with pytest.warns(UserWarning, match="'g' has coefficients that the data do not determine"):
        assert jp.fit("count ~ g", table).wald_tests().df["g"] == 1


def test_a_term_is_tested_without_the_interactions_that_contain_it():
    fit = jp.fit("count ~ g * a + b", TABLE)

    def chi_square(*terms):
        names = [n for n in fit.params.index if re.sub(r"\[.*?\]", "", n) in terms]
        values = fit.params[names]
        return values @ np.linalg.solve(fit.cov_params().loc[names, names], values)

    tests = fit.wald_tests()
    expected = {term: chi_square(term, "g:a") - chi_square("g:a") for term in ("g", "a")}
    expected |= {term: chi_square(term) for term in ("b", "g:a")}
    assert_allclose(tests.F * tests.df, pd.Series(expected)[tests.index])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "recoded"),
    [
        ("g * a", "g * I(a + 273.15)"),
        ("g / a", "g + C(g):scale(a)"),
        ("g * a", "0 + g * I(a - 100)"),
        ("g * h * a", "g * C(h, contr.treatment('hi')) * I(1000 * a + 5)"),
    ],
)
def test_the_coding_of_another_variable_does_not_change_a_test(terms, recoded):
    first, second = (jp.fit(f"count ~ {x}", TABLE).wald_tests() for x in (terms, recoded))
    assert_allclose(second.loc["g", ["F", "df"]], first.loc["g", ["F", "df"]], rtol=1e-3)
    assert_allclose(second.p_value["g"], first.p_value["g"], atol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has coefficients that the data do not determine")
def test_it_does_not_matter_whether_a_cell_of_zeros_is_the_reference():
    table = TABLE.assign(count=TABLE["count"] * ((TABLE.g != "p") | TABLE.flag))
    first, second = (
        jp.fit("count ~ g * flag", x).wald_tests()
        for x in (table, table.replace({"g": {"p": "z"}}))
    )
    assert first.df.tolist() == second.df.tolist() == [2, 1, 1]
    assert_allclose(first.F, second.F, rtol=0.01)


@pytest.mark.slow
def test_the_degrees_of_freedom_are_satterthwaites(rng):
    """Against differences of the intercept's exact variance."""
    table = pd.DataFrame(rng.random((150, 2)), columns=["x", "y"])
    counts = jp.simulate(
        jax.random.key(3), jp.PoissonField(jp.kernels.Exponential(0.4)), 4.0, table
    )
    fit = jp.fit("n ~ 1", table.assign(n=counts), fixed={"nugget": 0})
    intercept, scale, _ = fit.params

    def log_variance(scale):
        field = jp.PoissonField(jp.kernels.Exponential(scale))
        return -np.log(np.linalg.inv(jp.covariance(field, np.exp(intercept), table)).sum())

    slope = (log_variance(1.01 * scale) - log_variance(0.99 * scale)) / (0.02 * scale)
    dof = 2 / (slope * fit.bse["scale"]) ** 2
    quantile = (fit.conf_int().upper["Intercept"] - intercept) / fit.bse["Intercept"]
    assert stats.t.ppf(0.975, 1.15 * dof) < quantile < stats.t.ppf(0.975, dof / 1.15)


@pytest.mark.slow
def test_the_summary_speaks_of_a_long_range(rng):
    table = pd.DataFrame(rng.random((150, 3)), columns=["x", "y", "u"])
    for scale, is_long in ((1.5, True), (0.04, False)):
        field = jp.PoissonField(jp.kernels.Exponential(scale))
        counts = jp.simulate(jax.random.key(3), field, 4.0, table[["x", "y"]])
        notes = " ".join(jp.fit("n ~ u", table.assign(n=counts)).summary().notes)
        assert ("method='vecchia'" in notes, "too small for its range" in notes) == (
            is_long,
            is_long,
        )


def test_format_3_still_opens():
    fit, expected = jp.load(ROOT / "tests" / "data" / "format_3.fit"), read("format_3_intervals")
    assert "some distant; weighted" in str(fit.summary())
    assert_allclose(fit.conf_int(), expected[["lower", "upper"]], rtol=1e-9)
