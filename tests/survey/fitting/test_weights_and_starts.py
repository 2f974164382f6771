"""The weights of pairs, and the search from other starts."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.arrays import double_precision
from jaxpoisson.inference.objective import maximum
from jaxpoisson.inference.pairs import ordering
from jaxpoisson.survey.fitting.refits import refit
from jaxpoisson.survey.interface.fitted_model import state_of
from tests.helpers import covariates, unfitted

TABLE = covariates(np.random.default_rng(0))
TREES = jp.datasets.lansing()


@pytest.mark.slow
def test_the_objective_is_the_weighted_sum(rng):
    pairs, counts = jp.find_pairs(TABLE[["x", "y"]]), TABLE["count"].to_numpy()
    field = jp.PoissonField(jp.kernels.Exponential(90.0))
    weights = rng.random(len(pairs)) * (pairs.distance > 30)
    terms = jp.bivariate_logpmf(
        counts[pairs.i], counts[pairs.j], 3.0, 3.0, field.kernel(pairs.distance)
    )
    both = jax.value_and_grad(lambda w: jp.pairwise_loglik(field, 3.0, counts, pairs.weighted(w)))
    value, slopes = jax.jit(both)(weights)
    assert_allclose(value, weights @ terms)
    assert_allclose(slopes, terms)


@pytest.mark.slow
@pytest.mark.parametrize("se", ["sandwich", "subsampling"])
@pytest.mark.parametrize(
    "table", [TABLE, TREES.assign(count=TREES.blackoak)], ids=["plain", "merged"]
)
def test_weights_of_zero_are_a_cutoff_and_a_common_factor_changes_nothing(table, se):
    options = {"se": se, "replicates": 50, "fixed": {"nugget": 0.1}}
    cut = jp.fit("count ~ 1", table, max_distance=100, **options)
    fit = jp.fit(
        "count ~ 1",
        table,
        max_distance=130,
        pair_weights=lambda p: 0.3 * (p.distance <= 100),
        **options,
    )
    assert_allclose(fit.params, cut.params, rtol=1e-5)
    assert_allclose(fit.loglik, 0.3 * cut.loglik)
    assert_allclose(fit.bse, cut.bse, rtol=0.03 if se == "sandwich" else 0.3)


def test_weights_follow_the_tables_rows_and_are_kept(tmp_path):
    trusted = (TABLE.b > -0.5).to_numpy()
    options = {"max_distance": 120, "se": None}
    fit = jp.fit("count ~ a", TABLE, pair_weights=lambda p: trusted[p.i] & trusted[p.j], **options)
    assert_allclose(fit.params, jp.fit("count ~ a", TABLE[trusted], **options).params, rtol=1e-4)
    fit.save(tmp_path / "a.fit")
    for again in (jp.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(fit))):
        assert "weighted" in str(again.summary())
        with pytest.raises(ValueError, match="pair_weights= function was not kept"):
            jp.cross_validate(again)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pair_weights": np.ones(3)}, "takes a function"),
        ({"pair_weights": lambda p: [1]}, "one number for each"),
        ({"pair_weights": lambda p: -p.distance}, "at least 0"),
        ({"pair_weights": lambda p: 0 * p.distance}, "nothing to fit"),
        ({"pair_weights": lambda p: p.distance, "method": "gaussian_ml"}, "has no pairs"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit("count ~ 1", TABLE, **options)


@pytest.mark.slow
def test_a_revisited_station_does_not_take_over(tmp_path, rng):
    visits = pd.concat([TABLE, TABLE.iloc[[0] * 100].assign(count=rng.poisson(9, 100))])
    fit, plain = (jp.fit("count ~ 1", table, se=None) for table in (visits, TABLE))
    explicit = jp.fit("count ~ 1", visits, neighbors=16, se=None)
    assert abs(fit.params["Intercept"] - plain.params["Intercept"]) < 0.06
    assert explicit.params["Intercept"] - plain.params["Intercept"] > 0.4
    for saved in (fit, explicit):
        saved.save(tmp_path / "a.fit")
        assert ("weighted" in str(jp.load(tmp_path / "a.fit").summary())) == (saved is fit)


def test_stations_visited_alike_keep_equal_weights(rng):
    visits = pd.concat([TABLE[:60]] * 5).assign(count=lambda t: rng.poisson(t["count"]))
    default, explicit = (jp.fit("count ~ 1", visits, se=None, neighbors=k) for k in (None, 16))
    assert default.loglik == explicit.loglik


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [{"Intercept": -30}, {"scale": 1e-3}, {"scale": 1e9}, {"nugget": 1}]
)
@pytest.mark.parametrize("is_large", [False, True])
def test_a_start_on_a_plateau_still_ends_at_the_maximum(start, is_large, monkeypatch):
    if is_large:  # the starts are then compared on a sample of the pairs
        monkeypatch.setattr("jaxpoisson.inference.objective.maximum._MOST_PAIRS", 600)
        monkeypatch.setattr("jaxpoisson.inference.objective.maximum._SAMPLED_PAIRS", 600)
    fit, default = (jp.fit("count ~ a", TABLE, se=None, start=s) for s in (start, None))
    assert fit.converged
    assert_allclose(fit.loglik, default.loglik, rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.accuracy
def test_zero_inflated_fits_end_at_the_maximum(rng):
    points = np.mgrid[:21, :21].reshape(2, -1).T * 0.05 + rng.uniform(-0.015, 0.015, (441, 2))
    field = jp.ZeroInflatedField(jp.PoissonField(jp.kernels.Askey(0.2)), -0.25, None)
    table, counts = (
        dict(zip("xy", points.T, strict=True)),
        jp.simulate(jax.random.key(0), field, 4.0, points, 12),
    )
    options = {"family": "zip", "kernel": "askey", "max_distance": 0.1, "se": None}
    held = {"nugget": 0, "scale": 0.2, "zero_nugget": 1}
    free, at_truth = (
        jp.fit_many("~ 1", table, counts, fixed=f, **options) for f in ({"nugget": 0}, held)
    )
    assert all(a.loglik > b.loglik - 0.01 for a, b in zip(free, at_truth, strict=True))


@pytest.mark.slow
def test_a_scale_that_runs_away_is_no_convergence(tmp_path):
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.uniform(0, 1000, (240, 2)), columns=["x", "y"])
    table["depth"] = (table.x - 500) / 300 + 0.5 * rng.normal(size=240)
    table["n"] = rng.poisson(np.exp(1 + 0.3 * table.depth - (table.x - 500) / 250))
    with pytest.warns(RuntimeWarning, match="the scale ran far beyond the survey's extent"):
        fit = jp.fit("n ~ depth", table)
    fit.save(tmp_path / "a.fit")
    for found in (fit, jp.load(tmp_path / "a.fit")):
        assert not found.converged
        assert found.bse["depth"] > 0
    assert jp.fit("n ~ depth", table, method="gee", se=None).converged
    assert jp.fit("n ~ depth", table, fixed={"scale": 1e9}, se=None).converged
    # With next to no dependence, the scale has no bearing on anything.
    assert jp.fit(
        "n ~ depth", table, fixed={"nugget": 0.9}, start={"scale": 1e9}, se=None
    ).converged


def test_a_regressor_of_ones_own_starts_at_its_default(rng):
    class Gappy(jp.ZeroInflatedField):
        start_values = jp.extend.CountField.start_values

    def build(kernel):
        return Gappy(jp.PoissonField(kernel, 0.2), -1.0, None)

    table = pd.DataFrame(rng.uniform(0, 1000, (240, 2)), columns=["x", "y"])
    table["n"] = rng.poisson(5, 240) * (rng.random(240) > 0.3)
    start = unfitted(table, "n ~ 1", family=build, zero_formula="~ x").params
    assert_allclose(start[["zero_Intercept", "zero_x"]], [-1, 0], atol=1e-9)


@pytest.mark.slow
def test_a_refit_reaches_the_estimates_of_a_fresh_fit(effort_table):
    """It does so also from a plateau, where the whole survey's shape ran off to infinity."""
    table = effort_table.assign(n=effort_table.n * np.append(np.arange(60) % 3, [1] * 190))
    options = {"family": "negbin", "exposure": "area", "se": None}
    whole, fresh = jp.fit("n ~ u", table, **options), jp.fit("n ~ u", table[:100], **options)
    assert fresh.params["shape"] < 50
    for changes in ({}, {"shape": 1e12}):
        state = replace(state_of(whole), values=whole.params.to_dict() | changes)
        with double_precision():
            found = refit(state, np.arange(100))
        assert_allclose(list(found.values.values()), fresh.params, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_merged_pairs_and_a_pilot_search_keep_the_maximum(rng, monkeypatch):
    week, district = np.indices((48, 30)).reshape(2, -1)
    points, size = rng.random((30, 2)), rng.uniform(0.5, 2, 30)
    sites = jp.Sites(points[district], time=week)
    table = {"x": points[district, 0], "y": points[district, 1], "t": week, "size": size[district]}
    table["season"] = np.sin(2 * np.pi * week / 6)
    kernel = jp.kernels.Separable(jp.kernels.Exponential(0.4), jp.kernels.Exponential(3.0))
    rate = 0.4 * table["size"] * np.exp(table["season"])
    table["n"] = np.asarray(
        jp.simulate(jax.random.key(0), jp.PoissonField(kernel, 0.1), rate, sites)
    )

    def fitted():
        return jp.fit("n ~ season", table, time="t", exposure="size", se=None)

    monkeypatch.setattr(maximum, "_SAMPLED_PAIRS", 500)
    quick = fitted()
    monkeypatch.setattr(maximum, "_SAMPLED_PAIRS", 10**6)
    monkeypatch.setattr(ordering, "_LEAST_COPIES", np.inf)
    plain = fitted()
    assert [state_of(x).setup.ordering.merges for x in (quick, plain)] == [True, False]
    assert_allclose(quick.loglik, plain.loglik, rtol=1e-9)
    assert_allclose(quick.params, plain.params, rtol=1e-3, atol=1e-4)
