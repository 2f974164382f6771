"""Coefficients from the estimating equation."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.survey.fitting.gee import decorrelation
from tests.helpers import covariates

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]

TABLE = covariates(np.random.default_rng(0), 90)
RING = jp.Graph({k: [(k + 1) % 90, (k - 1) % 90] for k in range(90)})


def equation(fit, table, sites):
    """A step of Fisher's scoring in standard errors, and those, from the public covariance."""
    design = np.column_stack([np.ones(len(table)), table.b])
    rate = table.a.to_numpy() * np.exp(design @ fit.params[:2])
    mean = table["count"] - fit.residuals("response")
    slopes = design * mean.to_numpy()[:, None]
    weights = np.linalg.solve(jp.covariance(fit.field, rate, sites), slopes)
    inverse = np.linalg.inv(slopes.T @ weights)
    errors = np.sqrt(inverse.diagonal())
    return inverse @ (weights.T @ (table["count"] - mean)) / errors, errors


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "zip", "zero_formula": "~ b"},
        {"family": "negbin", "fixed": {"shape": 4}},
        {"dependence": "copula"},
        {"dependence": "lognormal"},
        {"time": "year"},
        {"coords": "area", "metric": RING},
    ],
    ids=lambda options: "-".join(map(str, options.values()))[:16],
)
def test_the_coefficients_solve_the_equation(options):
    table = TABLE.assign(area=np.argsort(np.argsort(TABLE.x)))
    fit = jp.fit("count ~ b", table, exposure="a", method="gee", se=None, **options)
    sites = jp.Sites(table[["x", "y"]], table.year if "time" in options else None)
    sites = jp.Sites(table.area, metric=RING) if "metric" in options else sites
    assert np.abs(equation(fit, table, sites)[0]).max() < 0.01


def test_the_other_parameters_are_the_pairwise_ones_and_the_errors_the_equations():
    options = {"exposure": "a", "neighbors": 8}
    fit, pairwise = (jp.fit("count ~ b", TABLE, method=m, **options) for m in ("gee", "pairwise"))
    assert_allclose(fit.params[2:], pairwise.params[2:])
    assert_allclose([fit.loglik, fit.aic], [pairwise.loglik, pairwise.aic])
    assert fit.params["b"] != pairwise.params["b"]
    least = equation(fit, TABLE, TABLE[["x", "y"]])[1]
    assert (fit.bse[:2] / least).between(1, 1.6).all()
    for se in ("subsampling", "bootstrap"):
        other = jp.fit(
            "count ~ b", TABLE, method="gee", se=se, replicates=30, progress=False, **options
        )
        assert_allclose(other.bse["b"], fit.bse["b"], rtol=0.5)


def test_the_sparse_equation_is_close_to_the_dense_one(monkeypatch, rng):
    table, options = covariates(rng, 700), {"method": "gee", "replicates": 200}
    dense = jp.fit("count ~ a + x", table, **options)
    monkeypatch.setattr("jaxpoisson.dense_limits.ESTIMATING_EQUATION", 100)
    sparse = jp.fit("count ~ a + x", table, **options)
    gaps = ((sparse.params - dense.params) / dense.bse)[:3].abs()
    assert gaps.between(1e-4, 0.3).all()
    assert_allclose(sparse.bse[:3], dense.bse[:3], rtol=0.2)


def test_it_is_saved_and_cross_validated(tmp_path):
    fit = jp.fit("count ~ a", TABLE, method="gee", tolerance=1e-10)
    assert "and some distant" in str(fit.summary())
    fit.save(tmp_path / "a.fit")
    again = jp.load(tmp_path / "a.fit")
    assert str(again.summary()) == str(fit.summary())
    rows, reloaded = (jp.cross_validate(f, folds=2).predictions for f in (fit, again))
    pd.testing.assert_frame_equal(rows, reloaded)
    expected = jp.fit("count ~ a", TABLE[rows.fold == 0], method="gee", tolerance=1e-10).predict(
        TABLE[rows.fold == 1]
    )
    assert_allclose(rows["mean"][rows.fold == 1], expected["mean"], rtol=1e-6)


@pytest.mark.parametrize("most_dense", [3000, 0])
def test_rows_entered_twice_count_once(monkeypatch, most_dense):
    monkeypatch.setattr("jaxpoisson.dense_limits.ESTIMATING_EQUATION", most_dense)
    table = covariates(np.random.default_rng(1), 300)
    twice = jp.fit("count ~ b", pd.concat([table, table[:150]]), method="gee", se=None)
    assert twice.params["nugget"] < 1e-9
    copies = np.flatnonzero(table["count"][:150] > 0)
    named = f"rows {', '.join(map(str, copies[:10]))} and {len(copies) - 10} more, which pulls"
    assert named in " ".join(str(twice.summary()).split())
    fixed = {"scale": twice.params["scale"], "nugget": 0}
    once = jp.fit("count ~ b", table, method="gee", fixed=fixed)
    assert_allclose(twice.params[:2], once.params[:2], atol=0.1 * once.bse[:2].min())


def test_failures_are_loud(monkeypatch):
    twins = pd.concat([TABLE, TABLE.assign(x=TABLE.x + 1e-12)])
    with pytest.raises(ValueError, match="covariance of the counts is singular"):
        jp.fit(
            "count ~ 1", twins, method="gee", kernel="matern32", fixed={"nugget": 0, "scale": 50}
        )
    with pytest.warns(RuntimeWarning, match="did not converge"):
        stopped = jp.fit("count ~ a", TABLE, method="gee", max_steps=1)
    assert "equation was not solved" in " ".join(stopped.summary().notes)
    monkeypatch.setattr("jaxpoisson.survey.fitting.gee.equation._MOST_STEPS", 1)
    with pytest.raises(ValueError, match="not solved in 1 steps"):
        jp.fit("count ~ a", TABLE, method="gee")


@pytest.mark.parametrize(("n", "width"), [(40, 3), (300, 20), (300, 60)])
def test_the_products_match_the_public_covariance(n, width, rng, monkeypatch):
    monkeypatch.setattr("jaxpoisson.fields.correlation_table.TOLERANCE", 0)  # for exact entries
    coords, rate, x = rng.uniform(0, 9, (n, 2)), rng.uniform(1, 4, n), rng.normal(size=(n, width))
    field = jp.PoissonField(jp.kernels.Exponential(1.0), 0.1)
    inverse = np.linalg.inv(
        np.asarray(jp.covariance(field, rate, coords)) / np.outer(rate, rate) ** 0.5
    )
    with jax.transfer_guard("disallow"):
        root = decorrelation.decorrelation(field, rate, jp.Sites(coords))
        assert_allclose(root.solve(x), inverse @ x, atol=1e-9)
        assert_allclose(root.cross_products(x), x.T @ inverse @ x, atol=1e-8)
        assert_allclose(root.whiten(x).T @ root.whiten(x), x.T @ inverse @ x, atol=1e-8)
        assert_allclose(root.precisions(), inverse.diagonal())


def test_two_patches_are_exact(monkeypatch, rng):
    sites, rate, x = jp.Sites(rng.random((50, 2))), rng.uniform(1, 4, 50), rng.normal(size=(50, 2))
    field = jp.PoissonField(jp.kernels.Exponential(1.0), 0.1)
    dense = decorrelation.decorrelation(field, rate, sites)
    monkeypatch.setattr("jaxpoisson.dense_limits.ESTIMATING_EQUATION", 0)
    sparse = decorrelation.decorrelation(field, rate, sites)
    assert_allclose(sparse.solve(x), dense.solve(x))
    assert_allclose(sparse.cross_products(x), dense.cross_products(x))
    assert_allclose(sparse.precisions(), dense.precisions())


def test_another_survey_and_formula_compile_only_cheap_programs(rng, compilations):
    jp.fit("count ~ b", TABLE, method="gee")
    compilations.clear()
    table = covariates(rng, 600).assign(site=np.arange(600) % 60)
    jp.fit("count ~ a + (1 | site)", table, method="gee", se=None)
    dense = {"jit(_joined)", "jit(_factorise)", "jit(_solve)"}  # of another class of sizes
    assert set(compilations) <= dense | {"jit(block_inputs)", "jit(sum_scores)"}
