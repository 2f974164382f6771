"""The maps from Gaussian fields to counts, which simulation and prediction share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.fields.margins import Poisson
from jaxpoisson.fields.margins.normal_scores import count_at
from tests.fields.test_fields import FIELDS, KERNEL, RATE

pytestmark = pytest.mark.compile_bound


@pytest.mark.slow
def test_poisson_quantiles_match_scipy(rng):
    rate = np.r_[10 ** rng.uniform(-8, 6, 20_000), rng.integers(1, 30, 2000)]
    z = np.r_[rng.normal(0, 4, 21_000), np.zeros(1000)]
    count = np.asarray(jax.jit(count_at)(Poisson(rate), z))
    # Each side is compared in its own tail, where the probabilities keep their digits.
    law, tail = stats.poisson(rate), stats.norm.sf(np.abs(z))
    assert np.where(z < 0, law.cdf(count) >= tail, law.sf(count) <= tail).all()
    assert np.where(z < 0, law.cdf(count - 1) < tail, law.sf(count - 1) > tail).all()


def test_poisson_quantiles_at_the_limits():
    rate = np.array([0, 0, 0, 3, 3, 3, -1, np.nan, np.inf, 3e9])
    z = np.array([-9, 0, 9, -np.inf, np.inf, np.nan, 0, 0, 0, 0])
    assert_array_equal(jax.jit(count_at)(Poisson(rate), z), [0] * 4 + [-1] * 6)


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)
def test_a_count_map_has_the_margin_and_the_latent_representation_of_its_field(field):
    count_map = field.count_map(jnp.asarray(RATE))
    assert_allclose(count_map.marginal().variance(), field.margin(RATE).variance())
    latent = field.latent_representation(jnp.asarray(RATE))
    jax.tree.map(assert_array_equal, count_map.for_prediction(), latent)


def test_excess_zeros_over_a_field_with_its_own_draw():
    class Sevens(jp.PoissonField):
        def draw(self, key, rate, samplers, size):
            return jnp.full((size, samplers[0].n_sites), 7)

    field, key = jp.ZeroInflatedField(Sevens(KERNEL)), jax.random.key(0)
    assert set(np.unique(jp.simulate(key, field, 1.0, [0.0, 1.0], 20))) == {0, 7}
    with pytest.raises(ValueError, match="has no exact sampler"):
        jp.simulate_conditional(key, field, 1.0, np.array([7]), [0.0], 1.0, [1.0])
