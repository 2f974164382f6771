"""The fields inside NumPyro."""

import warnings
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.util import log_density
from scipy import stats

import jaxpoisson as jp
import jaxpoisson.numpyro as jpn
from jaxpoisson.fields.families import FAMILIES
from jaxpoisson.numpyro.surveys import Surveys, observed
from tests.helpers import GRID_OPTIONS, read

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]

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
    sampler = NUTS(
        adjusted, init_strategy=init_to_value(values=adjusted.mode), target_accept_prob=0.9
    )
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


LINE = jp.find_pairs(np.arange(40.0), 3.5)
FIELD = jp.PoissonField(jp.kernels.Exponential(3.0))
KEPT, SCALES = np.array([True, False, True]), np.array([0.5, 1.0, 3.0])


def pairwise(log_rate, **options):
    return jpn.Pairwise(FIELD, jnp.exp(log_rate), LINE, **options)


def repeated(counts, scale=1.0, mask=True, subsample=None, weight=None):
    # Masked, the prior is flat and leaves the likelihood alone in the log-density.
    log_rate = numpyro.sample("log_rate", dist.Normal(1, 0.1).mask(False))
    with numpyro.plate("survey", 3, subsample), handlers.scale(scale=scale):
        rows = numpyro.subsample(counts, event_dim=1)
        with handlers.mask(mask=mask):
            numpyro.sample("counts", pairwise(log_rate, weight=weight), obs=rows)


@pytest.fixture(scope="module")
def rows():
    return np.asarray(pairwise(1.0).sample(KEY, (3,)))


@pytest.fixture(scope="module")
def plated(rows):
    return jpn.adjust(repeated, KEY, rows)


@jax.jit
def raw_shape(log_rate, counts):
    """The slope and the curvature of each survey's pairwise log-likelihood."""
    slope = jax.grad(lambda x, row: jp.pairwise_loglik(FIELD, jnp.exp(x), row, LINE))
    return jax.vmap(jax.value_and_grad(slope), (None, 0))(log_rate, counts)


def expected_shape(rows, weights):
    """The peak, and H² / J there, of independent surveys that each count `weights` times."""
    peak = 1.0
    for _ in range(6):
        slope, curvature = (weights @ x for x in raw_shape(peak, rows))
        peak = float(peak - slope / curvature)
    draws = pairwise(peak).sample(jax.random.key(1), (500, 3))
    variance = np.var([raw_shape(peak, three)[0] for three in np.asarray(draws)])
    return peak, curvature**2 / (weights.sum() * variance)


def loglik(model, log_rate, *args, **kwargs):
    return log_density(model, args, kwargs, {"log_rate": log_rate})[0]


def assert_shape(model, peak, information, *args, **kwargs):
    step = 0.01
    low, middle, high = (loglik(model, peak + x, *args, **kwargs) for x in (-step, 0, step))
    slope, curvature = (high - low) / (2 * step), (2 * middle - low - high) / step**2
    assert_allclose(curvature, information, rtol=0.2)
    assert abs(slope / curvature) < 0.15 * information**-0.5


def test_surveys_in_a_plate_have_their_godambe_information(plated, rows):
    assert_shape(plated, *expected_shape(rows, np.ones(3)), rows)
    assert Predictive(plated, {"log_rate": jnp.ones(2)})(KEY, rows)["counts"].shape == (2, 3, 40)


@pytest.mark.parametrize("adjustment", ["curvature", "magnitude"])
def test_a_mask_drops_a_survey_and_a_scale_repeats_it(adjustment, rows):
    counts = np.where(KEPT[:, None], rows, np.resize([np.nan, -1, 1e12], 40))
    options = {"scale": SCALES, "mask": KEPT, "weight": 0.01}
    adjusted = jpn.adjust(repeated, KEY, counts, adjustment=adjustment, **options)
    peak, information = expected_shape(rows, SCALES * KEPT)
    assert_shape(adjusted, peak, information, counts, **options)
    slope = jax.grad(lambda x: loglik(adjusted, x, counts, **options))(peak + 0.02)
    assert_allclose(slope, -0.02 * information, rtol=0.25)


def test_a_scale_tempers_the_adjusted_likelihood_once(rows):
    def two_sites(first, second, inside=nullcontext):
        log_rate = numpyro.sample("log_rate", dist.Normal(0.5, 0.2))  # pulls the mode off the peak
        with inside():
            numpyro.sample("first", pairwise(log_rate), obs=first)
            with handlers.scale(scale=2.0):
                numpyro.sample("second", pairwise(log_rate).expand([2]).to_event(1), obs=second)

    def quarter(model=None):
        return handlers.scale(model, 0.25)

    data, prior = (rows[0], rows[1:]), stats.norm.logpdf(1.3, 0.5, 0.2)
    plain = jpn.adjust(two_sites, KEY, *data)
    expected = (loglik(plain, 1.3, *data) - prior) / 4
    assert_allclose(loglik(quarter(plain), 1.3, *data), expected + prior / 4)
    twice = jpn.adjust(quarter(two_sites), KEY, *data, quarter)  # the prior is tempered once
    assert_allclose(loglik(twice, 1.3, *data, quarter), (expected + prior) / 4)

    peak, information = expected_shape(rows, np.array([1.0, 2.0, 2.0]))
    precision = information + 0.2**-2
    assert_shape(plain, (information * peak + 0.5 * 0.2**-2) / precision, precision, *data)


def test_handlers_outside_weigh_each_survey_once(plated, rows):
    counts = np.where(KEPT[:, None], rows, np.nan)
    masked = handlers.mask(plated, KEPT)
    assert_shape(masked, *expected_shape(rows, 1.0 * KEPT), counts)
    assert np.isfinite(jax.grad(lambda x: loglik(masked, x, counts))(1.0))
    assert_shape(handlers.scale(plated, SCALES), *expected_shape(rows, SCALES), rows)
    assert loglik(handlers.mask(plated, False), 1.0, rows) == 0


def test_subsamples_average_to_the_whole(plated, rows):
    adjusted = jpn.adjust(repeated, KEY, rows, subsample=2)
    batches = [
        handlers.substitute(adjusted, {"survey": jnp.array([k, (k + 1) % 3])}) for k in range(3)
    ]
    values = [loglik(batch, 1.3, rows, subsample=2) for batch in batches]
    assert len(set(map(float, values))) == 3
    assert_allclose(np.mean(values), loglik(plated, 1.3, rows))


@pytest.mark.parametrize(
    ("wrap", "plates", "scale"),
    [
        (lambda d: d, (3, 2), SCALES[None]),
        (lambda d: d.mask(KEPT), (3, 2), SCALES[:2, None]),
        (lambda d: d.expand([2, 3]).mask(KEPT).to_event(2), (), 0.5),
        (lambda d: d.mask(KEPT).to_event(1), (2,), SCALES[:2]),
        (lambda d: d.expand([3]).to_event(1).mask(KEPT[:2]), (2,), 1.0),
        (lambda d: d.mask(KEPT).expand([2, 3]).mask(KEPT[:2, None]).to_event(1), (), SCALES[1:]),
    ],
)
def test_wrappers_weigh_the_surveys_as_numpyro_does(wrap, plates, scale, rows):
    counts = np.stack([rows, rows + 1])

    def wrapped():
        with numpyro.plate_stack("plate", plates[::-1]), handlers.scale(scale=scale):
            numpyro.sample("counts", wrap(pairwise(1.0, weight=1)), obs=counts)

    expected, trace = log_density(wrapped, (), {}, {})
    weights = Surveys.of(observed(trace)["counts"]).weights
    each = [jp.pairwise_loglik(FIELD, np.e, row, LINE) for row in counts.reshape(6, -1)]
    assert_allclose(np.vdot(weights, each), expected)


def test_surveys_that_cannot_be_adjusted(rows):
    def single(counts, handler, local=False):
        log_rate = numpyro.sample("log_rate", dist.Normal(0, 1))
        with handler():
            if local:
                numpyro.sample("effect", dist.Normal(0, 1))
            numpyro.sample("counts", pairwise(log_rate), obs=counts)

    def batch():
        return numpyro.plate("survey", 3, 1)

    for message, *args in [
        ("each whole survey", rows[0], lambda: handlers.mask(mask=rows[0] > 0)),
        ("each whole survey", rows, lambda: handlers.mask(mask=rows > 0)),
        ("every survey is masked", rows, lambda: handlers.mask(mask=False)),
        (r"whole numbers from 0 up; element \(0, 0\)", rows + 0.5, nullcontext),
        ("each of the 40 sites", rows.T, nullcontext),
        ("needs all 3 surveys", rows[:1], batch),
        ("'effect' is in the subsampled plate", rows[:1], batch, True),
    ]:
        with pytest.raises(ValueError, match=message):
            jpn.adjust(single, KEY, *args)


@pytest.mark.parametrize("family", FAMILIES["renewal"])
def test_the_distribution_is_the_simulator_and_the_objective(family):
    field, coords = FAMILIES["renewal"][family].build(jp.kernels.Exponential(1.0)), np.arange(3.0)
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
