"""No matrix product of the array layer is left to a device's default precision.

In single precision an NVIDIA card would round its arguments to TF32, which has three digits.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import jaxpoisson as jp

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
COORDS, COUNTS = 4 * RNG.random((12, 2)), RNG.poisson(2, 12)
DESIGN = RNG.normal(size=(12, 2)).astype(np.float32)
PAIRS = jp.find_pairs(COORDS, neighbors=3)
CHAIN = jp.Sites(np.arange(12), metric=jp.Graph(np.eye(12, k=1) + np.eye(12, k=-1)))


def poisson(x):
    return jp.PoissonField(jp.kernels.Exponential(x[0]), 0.1)


def with_own_product(x, shift=0.0):
    return poisson(x), jnp.exp(DESIGN @ x + shift)


def numpyro_model(shift):
    x = jnp.stack([numpyro.sample(name, dist.LogNormal()) for name in "ab"])
    rate = jnp.exp((DESIGN * x[None]).sum(axis=1) + shift)
    numpyro.sample("n", jp.numpyro.Pairwise(poisson(x), rate, PAIRS), obs=COUNTS)


def adjusted(x):
    model = jp.numpyro.adjust(numpyro_model, KEY, x[1], replicates=10)
    return log_density(model, (x[1],), {}, {"a": x[0], "b": x[1]})[0]


def log_gaussian(x):
    values = {"intercept": 0.0, "coefficients": x, "sd": x[0], "scale": x[1], "nugget": 0.1}
    options = {"counts": COUNTS, "covariates": DESIGN}
    values["white"] = jnp.full(12, x[0])
    return log_density(jp.numpyro.log_gaussian, (COORDS,), options, values)[0]


def likelihood(field_at, pairs=PAIRS):
    return jax.grad(lambda x: jp.pairwise_loglik(field_at(x), x[1], COUNTS, pairs))


def kriging(method):
    def mean(x):
        found = jp.krige(poisson(x), x[1], COUNTS, COORDS, 1.0, COORDS + 0.1, method=method)
        return found[0].sum()

    return jax.grad(mean)


def prediction(neighbors):
    def at(x):
        return jp.predictive(
            poisson(x), x[1], COUNTS, COORDS, 1.0, COORDS + 0.1, neighbors=neighbors
        )

    return lambda x: (jax.grad(lambda x: at(x).total()[1])(x), at(x).sample(KEY))


def kernel(x):
    return jp.kernels.Matern(x[0], x[1])


CALLS = {
    "Poisson pairs": jax.jacfwd(likelihood(poisson)),
    "negative binomial pairs": likelihood(
        lambda x: jp.NegativeBinomialField(kernel(x), shape=x[1])
    ),
    "copula pairs": likelihood(lambda x: jp.CopulaField(kernel(x))),
    "log-Gaussian pairs": likelihood(lambda x: jp.LogGaussianField(kernel(x), variance=x[1])),
    "excess zeros": likelihood(lambda x: jp.ZeroInflatedField(poisson(x), x[1], 0.2)),
    "areas": likelihood(lambda x: jp.PoissonField(jp.kernels.CAR(x[0])), jp.find_pairs(CHAIN, 1)),
    "covariance": jax.grad(
        lambda x: jp.covariance(poisson(x), x[1] + DESIGN[:, 0] ** 2, COORDS).sum()
    ),
    "dense kriging": kriging("dense"),
    "local kriging": kriging("local"),
    "predictive": prediction(None),
    "local predictive": prediction(4),
    "simulate": lambda x: jp.simulate(KEY, poisson(x), x[1], COORDS),
    "simulate_conditional": lambda x: jp.simulate_conditional(
        KEY, poisson(np.ones(1, np.float32)), x[1], COUNTS, COORDS, 1.0, COORDS + 0.1
    ),
    "estimate": jax.jacfwd(
        lambda s: (
            jp.estimate(lambda x: with_own_product(x, s[0]), np.ones(2, "f"), COUNTS, PAIRS).params
        )
    ),
    "sandwich": lambda x: jp.sandwich(KEY, with_own_product, x, COUNTS, PAIRS, replicates=10),
    "numpyro.adjust": adjusted,
    "numpyro.log_gaussian": jax.grad(log_gaussian),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_product_has_the_highest_precision(name):
    with jax.enable_x64(False):
        lowered = jax.jit(CALLS[name]).trace(np.array([0.5, 1.5], np.float32))
        text = lowered.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
