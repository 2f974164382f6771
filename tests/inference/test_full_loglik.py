"""The full likelihood by the particle filter, and the fit that maximises it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.inference.optimize.surface import noisy_maximum

KEY, KERNEL = jax.random.key(0), jp.kernels.Exponential(1.0)
POISSON = jp.PoissonField(KERNEL)
NEGBIN, ERLANG = jp.NegativeBinomialField(KERNEL, shape=1.5), jp.ErlangField(KERNEL, order=1.6)
FIELDS = {
    "poisson": POISSON,
    "negbin": NEGBIN,
    "erlang": ERLANG,
    "zip": jp.ZeroInflatedField(POISSON, -0.5, 0.1),
    "zinb": jp.ZeroInflatedField(jp.NegativeBinomialField(KERNEL, shape=0.5), -0.5, 0.1),
    "inflated erlang": jp.ZeroInflatedField(ERLANG, -0.5, None),
    "copula": jp.CopulaField(KERNEL, shape=2.0),
    "lognormal": jp.LogGaussianField(KERNEL, 0.1, variance=1.0),
}
POINTS = np.random.default_rng(0).random((60, 2)) * 4


@pytest.fixture(scope="module")
def counts():
    return np.asarray(jp.simulate(KEY, POISSON, 2.0, POINTS))


@pytest.mark.slow
@pytest.mark.compile_bound
@pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)
def test_two_sites_have_the_pair_formula_and_four_the_frequency_of_simulation(field):
    coords, rate = np.array([0, 0.2, 0.3, 0.7]), np.array([1.2, 1.5, 1.0, 1.3])
    options, pairs = {"particles": 20_000, "max_count": 5}, jp.find_pairs(coords[:2], 1.0)
    for two in np.array([[2, 2], [0, 3], [5, 1], [0, 0]]):
        found = jp.full_loglik(KEY, field, rate[:2], two, coords[:2], **options)
        exact = jp.pairwise_loglik(field, rate[:2], two, pairs)
        assert abs(found.loglik - exact) < 3.5 * found.std_error + 1e-3
        assert found.std_error < 0.03
    draws = np.asarray(jp.simulate(KEY, field, rate, coords, 500_000))
    for four in np.array([[1, 2, 1, 0], [0, 0, 0, 0], [2, 2, 1, 1]]):
        found, seen = (
            jp.full_loglik(KEY, field, rate, four, coords, **options),
            (draws == four).all(1),
        )
        error = np.sqrt(found.std_error**2 + 1 / seen.sum())
        assert abs(found.loglik - np.log(seen.mean())) < 3.5 * error < 0.3


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_keys_under_jit_and_vmap(counts):
    def run(key, scale, counts):
        field = jp.PoissonField(jp.kernels.Exponential(scale))
        return jp.full_loglik(key, field, 2.0, counts, POINTS, particles=512, max_count=9)

    runs = jax.jit(jax.vmap(run, (0, None, None)))
    keys = jax.random.split(KEY, 100)
    found = runs(keys, 1.0, counts)
    assert 1 / 1.5 < np.sqrt(np.mean(found.std_error**2)) / np.std(found.loglik) < 1.5
    assert np.isnan(runs(keys, 1.0, counts + 9).loglik).all()
    # Traced coordinates are conditioned on all the earlier sites, in another order.
    dense = jax.jit(lambda x: jp.full_loglik(KEY, POISSON, 2.0, counts, x, particles=30_000))(
        POINTS
    )
    mean = jax.nn.logsumexp(found.loglik) - np.log(100)
    assert abs(dense.loglik - mean) < 3 * np.hypot(dense.std_error, np.std(found.loglik) / 10)


@pytest.mark.slow
def test_it_agrees_with_the_copulas_own_simulator_and_compares_models():
    trees = jp.datasets.lansing()[:96]
    fit = jp.fit("maple ~ 1", trees, family="negbin", dependence="copula", method="ml", draws=512)
    found = fit.full_loglik()
    assert abs(found.loglik - fit.loglik) < 3 * found.std_error + 0.1
    assert_allclose(found.aic, 8 - 2 * found.loglik)
    table = jp.compare([fit], "loo", full_loglik=True)
    assert_allclose(table.iloc[0, -3:], found)
    alone = jp.fit(
        "maple ~ 1", trees, family="negbin", fixed={"nugget": 1, "scale": 1}, method="vecchia"
    )
    assert_allclose(table.iloc[1, -3:], [alone.loglik, 0, alone.aic], atol=1e-3)


@pytest.mark.slow
def test_a_collapse_is_reported_and_an_impossible_count_has_no_probability():
    smooth, coords = jp.PoissonField(jp.kernels.Matern52(1.0)), np.arange(6) / 10
    with pytest.warns(RuntimeWarning, match="the particles collapsed"):
        jp.full_loglik(KEY, smooth, 2.0, np.array([0, 7, 0, 7, 0, 7]), coords, particles=256)
    rate = np.array([2, 0, 2, 2, 2, 2.0])
    found = jp.full_loglik(KEY, smooth, rate, np.array([0, 7, 0, 1, 0, 1]), coords, particles=256)
    assert found == (-np.inf, 0)


def test_what_is_beyond_its_limits_is_refused_at_once():
    with pytest.raises(ValueError, match=r"up to 10,000 sites.* vecchia_loglik"):
        jp.full_loglik(KEY, POISSON, 2.0, np.ones(10_001), np.arange(10_001.0))
    with pytest.raises(ValueError, match="a count of 400 needs"):
        jp.full_loglik(KEY, POISSON, 2.0, np.array([1, 400]), [0.0, 1.0])
    with pytest.raises(ValueError, match="max_count="):
        jax.jit(lambda x: jp.full_loglik(KEY, POISSON, 2.0, x, [0.0, 1.0]))(jnp.ones(2))
    with pytest.raises(ValueError, match="family='poisson' or 'zip' only"):
        jp.fit("maple ~ 1", jp.datasets.lansing(), family="negbin", method="ml")
    with pytest.raises(ValueError, match="12 free parameters; got 256 and 18"):
        jp.fit("maple ~ C(x)", jp.datasets.lansing(), method="ml")


@pytest.mark.parametrize("least", [-np.inf, 0.5])
def test_a_noisy_quadratics_maximum_has_its_stated_error(least):
    covariance, found = np.array([[0.04, 0.012], [0.012, 0.01]]), []
    bounds = np.array([[-np.inf, least], [np.inf, np.inf]])
    for seed in range(12):
        rng = np.random.default_rng(seed)

        def noisy(points, rng=rng):
            z = np.linalg.solve(np.linalg.cholesky(covariance), (points - [1, 0.4]).T)
            return -(z**2).sum(axis=0) / 2 + rng.normal(0, 0.5, len(points))

        found.append(
            noisy_maximum(noisy, np.array([0.4, 0.6]), 0.1 * np.eye(2), bounds, np.ones(2), rng, 8)
        )
    errors = (np.array([x.point for x in found]) - ([1.12, 0.5] if least > 0 else [1, 0.4])) / [
        0.2,
        0.1,
    ]
    assert all(x.has_settled for x in found)
    assert (
        np.sqrt((errors**2).mean(axis=0)).max()
        < 1.5 * np.mean([x.point_error for x in found])
        < 0.3
    )
    assert_allclose(np.median([x.axes @ x.axes.T for x in found], axis=0), covariance, rtol=0.25)


def test_a_skewed_likelihood_does_not_pull_the_maximum_into_its_tail():
    def loglik(points):  # of 13 normal values, in their log variance and their mean
        log_variance, mean = points.T
        return -6.5 * (log_variance + np.exp(-log_variance) * (1 + mean**2))

    bounds, rng = np.array([[-np.inf] * 2, [np.inf] * 2]), np.random.default_rng(0)
    start = np.array([0.3, 0.2]), 0.4 * np.eye(2)
    found = [noisy_maximum(loglik, *start, bounds, np.ones(2), rng, 8).point for _ in range(20)]
    assert np.abs(np.mean(found, axis=0)).max() < 0.15 * 6.5**-0.5


@pytest.mark.slow
def test_with_no_dependence_the_exact_fit_is_the_poisson_regression(counts):
    table = pd.DataFrame(POINTS, columns=["x", "y"]).assign(count=counts)
    fit = jp.fit("count ~ 1", table, method="ml", fixed={"nugget": 1, "scale": 1})
    assert abs(fit.params["Intercept"] - np.log(counts.mean())) < 0.25 * counts.sum() ** -0.5
    assert_allclose(fit.bse["Intercept"], counts.sum() ** -0.5, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "zip"])
def test_the_exact_fit_is_at_the_top_of_its_likelihood(counts, family, tmp_path):
    table = pd.DataFrame(POINTS, columns=["x", "y"]).assign(count=counts)
    fixed = {"nugget": 0.0}
    if family == "zip":
        table["count"], fixed["zero_nugget"] = counts * (np.arange(60) % 3 > 0), 1.0
    fit = jp.fit("count ~ 1", table, family=family, method="ml", fixed=fixed)
    top = fit.full_loglik(particles=30_000)
    assert abs(fit.loglik - top.loglik) < 0.5
    for name, step in ((name, x * s) for name, x in fit.bse[fit.bse > 0].items() for s in (-1, 1)):
        moved = dict(fit.params) | {name: fit.params[name] + step}
        other = jp.fit("count ~ 1", table, family=family, fixed=moved, se=None)
        assert other.full_loglik(particles=30_000).loglik < top.loglik
    # The intercept's error rests on an estimated scale, so its interval is Student's.
    limits = fit.conf_int().loc["Intercept"]
    assert limits.upper - limits.lower > 2 * 1.97 * fit.bse["Intercept"]
    if family == "poisson":
        assert_allclose(np.log(fit.expected()[["lower", "upper"]].iloc[0]), limits, atol=0.01)
    fit.save(tmp_path / "exact.fit")
    assert "Monte Carlo error" in str(fit.summary())
    assert str(jp.load(tmp_path / "exact.fit").summary()) == str(fit.summary())
