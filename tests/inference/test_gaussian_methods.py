import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from jaxpoisson.inference.likelihoods.multinormal import conditional_logpdfs, normal_logpdf
from tests.helpers import GRID_OPTIONS, differences, read

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]


@pytest.mark.parametrize("method", ["gaussian_pairwise", "gaussian_ml"])
def test_objective_optimum_and_errors(method):
    table = read("grid_rate5")
    coords, counts = table[["x", "y"]].to_numpy(), table["count"].to_numpy()
    distance = cdist(coords, coords)
    i, j = np.nonzero(np.triu(distance <= 0.1, 1))

    def loglik(x):
        rate, rho = np.exp(x[0]), np.maximum(1 - distance / x[1], 0) ** 4
        c = np.asarray(jp.count_correlation(rho, rate))
        if method == "gaussian_ml":
            return stats.multivariate_normal.logpdf(counts - rate, cov=rate * c)
        given = stats.norm(rate + c[i, j] * (counts[i] - rate), np.sqrt(rate * (1 - c[i, j] ** 2)))
        return (stats.norm.logpdf(counts[i], rate, np.sqrt(rate)) + given.logpdf(counts[j])).sum()

    fit = jp.fit("count ~ 1", table, method=method, replicates=200, **GRID_OPTIONS)
    x = fit.params[["Intercept", "scale"]].to_numpy()
    assert_allclose(fit.loglik, loglik(x), rtol=1e-12)
    assert np.abs(differences(loglik, x) * fit.bse[:2]).max() < 1e-3
    # The root of the MSE in the paper's Table 1.
    assert_allclose(fit.bse[:2], np.sqrt([0.00068, 0.00147]), rtol=0.3)


def test_the_normal_gradient_equals_plain_autodiff(rng):
    n = 330
    residual, present, distance = (
        rng.normal(size=n),
        np.ones(n, bool),
        cdist(*[rng.random((n, 2))] * 2),
    )

    def gradient(logpdf):
        def function(x):
            return logpdf(residual - x[0], jax.numpy.exp(-distance / x[1]), present).sum()

        return jax.jit(jax.grad(function))(np.array([0.3, 0.1]))

    assert_allclose(gradient(normal_logpdf), gradient(conditional_logpdfs), rtol=1e-9)
