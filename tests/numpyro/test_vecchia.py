"""The distribution `Vecchia`, and rates with batch axes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS

import jaxpoisson as jp

pytestmark = pytest.mark.compile_bound

KEY, POINTS = jax.random.key(0), np.random.default_rng(0).random((40, 2))
FIELD = jp.CopulaField(jp.kernels.Exponential(0.15), 0.1)
NEIGHBORS, PAIRS = jp.find_neighbors(POINTS, neighbors=4), jp.find_pairs(POINTS, neighbors=4)
RATES = np.array([[1.0], [6.0]]) * np.exp(POINTS[:, 0])
KINDS = {
    "Vecchia": (NEIGHBORS, lambda *x: jp.vecchia_loglik(FIELD, *x, NEIGHBORS, pointwise=True)),
    "Pairwise": (PAIRS, lambda *x: jp.pairwise_loglik(FIELD, *x, PAIRS)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_each_row_of_the_rates_is_a_survey(name):
    (links, loglik), weight = KINDS[name], {"weight": 1} if name == "Pairwise" else {}
    counts = getattr(jp.numpyro, name)(FIELD, RATES, links, **weight)
    draws = counts.sample(KEY, (2000,))
    assert draws.shape == (2000, *counts.shape()) == (2000, 2, 40)
    assert_allclose([counts.mean, counts.variance], [RATES] * 2)
    assert_allclose(draws.mean(axis=0), RATES, rtol=0.1)
    assert abs(np.corrcoef(draws.sum(axis=2).T)[0, 1]) < 0.08
    expected = [[loglik(*x) for x in zip(RATES, row, strict=True)] for row in draws[:3]]
    assert_allclose(jax.jit(lambda d: d.log_prob(draws[:3]))(counts), expected)


@pytest.mark.parametrize("name", KINDS)
def test_shapes_that_do_not_fit_the_sites_are_refused(name):
    with pytest.raises(ValueError, match=r"along its last axis; got shape \(40, 2\)"):
        getattr(jp.numpyro, name)(FIELD, RATES.T, KINDS[name][0])
    with pytest.raises(ValueError, match="each of the 40 sites along their last axis"):
        jp.numpyro.Vecchia(FIELD, 1.0, NEIGHBORS).log_prob(np.ones((2, 1)))


@pytest.fixture(scope="module")
def species():
    return jp.numpyro.Vecchia(FIELD, RATES, NEIGHBORS).sample(KEY)


@pytest.fixture(scope="module")
def posterior(species):
    """The mean and sd of each species' log rate, by quadrature, under a N(0, 2²) prior."""
    grid = np.linspace(-2, 4, 300)
    counts = jp.numpyro.Vecchia(FIELD, np.exp(grid[:, None, None] + POINTS[:, 0]), NEIGHBORS)
    weights = np.array(jax.nn.softmax(counts.log_prob(species).sum(axis=2).T - grid[None] ** 2 / 8))
    return weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)


def rates():
    log_rate = numpyro.sample("log_rate", dist.Normal(0, 2).expand([2]).to_event(1))
    return jnp.exp(log_rate[:, None] + POINTS[None, :, 0])


@pytest.mark.slow
def test_nuts_finds_the_posterior_and_arviz_the_pointwise_terms(species, posterior):
    import arviz

    def model(counts):
        rate = rates()
        with numpyro.plate("species", 2, dim=-2), numpyro.plate("sites", 40, dim=-1):
            numpyro.sample("counts", jp.numpyro.Vecchia(FIELD, rate, NEIGHBORS), obs=counts)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=600, progress_bar=False)
    mcmc.run(KEY, species)
    draws = mcmc.get_samples()["log_rate"]
    assert_allclose([draws.mean(axis=0), draws.std(axis=0)], posterior, atol=0.03)
    with jax.numpy_rank_promotion("allow"):
        terms = arviz.from_numpyro(mcmc, log_likelihood=True).log_likelihood["counts"]
    assert terms.shape == (1, 600, 2, 40)
    rate = np.exp(np.array(draws[0, 1]) + POINTS[:, 0])
    assert_allclose(terms[0, 0, 1], KINDS["Vecchia"][1](rate, species[1]))


@pytest.mark.slow
def test_adjust_takes_a_rate_for_each_species(species, posterior):
    def model(counts):
        numpyro.sample("counts", jp.numpyro.Pairwise(FIELD, rates(), PAIRS), obs=counts)

    adjusted = jp.numpyro.adjust(model, KEY, species)

    def energy(x):
        return numpyro.infer.util.potential_energy(adjusted, (species,), {}, {"log_rate": x})

    sd = np.sqrt(np.linalg.inv(jax.jit(jax.hessian(energy))(adjusted.mode["log_rate"])).diagonal())
    assert (np.abs(adjusted.mode["log_rate"] - posterior[0]) < 2 * posterior[1]).all()
    assert_allclose(sd, posterior[1], rtol=0.4)
