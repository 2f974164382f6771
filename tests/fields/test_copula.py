"""The Gaussian copula field."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxpoisson as jp
from jaxpoisson.fields.margins import NegativeBinomial, Poisson
from jaxpoisson.special.rectangle import log_rectangle
from tests.helpers import differences, error, unit_lansing, with_partials

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]

KERNEL = jp.kernels.Exponential(1.0)
rectangle = jax.jit(with_partials(lambda a, b, c, d, rho: log_rectangle((a, b), (c, d), rho)))


def by_simpson(l1, u1, l2, u2, rho):
    """Integrates the density of X times the probability of Y given X, zooming in on the mass."""

    def integrand(x):
        low, high = ((end - rho * x) / np.sqrt(1 - rho**2) for end in (l2, u2))
        low, high = np.where(low + high > 0, (-high, -low), (low, high))
        top = special.log_ndtr(high)
        return stats.norm.logpdf(x) + top + np.log(-np.expm1(special.log_ndtr(low) - top))

    x = np.linspace(max(l1, -200), u1, 20_001)
    for _ in range(3):
        held = np.flatnonzero(integrand(x) > integrand(x).max() - 45)
        x = np.linspace(x[max(held[0] - 1, 0)], x[min(held[-1] + 1, 20_000)], 20_001)
    top = integrand(x).max()
    return top + np.log(integrate.simpson(np.exp(integrand(x) - top), x=x))


def test_rectangles_survive_the_tails(rng):
    upper = rng.normal(size=(2, 40)) * np.repeat([1.5, 20], 20)
    lower = np.where(rng.random((2, 40)) < 0.3, -1e5, upper - np.exp(rng.uniform(-6, 1, (2, 40))))
    rho = np.where(rng.random(40) < 0.5, rng.uniform(-1, 1, 40), 1 - 10 ** rng.uniform(-4, -1, 40))
    args = np.array([lower[0], upper[0], lower[1], upper[1], rho])
    found = np.asarray(rectangle(*args))
    assert found[:, 0].min() < -1000
    assert error(found[:, 0], [by_simpson(*case) for case in args.T]).max() < 1e-9
    unit = np.minimum([*np.repeat(upper - lower, 2, axis=0), 1 - np.abs(rho)], np.sqrt(1 - rho**2))
    slopes = differences(lambda h: rectangle(*(args + h[:, None] * unit))[:, 0], np.zeros(5), 1e-4)
    assert error(found[:, 1:] * unit.T, slopes).max() < 1e-4


def test_both_tails_of_the_margins():
    count = np.array([0, 3, 60, 19_000, 21_500, 5, 400, 2.0])
    rate = np.array([900, 2.5, 0.1, 20_000, 20_000, 30, 30, 1e-3])
    shape = np.array([1e6, 1, 2, 0.05, 1e4, 3, 0.3, 1])
    negbin = jax.jit(lambda rate, shape: NegativeBinomial(rate, shape).log_tails(count))
    with mpmath.workdps(400):
        for k, (below, above) in enumerate(
            np.transpose(Poisson(jnp.asarray(rate)).log_tails(count))
        ):
            p = mpmath.gammainc(count[k] + 1, rate[k], regularized=True)
            assert_allclose([below, above], [float(mpmath.log(x)) for x in (p, 1 - p)], 1e-9, 1e-12)
    logpmf = [
        stats.nbinom.logpmf(np.arange(n + 1), a, a / (a + r))
        for n, r, a in zip(count, rate, shape, strict=True)
    ]
    below, above = negbin(rate, shape)
    assert_allclose(below, list(map(special.logsumexp, logpmf)), rtol=1e-8, atol=1e-9)
    assert_allclose(above, stats.nbinom.logsf(count, shape, shape / (shape + rate)), 1e-8, 1e-12)
    # At a whole shape the continued fraction ends early, but its derivative must go on.
    slope = jax.jvp(lambda a: negbin(rate, a)[1], (shape,), (shape,))[1]
    assert_allclose(
        slope,
        differences(lambda h: negbin(rate, shape * (1 + h))[1], [0.0], 1e-3)[:, 0],
        1e-5,
        1e-6,
    )


def test_a_long_tail_keeps_its_digits_in_single_precision():
    grid = np.meshgrid(np.geomspace(1, 3e6, 60).round(), [0.5, 48, 5000], [0.005, 0.05, 2])
    count, rate, shape = (x.ravel() for x in grid)
    with jax.enable_x64(False):
        margin = NegativeBinomial(jnp.asarray(rate), jnp.asarray(shape))
        found = margin.logpmf(jnp.asarray(count)), margin.log_tails(jnp.asarray(count))[1]
    exact = stats.nbinom(shape, shape / (shape + rate))
    possible = exact.logsf(count) > -60
    assert found[0].dtype == np.float32
    assert_allclose(np.array(found[0])[possible], exact.logpmf(count)[possible], atol=1e-4)
    assert_allclose(np.array(found[1])[possible], exact.logsf(count)[possible], atol=0.01)


def test_a_count_far_below_an_inflated_mean_keeps_its_probability():
    field = jp.CopulaField(KERNEL, 1.0, zero_probit=0.0)
    found = jp.pairwise_loglik(field, 300.0, np.array([2, 900]), jp.find_pairs([0.0, 1.0]))
    assert_allclose(found, (stats.poisson.logpmf([2, 900], 300) + np.log(0.5)).sum(), rtol=1e-10)


def test_covariance_is_exact_up_to_perfect_correlation():
    def entry(rho):
        return jp.covariance(jp.CopulaField(KERNEL, 1 - rho), np.array([0.7, 3.0]), [0.0, 0.0])[
            0, 1
        ]

    both = jax.jit(jax.value_and_grad(entry))
    above = [stats.poisson.sf(np.arange(30), rate) for rate in (0.7, 3.0)]
    assert_allclose(both(1.0)[0], np.minimum.outer(*above).sum() - 2.1, rtol=1e-10)
    x, y = np.meshgrid(*(stats.norm.isf(tail) for tail in above))

    def slope(rho):  # Plackett's identity
        return stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).pdf(np.dstack([x, y])).sum()

    for rho in (0.3, 0.9, 0.995):
        assert_allclose(both(rho), [integrate.quad(slope, 0, rho)[0], slope(rho)], rtol=1e-7)


def test_full_likelihood_is_the_probability_of_the_box(rng):
    table = {"x": rng.random(6), "y": rng.random(6), "count": np.array([0, 2, 1, 0, 4, 0])}
    fixed = {"Intercept": 0.2, "scale": 0.8, "nugget": 0.1}
    fit = jp.fit("count ~ 1", table, dependence="copula", method="ml", fixed=fixed)
    distance = np.hypot(*(np.subtract.outer(table[axis], table[axis]) for axis in "xy"))
    normal = stats.multivariate_normal(
        cov=0.9 * np.exp(-distance / 0.8) + 0.1 * np.eye(6), abseps=1e-9
    )
    lower, upper = (
        stats.norm.ppf(stats.poisson.cdf(table["count"] - k, np.exp(0.2))) for k in (1, 0)
    )
    assert_allclose(fit.loglik, np.log(normal.cdf(upper, lower_limit=lower)), atol=0.01)


def test_gckrig_fit():
    """gcKrig's estimates, and its log-likelihood there from 50,000 draws."""
    fit = jp.fit("blackoak ~ maple", unit_lansing(), dependence="copula", method="ml")
    assert (np.abs(fit.params - [-0.240, -0.236, 0.0636, 0.360]) < fit.bse / 2).all()
    assert -0.02 < fit.loglik + 235.16 < 0.2
    assert "simulation error of about 0.0" in str(fit.summary())
