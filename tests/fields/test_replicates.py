"""Surveys that are simulated from a fit, in arrays of a few shapes."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from jaxpoisson.arrays import on_cpu
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.renewal.arrivals import gamma_fields
from jaxpoisson.gaussian.samplers.dense import DenseSampler
from jaxpoisson.inference.uncertainty.replicates import simulated_counts

pytestmark = pytest.mark.compile_bound

KERNEL, KEY = jp.kernels.Exponential(1.0), jax.random.key(0)
POISSON = jp.PoissonField(KERNEL)
draw = jax.jit(DenseSampler.draw, static_argnums=2)


def simulate(field, rate, coords, replicates, factors=None):
    return simulated_counts(0, FieldAtSites(field, rate, jp.Sites(coords)), replicates, factors)


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 1400])
def test_a_quick_sampler_has_the_correlation_and_independent_padding(n, rng):
    coords = rng.uniform(0, 4, (n, 2))
    sampler = DenseSampler(KERNEL, 0.2, jp.Sites(coords).padded(n + 50), quick=True)
    white = np.array(draw(sampler, KEY, 500))
    root = np.linalg.cholesky(0.8 * np.exp(-cdist(coords, coords)) + 0.2 * np.eye(n))
    white[:, :n] = white[:, :n] @ np.linalg.inv(root).T
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    products = np.corrcoef(white.T)[np.triu_indices(n + 50, 1)] * 500**0.5
    assert np.abs(products).max() < 6
    assert abs(products.std() - 1) < 0.01


@pytest.mark.slow
def test_sites_that_finish_early_leave_the_others_their_dependence():
    coords, rate = np.arange(600) / 8, np.full(600, 0.2)
    rate[[0, 7, 8]] = 12, 10, 8
    some = np.r_[:9, 254:260, 597:600]
    draws = simulate(POISSON, rate, coords, 4000)[:, some]
    exact = np.asarray(jp.covariance(POISSON, rate[some], coords[some]))
    assert (np.abs(draws.mean(axis=0) - rate[some]) < 4 * np.sqrt(rate[some] / 4000)).all()
    assert_allclose(
        np.corrcoef(draws.T), exact / np.sqrt(np.outer(rate, rate))[some][:, some], atol=0.06
    )


def test_a_site_that_is_wanted_has_the_same_draws(rng):
    sampler = DenseSampler(KERNEL, 0.0, jp.Sites(rng.random(768)), quick=True)
    wanted = np.isin(np.arange(768), [3, 300])
    whole, part = (np.asarray(draw(s, KEY, 2)) for s in (sampler, sampler.only_at(wanted)))
    assert_array_equal(part[:, wanted], whole[:, wanted])
    assert part[:, 512:].any() != on_cpu()  # only a CPU gains by skipping the others


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.2, 1.3, 400.0])
def test_gamma_fields_have_any_shape(shape):
    sampler = DenseSampler(KERNEL, 0.0, jp.Sites([0.0]), quick=True)
    draws = np.asarray(jax.jit(gamma_fields, static_argnums=3)(shape, KEY, sampler, 20_000))
    assert stats.kstest(draws.ravel(), stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_singular_and_invalid_correlations():
    counts = simulate(POISSON, 4.0, [0.0, 0.5, 0.0], 2000)
    assert_array_equal(counts[:, 0], counts[:, 2])
    smooth = jp.PoissonField(jp.kernels.PoweredExponential(1.0, 2.0))
    counts = simulate(smooth, 4.0, np.linspace(0, 1, 600), 2000)
    assert abs(counts.mean() - 4) < 0.15
    assert abs(np.corrcoef(counts.T)[0, -1] - jp.count_correlation(np.exp(-1), 4.0)) < 0.08
    with pytest.raises(ValueError, match="not positive definite"):
        simulate(jp.PoissonField(jp.kernels.PoweredExponential(1.0, 3.0)), 4.0, np.arange(9) / 9, 1)


def test_factors_scale_each_survey():
    factors = np.outer(np.arange(150) % 2, np.ones(50)) * 20
    counts = simulate(POISSON, 1.0, 10.0 * np.arange(50), 150, factors)
    assert not counts[::2].any()
    assert abs(counts[1::2].mean() - 20) < 0.3


def test_more_replicates_extend_fewer():
    few, many = (simulate(POISSON, 2.0, np.arange(200.0), n) for n in (7, 200))
    assert_array_equal(few, many[:7])
    assert len(np.unique(many, axis=0)) == 200


def test_another_survey_of_one_size_class_compiles_nothing(rng, compilations):
    simulate(POISSON, 2.0, rng.random((30, 2)), 3)
    compilations.clear()
    with jax.transfer_guard("disallow"):
        simulate(POISSON, rng.uniform(1, 3, 120), rng.uniform(0, 30, (120, 2)), 20)
    assert not compilations


def test_a_class_may_still_define_a_draw_on_the_host():
    class Own(jp.PoissonField):
        def draw_on_host(self, draws, rate):
            raise AssertionError

    assert_array_equal(*(simulate(f, 2.0, [0.0, 1.0], 9) for f in (Own(KERNEL), POISSON)))


@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_devices():
    job = """
import jax, numpy as np, jaxpoisson as jp
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.inference.uncertainty.replicates import simulated_counts
jax.config.update("jax_num_cpu_devices", 2)
model = FieldAtSites(jp.PoissonField(jp.kernels.Exponential(1.0)), 1.0, jp.Sites(np.arange(300.0)))
one, two = (simulated_counts(0, model, 100, None, d) for d in ((), tuple(jax.devices())))
assert one.shape == (100, 300) and (one == two).all()
"""
    subprocess.run([sys.executable, "-c", job], check=True)
