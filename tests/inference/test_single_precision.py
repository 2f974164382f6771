"""The array layer's fit in JAX's default precision, with double precision as the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import jaxpoisson as jp

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
COORDS, UNIT = RNG.uniform(0, 30, (900, 2)), RNG.uniform(-1, 1, (900, 2))
PAIRS = jp.find_pairs(COORDS, neighbors=8)
TRUTH = np.array([1, 0.3, -0.2, 1, -1.4])
RAW = {
    "year and elevation": UNIT * [6, 400] + [2015, 1500],
    "northing and a tiny unit": UNIT * [2000, 1e-4] + [5e6, 0],
}


def model(p, x):
    field = jp.PoissonField(jp.kernels.Exponential(jnp.exp(p[3])), jax.nn.sigmoid(p[4]))
    return field, jnp.exp(p[0] + x @ p[1:3])


@pytest.fixture(scope="module")
def surveys():
    return np.array(jp.simulate(jax.random.key(0), *model(TRUTH, UNIT), COORDS, 100))


def estimate(counts, x=UNIT, start=(0, 0, 0, 0, 0), double=False):
    with jax.enable_x64(double):
        return jax.device_get(jp.estimate(model, jnp.array(start, float), counts, PAIRS, x))


def errors(params, counts, x, double=False):
    with jax.enable_x64(double):
        key, params = jax.random.key(0), jnp.array(params, float)
        return np.array(jp.sandwich(key, model, params, counts, PAIRS, x, replicates=400)[0])


def test_a_hundred_surveys_agree_within_a_tenth_of_a_standard_error(surveys):
    single, double = ([estimate(n, double=x) for n in surveys] for x in (False, True))
    converged = np.array([[x.converged for x in fits] for fits in (single, double)])
    assert converged.sum(axis=1).min() >= 95
    single, double = (np.array([x.params for x in fits]) for fits in (single, double))
    for params in single, double:  # a nugget of 0 has no logit
        params[:, 4] = jax.nn.sigmoid(params[:, 4])
    gaps = abs(single - double)[converged.all(axis=0)] / double.std(axis=0)
    assert gaps.max() < 0.1


@pytest.mark.parametrize("start", [(0, 0, 0, -4, 0), (0, 0, 0, 0, -14), (1, 0, 0, 4, 0)])
def test_a_start_on_a_plateau_is_not_taken_for_the_maximum(start, surveys):
    found, best = estimate(surveys[0], start=start), estimate(surveys[0], double=True)
    assert found.converged == np.allclose(found.params, best.params, atol=0.02)


@pytest.mark.parametrize("name", RAW)
def test_raw_covariates_give_the_slopes_and_errors_of_standardised_ones(name, surveys):
    x, counts = RAW[name], surveys[0]
    units = np.r_[np.ptp(x, axis=0) / np.ptp(UNIT, axis=0), 1, 1]
    best, found = estimate(counts, double=True), estimate(counts, x)
    expected = errors(best.params, counts, UNIT)[1:]
    assert found.converged
    assert (abs(found.params[1:] * units - best.params[1:]) < 0.1 * expected).all()
    assert_allclose(errors(found.params, counts, x)[1:] * units, expected, rtol=0.05)


def test_a_covariate_that_repeats_another_has_no_error(surveys):
    x = UNIT[:, [0, 0]] * [1, 3]
    found = estimate(surveys[0], x)
    assert found.converged
    assert np.isinf(errors(found.params, surveys[0], x)).tolist() == [0, 1, 1, 0, 0]


def test_the_adjusted_posterior_does_not_depend_on_the_origin_of_a_year(surveys):
    def bayesian(year):
        a, b = numpyro.sample("a", dist.Normal(0, 1e3)), numpyro.sample("b", dist.Normal(0, 1))
        field = jp.PoissonField(jp.kernels.Exponential(3.0), 0.2)
        counts = jp.numpyro.Pairwise(field, jnp.exp(a + b * year), PAIRS)
        numpyro.sample("counts", counts, obs=surveys[0])

    def slope_and_falls(origin):
        year = (6 * UNIT[:, 0] + origin).astype(np.float32)
        adjusted = jp.numpyro.adjust(bayesian, jax.random.key(0), year, replicates=100)
        a, b = adjusted.mode["a"], adjusted.mode["b"]
        points = [{"a": a + da - origin * db, "b": b + db} for da, db in moves]
        heights = np.array([log_density(adjusted, (year,), {}, x)[0] for x in points])
        return b, heights[0] - heights[1:]

    moves = (0, 0), (0.2, 0), (0, 0.02)
    with jax.enable_x64(False):
        centred, raw = slope_and_falls(0), slope_and_falls(2015)
    assert_allclose(raw[0], centred[0], atol=2e-4)
    assert_allclose(raw[1], centred[1], rtol=0.05)
