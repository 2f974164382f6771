"""The Erlang field. `test_fields.py` checks its parts against each other at one order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.fields.margins.erlang import Erlang
from tests.fields.test_fields import COUNTS, GRID, KERNEL, RATE, joint
from tests.helpers import assert_frequencies

pytestmark = pytest.mark.compile_bound

PAIRS = jp.find_pairs([0.0, 0.15])


def field_of(order):
    return jp.ErlangField(KERNEL, 0.03, order=order)


def constructed(rng, order, rate, correlation, size):
    """Counts from the construction itself, at sites with this Gaussian correlation matrix."""
    k = np.floor(order + rng.random((size, len(rate)))).astype(int)
    left, arrivals, root = k * rate, np.zeros_like(k), np.linalg.cholesky(correlation)
    while (left >= 0).any():
        left = left - ((rng.normal(size=(2, *k.shape)) @ root.T) ** 2).mean(axis=0)
        arrivals += left >= 0
    return (arrivals + rng.integers(k)) // k


@pytest.mark.slow
@pytest.mark.parametrize("order", [1.0, 1.3, 2.0, 4.7, 8.0])
@pytest.mark.parametrize("rate", [1e-6, 0.3, 2.0, 30.0])
def test_the_margin_is_that_of_every_kth_arrival(order, rate):
    counts, below = np.arange(120.0), 0
    for k in {int(np.floor(order)), int(np.ceil(order))}:
        phases = [stats.poisson.cdf(k * counts + k - 1 - u, k * rate) for u in range(k)]
        below += (1 - abs(k - order)) * np.mean(phases, axis=0)
    margin = Erlang.of(rate, order)
    pmf, tails = jax.jit(lambda m: (jnp.exp(m.logpmf(counts)), m.log_tails(counts)))(margin)
    assert_allclose(np.cumsum(pmf), below, atol=1e-12)
    assert_allclose(np.exp(tails[0]), below, rtol=1e-9)
    assert_allclose(np.exp(tails[1])[:60], np.cumsum(pmf[::-1])[::-1][1:61], rtol=1e-8, atol=1e-250)
    assert_allclose(
        [pmf @ counts, pmf @ (counts - rate) ** 2], [rate, margin.variance()], rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [2.0, 3.4, 8.0])
def test_pair_probabilities_are_those_of_the_construction(order, rng):
    table = np.exp(joint(field_of(order), RATE, PAIRS)[0]).reshape(len(COUNTS), -1)
    assert_allclose(table.sum(), 1, atol=1e-10)
    assert_allclose([table.sum(axis=1) @ COUNTS, table.sum(axis=0) @ COUNTS], RATE)
    rho = 0.97 * np.exp(-0.15)
    assert_frequencies(constructed(rng, order, RATE, [[1, rho], [rho, 1]], 100_000), table)


@pytest.mark.slow
def test_order_one_is_the_poisson_field():
    expected = jp.bivariate_logpmf(*GRID.T, *RATE, 0.97 * np.exp(-0.15))
    assert_allclose(joint(field_of(1.0), RATE, PAIRS)[0], expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "step"), [(1.0, 1e-7), (2.0, -1e-7), (3.0, -1e-7)])
def test_the_derivative_at_a_whole_order_is_one_sided(order, step):
    (value, (slope, _)), (moved, _) = (
        joint(field_of(x), RATE, PAIRS) for x in (order, order + step)
    )
    likely = value > -8
    assert_allclose(slope.order[likely], ((moved - value) / step)[likely], atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_conditional_draws_agree_with_rejection_sampling(rng):
    coords, rate, counts = np.array([0.0, 0.2, 0.1]), np.array([1.5, 2.5, 2.0]), np.array([3, 4])
    correlation = 0.97 * np.exp(-np.abs(coords[:, None] - coords)) + 0.03 * np.eye(3)
    draws = constructed(rng, 2.4, rate, correlation, 300_000)
    kept = draws[(draws[:, :2] == counts).all(axis=1), 2]
    found = jp.simulate_conditional(
        jax.random.key(0), field_of(2.4), rate[:2], counts, coords[:2], rate[2:], coords[2:], 4000
    )
    shares = (np.bincount(np.ravel(x), minlength=12) / x.size for x in (found, kept))
    assert kept.mean() > 2.8
    assert_allclose(*shares, atol=0.04)


def test_an_order_beyond_the_limit_is_refused():
    with pytest.raises(ValueError, match="order must be from 1 to 8"):
        jp.covariance(field_of(9.0), 1.0, [0.0, 1.0])
