"""What must hold for every count field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.arrays import take
from jaxpoisson.geometry.sites import Lag
from tests.helpers import assert_frequencies, differences

KERNEL = jp.kernels.Exponential(1.0)
FIELDS = {
    "poisson": jp.PoissonField(KERNEL, 0.05),
    "zip": jp.ZeroInflatedField(jp.PoissonField(KERNEL, 0.05), np.array([-0.3, 0.2]), 0.1),
}
RATE, COUNTS = np.array([2.0, 3.5]), np.arange(32)
each_field = pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)


@jax.jit
def joint(field, pairs):
    """The table of pair probabilities, the margins and the covariance."""
    grid = jnp.stack(jnp.meshgrid(COUNTS, COUNTS, indexing="ij"), axis=-1).reshape(-1, 2)
    table = jax.vmap(lambda counts: jp.pairwise_loglik(field, RATE, counts, pairs))(grid)
    margin = field._margin(jnp.asarray(RATE))
    a, b = take(margin, np.s_[:1]), take(margin, np.s_[1:])
    covariance = field._covariance(a, b, Lag(pairs.sites.select(0), pairs.sites.select(1)))[0]
    return jnp.exp(table).reshape(32, 32), [jnp.exp(m.logpmf(COUNTS)) for m in (a, b)], covariance


@each_field
@pytest.mark.parametrize("distance", [0.0, 0.15, 1.0])
def test_probabilities_moments_and_simulation_agree(field, distance):
    coords = np.array([0.0, distance])
    table, margins, covariance = jax.tree.map(np.asarray, joint(field, jp.find_pairs(coords)))
    assert_allclose(table.sum(), 1, atol=1e-12)
    assert_allclose([table.sum(axis=1), table.sum(axis=0)], margins, atol=1e-12)
    margin = field._margin(jnp.asarray(RATE))
    mean = np.array(margins) @ COUNTS
    assert_allclose(margin.mean(), mean)
    assert_allclose(margin.variance(), np.array(margins) @ COUNTS**2 - mean**2)
    assert_allclose(covariance, (COUNTS - mean[0]) @ table @ (COUNTS - mean[1]), atol=1e-11)
    draws = jp.simulate(jax.random.key(1), field, RATE, coords, (100_000,))
    assert_frequencies(np.asarray(draws), table)


def test_zero_inflated_margin():
    margins = joint(FIELDS["zip"], jp.find_pairs([0.0, 1.0]))[1]
    share = stats.norm.cdf(-0.3)
    assert_allclose(margins[0], (1 - share) * stats.poisson.pmf(COUNTS, 2) + share * (COUNTS == 0))


@pytest.mark.parametrize("inflated", [False, True])
def test_gradient_of_the_objective(inflated, rng):
    coords, covariate, counts = rng.random((300, 2)), rng.normal(size=300), rng.poisson(1.5, 300)
    coords[1] = coords[0]
    pairs = jp.find_pairs(coords, neighbors=8)

    def loglik(x):
        field = jp.PoissonField(jp.kernels.Matern32(x[0]), x[1])
        if inflated:
            field = jp.ZeroInflatedField(field, x[4] * covariate, x[5])
        return jp.pairwise_loglik(field, jnp.exp(x[2] + x[3] * covariate), counts, pairs)

    both, x = jax.jit(jax.value_and_grad(loglik)), np.array([0.05, 0.01, 0.4, 0.2, 0.3, 0.2])
    value, gradient = both(x)
    assert_allclose(gradient, differences(lambda x: both(x)[0], x, 1e-6), rtol=1e-6)
    if not inflated:
        rate = np.exp(0.4 + 0.2 * covariate)
        rho = 0.99 * jp.kernels.Matern32(0.05)(pairs.distance)
        i, j = pairs.i, pairs.j
        assert_allclose(
            value, jp.bivariate_logpmf(counts[i], counts[j], rate[i], rate[j], rho).sum()
        )


def test_hessian_of_the_objective_in_both_modes(rng):
    coords, counts = rng.random((300, 2)), rng.poisson(1.5, 300)
    pairs = jp.find_pairs(coords, neighbors=8)

    def gradient(x):
        def loglik(x):
            field = jp.PoissonField(jp.kernels.Exponential(x[0]), 0.1)
            return jp.pairwise_loglik(field, x[1], counts, pairs)

        return (jax.grad(loglik)(x),) * 2

    x = np.array([0.05, 1.4])
    for mode in (jax.jacfwd, jax.jacrev):
        both = jax.jit(mode(gradient, has_aux=True))
        assert_allclose(both(x)[0], differences(lambda x, f=both: f(x)[1], x, 1e-6), rtol=1e-6)


@pytest.mark.parametrize(
    ("field", "rate", "counts", "message"),
    [
        (FIELDS["poisson"], [1.0, 2, 3], [1, 2], "one value for each of the 2 sites"),
        (FIELDS["poisson"], -1.0, [1, 2], "rate must be finite and at least 0"),
        (FIELDS["poisson"], 1.0, [1, 2.5], "whole numbers from 0 up; element 1 is 2.5"),
        (FIELDS["poisson"], 1.0, [1], "counts must hold one value"),
        (jp.PoissonField(KERNEL, 1.5), 1.0, [1, 2], "nugget must be from 0 to 1"),
        (jp.PoissonField("exponential"), 1.0, [1, 2], "kernel must be one of"),
        (jp.RenewalField(KERNEL), 1.0, [1, 2], "known pair probabilities"),
        (jp.ZeroInflatedField(FIELDS["poisson"], np.zeros(3)), 1.0, [1, 2], "zero_probit"),
    ],
)
def test_bad_input(field, rate, counts, message):
    with pytest.raises(ValueError, match=message):
        jp.pairwise_loglik(field, np.array(rate), np.array(counts), jp.find_pairs([0.0, 1.0]))
