"""The counts' correlations as the estimating equation gets them, and sums over counts."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.fields.correlation_blocks import correlation_blocks
from jaxpoisson.fields.correlation_table import CorrelationTable
from jaxpoisson.fields.margins import NegativeBinomial
from jaxpoisson.fields.margins.ranked import Ranked
from jaxpoisson.fields.margins.sums import sum_over_counts
from jaxpoisson.gaussian.matrices.blocks import lower_triangle

pytestmark = pytest.mark.compile_bound

KERNEL, N = jp.kernels.Exponential(0.6), 70
PROBITS = np.linspace(-1, 1, N)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "rates", "reach"),
    [
        (jp.NegativeBinomialField(KERNEL, 0.1, shape=0.25), (1e-4, 300), "some"),
        (jp.NegativeBinomialField(KERNEL, 0.4, shape=20.0), (0.5, 10), "all"),
        (jp.PoissonField(KERNEL, 0.0), (0.1, 30), "some"),
        (jp.PoissonField(KERNEL, 0.0), (100, 20_000), "none"),
        (jp.PoissonField(KERNEL, 1.0), (1, 1), "all"),
        (jp.ZeroInflatedField(jp.PoissonField(KERNEL, 0.5), 0.3, 0.1), (0.5, 5), "some"),
        (jp.ZeroInflatedField(jp.PoissonField(KERNEL, 0.5), PROBITS, 0.1), (0.5, 5), "none"),
        (jp.CopulaField(KERNEL, 0.15, shape=1.5), (0.2, 15), "all"),
    ],
)
def test_the_blocks_are_the_exact_correlations(field, rates, reach, rng):
    sites, rate = jp.Sites(rng.random((N, 2))), np.geomspace(*rates, N)
    covariance = np.asarray(jp.covariance(field, rate, sites))
    sd = np.sqrt(covariance.diagonal())
    found = lower_triangle(correlation_blocks(field, rate, sites), N)[:N, :N]
    tolerance = 1e-12 if reach == "none" else 6e-4
    assert_allclose(np.tril(found), np.tril(covariance / np.outer(sd, sd), -1), atol=tolerance)
    largest = CorrelationTable.of(field, rate).largest
    assert {"none": largest == 0, "some": largest >= 0.7, "all": largest == 1}[reach]


@pytest.mark.slow
def test_a_count_that_cannot_vary_is_uncorrelated(rng):
    sites, rate = jp.Sites(rng.random((N, 2))), np.arange(N) / 10
    found = lower_triangle(correlation_blocks(jp.PoissonField(KERNEL, 0.3), rate, sites), N)[:N, :N]
    assert (found[:, 0] == 0).all()
    assert (found[2:, 1] > 0).all()


def test_a_sum_over_counts_is_exact_for_cubics():
    low, high = jnp.array([0.0, 3, 0, 500, 7]), jnp.array([0.0, 60, 100_000, 4321, 8])
    found = sum_over_counts(lambda k: (k - 40) ** 3, low, high)
    expected = [np.sum((np.arange(a, b) - 40) ** 3) for a, b in zip(low, high, strict=True)]
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
def test_the_predictive_moments_of_wide_distributions():
    rate, shape = np.array([20, 3000, 300, 5.0]), np.array([0.1, 6, 1, 0.03])
    centre, sd = np.array([1, -1, 0.5, 2]), np.array([0.8, 0.3, 0.1, 0.5])
    found = Ranked.of(NegativeBinomial(jnp.array(rate), jnp.array(shape)), centre, jnp.array(sd))
    counts = np.arange(30_000)[:, None]
    score = stats.norm.isf(stats.nbinom.sf(counts, shape, shape / (shape + rate)))
    above = stats.norm.sf(score, centre, sd)
    mean = above.sum(axis=0)
    assert_allclose(found.mean(), mean, rtol=1e-4)
    assert_allclose(found.variance(), ((2 * counts + 1) * above).sum(axis=0) - mean**2, rtol=2e-3)
