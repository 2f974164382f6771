"""The fields inside NumPyro."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.util import log_density
from scipy import stats

import jaxpoisson as jp
import jaxpoisson.numpyro as jpn
from jaxpoisson.fields.families import FAMILIES
from tests.helpers import GRID_OPTIONS, read

GRID = read("grid_rate2")
COUNTS, PAIRS = GRID["count"].to_numpy(), jp.find_pairs(GRID[["x", "y"]], 0.1)
KEY = jax.random.key(0)


def model(counts=None):
    intercept = numpyro.sample("Intercept", dist.Normal(0, 10))
    centre = numpyro.sample("centre", dist.Normal(-2, 1))  # the likelihood does not see this one
    field = jp.PoissonField(jp.kernels.Askey(numpyro.sample("scale", dist.LogNormal(centre, 1))))
    numpyro.sample("counts", jpn.Pairwise(field, jnp.exp(intercept), PAIRS), obs=counts)


@pytest.fixture(scope="module")
def adjusted():
    return jpn.adjust(model, KEY, COUNTS)


@pytest.fixture(scope="module")
def fit():
    return jp.fit("count ~ 1", GRID, **GRID_OPTIONS)


def test_nuts_has_the_spread_of_the_sandwich_and_opens_in_arviz(adjusted, fit):
    sampler = NUTS(adjusted, init_strategy=init_to_value(values=adjusted.mode))
    mcmc = MCMC(sampler, num_warmup=150, num_samples=400, progress_bar=False)
    mcmc.run(KEY, COUNTS)
    samples = mcmc.get_samples()
    assert not mcmc.get_extra_fields()["diverging"].any()
    assert abs(samples["Intercept"].mean() - fit.params["Intercept"]) < fit.bse["Intercept"] / 2
    lower, upper = np.quantile(samples["scale"], [0.1, 0.95])  # skewed, as the data are weak
    assert lower < fit.params["scale"] < upper < fit.conf_int().upper["scale"]
    assert_allclose(samples["Intercept"].std(), fit.bse["Intercept"], rtol=0.2)

    predicted = Predictive(adjusted, jax.tree.map(lambda x: x[:20], samples))(KEY)["counts"]
    assert predicted.shape == (20, len(COUNTS))
    assert_allclose(predicted.mean(), COUNTS.mean(), rtol=0.05)
    with warnings.catch_warnings(action="ignore"):  # ArviZ announces its own plans
        import arviz

        posterior = arviz.from_numpyro(mcmc, log_likelihood=False).posterior
    assert_allclose(posterior["scale"].mean(), samples["scale"].mean())


def test_svi_has_it_too(adjusted, fit):
    guide = autoguide.AutoNormal(adjusted, init_loc_fn=init_to_value(values=adjusted.mode))
    svi = SVI(adjusted, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    params = svi.run(KEY, 600, COUNTS, progress_bar=False).params
    assert_allclose(params["Intercept_auto_scale"], fit.bse["Intercept"], rtol=0.3)


def test_the_magnitude_adjustment_is_one_weight(fit):
    values = {"Intercept": 0.5, "centre": 0.0, "scale": 0.1}
    weighted = jpn.adjust(model, KEY, COUNTS, adjustment="magnitude")
    factor = log_density(weighted, (COUNTS,), {}, values)[1]["adjusted_pairwise_likelihood"]
    loglik = jp.pairwise_loglik(jp.PoissonField(jp.kernels.Askey(0.1)), np.exp(0.5), COUNTS, PAIRS)
    assert_allclose(factor["fn"].log_factor / loglik, 2 / (fit.aic / 2 + fit.loglik), rtol=0.2)


@pytest.mark.parametrize("family", FAMILIES["renewal"])
def test_the_distribution_is_the_simulator_and_the_objective(family):
    field, coords = FAMILIES["renewal"][family](jp.kernels.Exponential(1.0)), np.arange(3.0)
    pairs = jp.find_pairs(coords)
    counts = jpn.Pairwise(field, 2.0, pairs, weight=0.5)
    draws = counts.sample(KEY, (4000,))
    assert_array_equal(draws, jp.simulate(KEY, field, 2.0, coords, 4000))
    assert_allclose([draws.mean(0), draws.var(0)], [counts.mean, counts.variance], rtol=0.15)
    assert_allclose(counts.log_prob(draws[0]), jp.pairwise_loglik(field, 2.0, draws[0], pairs) / 2)


def test_an_unadjusted_model_is_warned_about():
    with pytest.warns(UserWarning, match="too narrow"):
        log_density(model, (COUNTS,), {}, {"Intercept": 0.5, "centre": 0.0, "scale": 0.1})
    with pytest.raises(ValueError, match="observes no Pairwise site"):
        jpn.adjust(model, KEY)


def test_the_log_gaussian_model(rng):
    coords, x, white = rng.random((6, 2)), rng.normal(size=(6, 1)), rng.normal(size=6)
    counts = np.array([0, 3, 1, 0, 7, 2])
    values = {"intercept": 0.3, "coefficients": np.array([0.5]), "sd": 0.8, "scale": 0.4}
    values |= {"nugget": 0.2, "white": white, "zero_probit": -0.6}
    options = {"covariates": x, "exposure": 2.0, "zero_inflated": True}

    @jax.jit
    def logpmf(values):
        site = log_density(jpn.log_gaussian, (coords, counts), options, values)[1]["counts"]
        return site["fn"].log_prob(counts)

    correlation = 0.8 * np.exp(
        -np.linalg.norm(coords[:, None] - coords, axis=2) / 0.4
    ) + 0.2 * np.eye(6)
    rate = 2 * np.exp(0.3 + 0.5 * x[:, 0] + 0.8 * np.linalg.cholesky(correlation) @ white)
    share = stats.norm.cdf(-0.6)
    expected = (1 - share) * stats.poisson.pmf(counts, rate) + share * (counts == 0)
    assert_allclose(np.exp(logpmf(values)), expected)
