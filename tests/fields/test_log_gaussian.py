"""The Poisson log-Gaussian field."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpoisson as jp
from tests.helpers import unit_lansing

pytestmark = pytest.mark.compile_bound

LAPLACE = {"dependence": "lognormal", "method": "ml"}


@pytest.mark.slow
def test_gpboost_fit():
    """GPBoost 1.8.0 on the same model."""
    fit = jp.fit("blackoak ~ maple", unit_lansing(), fixed={"nugget": 0}, **LAPLACE)
    assert_allclose(fit.params, [-0.78525, -0.20852, 0.13387, 0, 0.93634], atol=2e-5)
    assert_allclose(fit.loglik, -226.51210, atol=2e-5)
    assert_allclose(fit.aic, -2 * fit.loglik + 8)


@pytest.mark.slow
def test_repeated_sites_need_no_nugget():
    table = unit_lansing()
    table.loc[1, ["x", "y", "blackoak"]] = table.x[0], table.y[0], table.blackoak[0] + 2
    assert jp.fit("blackoak ~ maple", table, fixed={"nugget": 0}, se=None, **LAPLACE).converged


@pytest.mark.slow
def test_zero_inflated_laplace_is_near_the_exact_likelihood(rng):
    table = {"x": rng.random(5), "y": rng.random(5), "count": np.array([0, 9, 4, 0, 6])}
    fixed = {"Intercept": 1.2, "zero_Intercept": -0.8, "scale": 0.5, "nugget": 0.1, "variance": 0.1}
    fit = jp.fit("count ~ 1", table, family="zip", fixed=fixed, **LAPLACE)
    distance = np.hypot(*(np.subtract.outer(table[axis], table[axis]) for axis in "xy"))
    prior = 0.1 * (0.9 * np.exp(-distance / 0.5) + 0.1 * np.eye(5))
    rates = np.exp(rng.multivariate_normal(np.full(5, 1.2), prior, 200_000))
    share = stats.norm.cdf(-0.8)
    given = (1 - share) * stats.poisson.pmf(table["count"], rates) + share * (table["count"] == 0)
    assert_allclose(fit.loglik, np.log(given.prod(axis=1).mean()), atol=0.05)


@pytest.mark.slow
def test_pair_probability_with_large_and_unlike_counts():
    counts, rate, variance, rho = np.array([5000, 3]), np.array([800.0, 40.0]), 1.5, 0.8
    normal = stats.multivariate_normal(np.log(rate), variance * np.array([[1, rho], [rho, 1]]))

    def density(f):
        return normal.logpdf(f) + stats.poisson.logpmf(counts, np.exp(f)).sum(axis=-1)

    mode = optimize.minimize(lambda f: -density(f), np.log(counts)).x
    steps = np.array([0.002, 0.04])
    grid = mode + np.mgrid[-100:101, -100:101].reshape(2, -1).T * steps
    field = jp.LogGaussianField(jp.kernels.Exponential(1.0), 1 - rho, variance=variance)
    found = jp.pairwise_loglik(field, rate, counts, jp.find_pairs([0.0, 0.0]))
    assert_allclose(found, special.logsumexp(density(grid)) + np.log(steps.prod()), rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dependence": "lognormal", "family": "negbin"}, "only the families 'poisson', 'zip'"),
        ({"method": "ml", "family": "erlang"}, "family='poisson' or 'zip' only"),
        ({"dependence": "gaussian"}, "unknown dependence 'gaussian'"),
        (LAPLACE | {"se": "subsampling"}, "needs a sum over pairs"),
    ],
)
def test_models_that_do_not_exist(options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit("blackoak ~ 1", jp.datasets.lansing(), **options)
