"""Conditional simulation in the array layer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.prediction.conditional.forecast import DrawnForecast
from jaxpoisson.prediction.conditional.sampler import ConditionalSampler
from jaxpoisson.prediction.predictive.draws import approximate_draws, noise_shape
from jaxpoisson.prediction.predictive.forecast import Forecast
from jaxpoisson.prediction.predictive.posterior import Posterior

pytestmark = pytest.mark.compile_bound

KEY, KERNEL = jax.random.key(0), jp.kernels.Exponential(1.0)
POISSON = jp.PoissonField(KERNEL)
FIELDS = {
    "poisson": POISSON,
    "negbin": jp.NegativeBinomialField(KERNEL, 0.05, shape=1.5),
    "zip": jp.ZeroInflatedField(POISSON, -0.4, 0.1),
    "zinb": jp.ZeroInflatedField(jp.NegativeBinomialField(KERNEL, shape=0.5), -0.4, None),
    "copula": jp.CopulaField(KERNEL, shape=2.0, zero_probit=-0.5),
    "lognormal": jp.ZeroInflatedField(jp.LogGaussianField(KERNEL, variance=0.6), -0.4),
}
X, RATE = np.array([0.0, 0.3, 0.1]), np.array([2.0, 1.5, 2.5])


def frequencies(field, counts, runs=24):
    """Of the counts 0 to 5 at the last site: their mean over separate samplers, and its error."""
    sites, found = FieldAtSites(field, RATE, jp.Sites(X)), []
    for key in jax.random.split(KEY, runs):
        sampler = ConditionalSampler(key, sites.select(np.arange(len(counts))), counts, max_count=3)
        draws = next(sampler.each(sites.select(np.array([2]))))
        found.append((draws == np.arange(6)[None]).mean(axis=0))
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(runs)


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("name", FIELDS)
def test_two_sites_have_their_exact_conditional_probabilities(name):
    field, pairs = FIELDS[name], jp.find_pairs(X[::2])
    joint = jax.vmap(lambda counts: jp.pairwise_loglik(field, RATE[::2], counts, pairs))
    for count in (0.0, 3.0):
        counts = np.column_stack([np.full(80, count), np.arange(80)])
        exact = np.exp(joint(counts))
        found, error = frequencies(field, np.array([count]))
        assert (np.abs(found - exact[:6] / exact.sum()) < 4 * error + 0.004).all()
        assert error.max() < 0.012


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("name", ["poisson", "negbin", "zip", "zinb"])
def test_three_sites_match_rejection_sampling(name):
    surveys = np.asarray(jp.simulate(KEY, FIELDS[name], RATE, X, 200_000))
    kept = surveys[(surveys[:, 0] == 3) & (surveys[:, 1] == 0), 2]
    found, error = frequencies(FIELDS[name], np.array([3.0, 0.0]))
    expected = np.bincount(kept)[:6] / len(kept)
    assert (np.abs(found - expected) < 4 * np.sqrt(error**2 + expected / len(kept))).all()


@pytest.mark.slow
def test_lone_sites_go_on_as_poisson_processes():
    """After three arrivals by time 2, those by time 3 are one more on average."""
    sites = jp.Sites(100 * np.arange(64.0))
    old, new = (FieldAtSites(POISSON, np.array(rate), sites) for rate in (2.0, 3.0))
    more = next(ConditionalSampler(KEY, old, np.full(64, 3.0)).each(new)) - 3
    assert_allclose([more.mean(), np.mean(more == 0)], [1, np.exp(-1)], rtol=0.04)


@pytest.mark.slow
@pytest.mark.accuracy
def test_redrawing_part_of_a_field_keeps_its_distribution():
    """Under `jit` and `vmap`, with the counts and the kernel traced."""
    x = np.linspace(0, 1, 6)

    def redrawn(key, counts, scale):
        field = jp.PoissonField(jp.kernels.Exponential(scale), 0.02)
        given = counts[:3], x[:3], 0.7, x[3:]
        new = jp.simulate_conditional(key, field, 0.7, *given, 8, max_count=7, sweeps=100)
        return jnp.hstack([jnp.tile(counts[:3], (8, 1)), new])

    field = jp.PoissonField(jp.kernels.Exponential(2.0), 0.02)
    surveys = np.asarray(jp.simulate(KEY, field, 0.7, x, 150))
    surveys = np.vstack([surveys, [9] * 6])
    many = jax.jit(jax.vmap(redrawn, (0, 0, None)))
    found = np.asarray(many(jax.random.split(KEY, len(surveys)), surveys, 2.0))
    assert (found[-1, :, 3:] == -1).all()  # beyond max_count
    # Against each survey's own rest, which shares the conditioning counts and so their noise.
    for figure in (lambda y: y, lambda y: y[..., 2:3] * y, lambda y: y[..., 4:5] == y):
        gaps = (figure(found[:-1]).mean(axis=1) - figure(surveys[:-1]))[:, [3, 5]]
        assert (np.abs(gaps.mean(axis=0)) < 3.5 * gaps.std(axis=0) / np.sqrt(len(gaps))).all()
    assert np.mean(found[:-1, :, 2] == found[:-1, :, 3]) > 0.55  # 0.38 for independent counts


@pytest.fixture(scope="module")
def survey():
    sites = jp.Sites(np.random.default_rng(0).random((100, 2)))
    return sites, np.asarray(jp.simulate(KEY, POISSON, 1.0, sites), float)


@pytest.mark.slow
def test_with_no_nugget_draws_repeat_the_counts_and_a_higher_rate_gives_more(survey):
    sites, counts = survey
    old, rate = sites.select(np.arange(60)), np.repeat([1.0, 3.0], 30)
    draws = jp.simulate_conditional(KEY, POISSON, 1.0, counts[:60], old, rate, old, (5, 4))
    assert draws.shape == (5, 4, 60)
    assert_array_equal(draws[..., :30], np.broadcast_to(counts[:30], (5, 4, 30)))
    assert (draws[..., 30:] >= counts[None, None, 30:60]).all()
    assert draws[..., 30:].mean() > counts[30:60].mean() + 0.5


@pytest.mark.slow
def test_nearest_neighbours_and_joint_draws_agree_with_the_dense_margins(survey):
    sites, counts = survey
    old, new = (FieldAtSites(POISSON, np.array(1.0), sites.select(x)) for x in np.s_[:60, 60:])
    dense, local = (ConditionalSampler(KEY, old, counts[:60], x, 20) for x in ("dense", "local"))
    expected = next(dense.each(new))
    for draws in (next(local.each(new)), local.joint(new, 2000)):
        assert np.abs(draws.mean(axis=0) - expected.mean(axis=0)).mean() < 0.04
        assert_allclose(draws.var(axis=0).mean(), expected.var(axis=0).mean(), rtol=0.1)
    assert expected.var(axis=0).mean() < 0.5


@pytest.mark.slow
def test_chains_that_disagree_are_warned_of():
    """So smooth a kernel ties the sites together, and the chains hardly move."""
    field, x = jp.PoissonField(jp.kernels.Matern52(3.0)), np.linspace(0, 1, 60)
    counts = np.asarray(jp.simulate(KEY, field, 1.0, x))
    with pytest.warns(RuntimeWarning, match="chains disagree") as caught:
        jp.simulate_conditional(KEY, field, 1.0, counts, x, 1.0, x + 0.5, (5, 4), sweeps=8)
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("most_dense", [3000, 10])
def test_approximate_draws_have_the_forecast_as_margins(survey, most_dense, rng, monkeypatch):
    monkeypatch.setattr("jaxpoisson.dense_limits.APPROXIMATE_CONDITIONING", most_dense)
    field = jp.ZeroInflatedField(POISSON, -0.5)
    latent_sites = LatentSites.of(field, 1.0, survey[0])
    posterior = Posterior(KERNEL, latent_sites.select(np.arange(60)), survey[1][:60], "auto", 32)
    new = latent_sites.select(np.array([0, 60, 60, *range(61, 100)]))
    noise = rng.standard_normal(noise_shape(posterior, new, 4000))
    draws, forecast = approximate_draws(noise, posterior, new), Forecast(posterior.at(new))
    assert_allclose(draws.mean(axis=0), forecast.mean, atol=0.05)
    assert_allclose(draws.var(axis=0), forecast.variance, atol=0.08)
    assert (draws[:, 0] == survey[1][0]).all()
    assert np.mean(draws[:, 1] == draws[:, 2]) > 0.98

    drawn, counts = DrawnForecast(draws, forecast), survey[1][[0, 60, *range(60, 100)]]
    assert_allclose(np.exp(drawn.logpmf(counts)), np.exp(forecast.logpmf(counts)), atol=0.04)
    assert_allclose(*(x.ranked_probability_score(counts) for x in (drawn, forecast)), atol=0.05)
    assert np.isfinite(drawn.logpmf(counts + 12)[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_count": 2}, "at most max_count"),
        ({"rate": np.array([0.0, 1.0])}, "the count 3 cannot occur"),
        ({"new_coords": [[0.0, 1.0]]}, "same kind"),
        ({"sweeps": 0}, "sweeps must be"),
    ],
)
def test_bad_requests(changes, message):
    given = {"rate": 2.0, "counts": np.array([3, 1]), "coords": X[:2], "new_coords": X[2:]}
    with pytest.raises(ValueError, match=message):
        jp.simulate_conditional(KEY, POISSON, new_rate=2.0, **given | changes)


def test_traced_counts_need_a_bound():
    with pytest.raises(ValueError, match="max_count="):
        jax.jit(lambda y: jp.simulate_conditional(KEY, POISSON, 2.0, y, X, 2.0, X))(np.ones(3))


@pytest.mark.slow
@pytest.mark.parametrize("most_dense", [1536, 1])
def test_new_sites_may_be_traced_while_the_observed_ones_are_known(most_dense, monkeypatch):
    monkeypatch.setattr("jaxpoisson.dense_limits.EXACT_CONDITIONING", most_dense)
    field, coords = jp.CopulaField(KERNEL, 0.0), np.array([[5.0, 5.0], [5.5, 5.0]])

    def draws(new):
        key, counts = jax.random.key(0), np.array([6, 0])
        return jp.simulate_conditional(key, field, 2.0, counts, coords, 2.0, new, 4, sweeps=30)

    assert np.asarray(jax.jit(draws)(coords)).tolist() == [[6, 0]] * 4


@pytest.mark.slow
def test_counts_above_500_are_drawn_from_the_copula(rng):
    field, points = jp.PoissonField(jp.kernels.Exponential(0.5), 0.02), rng.random((60, 2))
    counts = np.asarray(jp.simulate(KEY, field, 900.0, points))
    given = field, 900.0, counts[:40], points[:40], 900.0, points[40:]
    with pytest.warns(UserWarning, match="above 500. These draws come from a Gaussian copula"):
        draws = np.asarray(jp.simulate_conditional(KEY, *given, 4000))
    # Counts this large are nearly normal, so kriging gives their conditional moments.
    mean, mse = jp.krige(*given)
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(mse)).max() < 0.1
    assert_allclose(draws.var(axis=0), mse, rtol=0.12)
    with pytest.raises(ValueError, match=r"cannot mix with counts above 500.*Outside jit"):
        jax.jit(lambda key: jp.simulate_conditional(key, *given))(KEY)

    table = {"x": points[:40, 0], "y": points[:40, 1], "n": counts[:40]}
    fit = jp.fit("n ~ 1", table, fixed={"Intercept": np.log(900), "scale": 0.5, "nugget": 0.02})
    with pytest.warns(UserWarning, match="above 500"):
        found = fit.predict({"x": points[40:, 0], "y": points[40:, 1]}, exact=True)
    assert np.abs((found["mean"] - mean) / np.sqrt(mse)).max() < 0.12
