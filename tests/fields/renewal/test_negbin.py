"""The negative binomial renewal field."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpoisson as jp
from jaxpoisson.fields.renewal.gamma_quantiles import change_gamma_shape
from tests.helpers import differences, error, read, with_partials

pytestmark = pytest.mark.compile_bound

_expand = jax.jit(
    lambda n, m, *args: with_partials(lambda *a: jp.bivariate_logpmf(n, m, *a))(*args)
)
SIZE = 2048


def expand(*args):
    """The value and its derivatives in the rates, rho and the shape, from one compilation."""
    args = np.array(np.broadcast_arrays(*map(np.atleast_1d, args)), float)
    padded = np.pad(args, ((0, 0), (0, -args.shape[1] % SIZE)), "edge")
    parts = [_expand(*part) for part in np.split(padded, padded.shape[1] // SIZE, axis=1)]
    return np.concatenate(parts)[: args.shape[1]]


def logpmf(*args):
    return expand(*args)[:, 0]


def margin(count, rate, shape):
    with mpmath.workdps(40):
        a, p = mpmath.mpf(shape), mpmath.mpf(rate) / (mpmath.mpf(shape) + rate)
        ways = mpmath.loggamma(a + count) - mpmath.loggamma(a) - mpmath.loggamma(count + 1)
        return float(ways + a * mpmath.log(1 - p) + count * mpmath.log(p))


@pytest.mark.accuracy
def test_reference_table():
    table = read("negbin_logpmf").to_numpy().T
    assert error(logpmf(*table[:6]), table[6]).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "rate", "other", "rho", "shape", "last"),
    [
        (0, 0.56, 1.03, 0.14, 4000, 40),
        (0, 1e-6, 2e-6, 0.9, 0.05, 20),
        (0, 700, 600, 0.3, 1e6, 1500),
        (0, 3.0, 2.0, 0.999, 0.05, 2000),
        (1, 3.2, 0.4, 0.999, 0.05, 400),
        (1, 45.0, 0.06, 0.998, 0.06, 100),
        (40, 1.0, 1.0, 0.7, 0.5, 300),
        (300, 2.0, 0.5, 0.95, 1e6, 400),
        (20_000, 3000, 3000, 0.999, 0.05, 50_000),
        (20_000, 19_000, 500, 0.6, 3.0, 8000),
        (20_000, 20_100, 20_000, 0.999, 1e6, 21_000),
    ],
)
def test_pairs_add_up_to_the_margin(count, rate, other, rho, shape, last):
    total = special.logsumexp(logpmf(count, np.arange(last), rate, other, rho, shape))
    assert error(total, margin(count, rate, shape)) < 1e-9


def test_derivatives_match_differences(rng):
    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), SIZE))

    shape, rate, rho = spread(0.05, 1e6), spread(0.01, 20_000), 1 - spread(0.001, 1)
    other = rate * spread(0.5, 2)
    n, m = (np.minimum(rng.poisson(rng.gamma(shape) * x / shape), 20_000) for x in (rate, other))
    m[::5] = n[::5]
    args = np.array([rate, other, rho, shape])
    found = expand(n, m, *args)
    assert np.isfinite(found).all()
    narrow = np.sqrt((1 - rho) / (1 + rate))
    for k, unit in enumerate([rate * narrow, other * narrow, 1 - rho, shape]):
        step = 1e-3 * unit * (np.arange(4) == k)[:, None]
        one, two = (
            logpmf(n, m, *(args + s * step)) - logpmf(n, m, *(args - s * step)) for s in (1, 2)
        )
        assert error(found[:, k + 1] * unit, (8 * one - two) / 12e-3).max() < 1e-5


@pytest.mark.slow
def test_second_derivatives_match_differences():
    n, m = np.array([[0, 0, 3, 7, 900.0], [0, 0, 3, 1, 700]])
    args = np.array(
        [[0.1, 3, 2, 4, 800], [0.2, 2, 5, 1, 600], [0.5, 0.9, 0.7, 0.2, 0.99], [2, 0.3, 1, 9, 4]]
    )
    direction = args * np.array([[1], [-0.5], [0.1], [2]])
    partials = with_partials(lambda *a: jp.bivariate_logpmf(n, m, *a))
    found = jax.jit(lambda x: jax.jvp(lambda x: partials(*x), (x,), (direction,))[1])(args)
    expected = differences(lambda h: expand(n, m, *(args + h * direction)), [0.0])[..., 0]
    assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_a_large_shape_gives_the_poisson_field():
    table = read("poisson_logpmf").query("regime in ('ordinary', 'weak', 'strong', 'outlier')")
    args = table[["n", "m", "rate_i", "rate_j", "rho"]].to_numpy().T
    gaps = [logpmf(*args, shape) - table.logpmf for shape in (1e7, 1e8, 1e15)]
    assert_allclose(gaps[0], 10 * gaps[1], rtol=1e-3, atol=1e-8)
    assert error(gaps[2] + table.logpmf, table.logpmf).max() < 1e-9


def test_a_vanishing_correlation_gives_independence():
    rho, n, m = (
        np.array([0, 1e-200, 1e-20, 1e-9])[:, None],
        np.array([0, 3, 900]),
        np.array([0, 3, 5]),
    )
    args = (x.ravel() for x in np.broadcast_arrays(n, m, 2.0, 700.0, rho, 1.5))
    found = expand(*args)
    expected = [
        margin(int(a), 2.0, 1.5) + margin(int(b), 700.0, 1.5) for a, b in zip(n, m, strict=True)
    ]
    assert np.isfinite(found).all()
    assert_allclose(found[:, 0], np.tile(expected, 4), rtol=1e-10)


def test_perfect_correlation_thins_one_count():
    n, m = np.mgrid[0:6, 0:6].reshape(2, -1)
    for other in (1.0, 3.0):
        expected = stats.nbinom.logpmf(n, 2, 2 / 5) + stats.binom.logpmf(m, n, other / 3)
        assert_allclose(logpmf(n, m, 3.0, other, 1.0, 2.0), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.accuracy
def test_single_precision():
    table = read("negbin_logpmf").to_numpy().T
    found = jp.bivariate_logpmf(*table[:6].astype(np.float32))
    assert found.dtype == np.float32
    assert error(found, table[6]).max() < 1e-4


def test_gamma_quantiles_hold_for_any_shape():
    level = stats.norm.cdf(np.linspace(-5, 5, 5000))
    change = jax.jit(change_gamma_shape)
    for old, new in ((0.5, 0.05), (1.5, 1.3), (64.0, 150.0), (64.0, 201.0), (64.0, 1e5)):
        found = change(stats.gamma.ppf(level, old), old, new)
        assert_allclose(
            stats.norm.ppf(stats.gamma.cdf(found, new)), stats.norm.ppf(level), atol=1e-5
        )


@pytest.mark.slow
def test_simulated_margins_are_exact_at_any_shape():
    field = jp.NegativeBinomialField(jp.kernels.Exponential(1.0), shape=0.8)
    draws = np.asarray(jp.simulate(jax.random.key(0), field, 2.0, [0.0, 0.3], 20_000))[:, 0]
    expected = np.append(stats.nbinom.pmf(range(12), 0.8, 2 / 7), stats.nbinom.sf(11, 0.8, 2 / 7))
    assert stats.chisquare(np.bincount(np.minimum(draws, 12)), expected * 20_000).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.0, -1.0, np.inf, np.nan])
def test_a_bad_shape_is_named(shape):
    with pytest.raises(ValueError, match="shape must be finite and above 0"):
        jp.bivariate_logpmf(1, 2, 1.0, 1.0, 0.5, shape)


@pytest.mark.slow
def test_counts_that_are_nearly_independent_in_single_precision(rng):
    counts, rates = rng.poisson(1, (2, 20_000)), 10 ** rng.uniform(-2, 2.3, (2, 20_000))
    rho = 10 ** rng.uniform(-6, -3, 20_000)  # where 1 − ρ² rounds to 1, or to just below it
    with jax.enable_x64(False):
        found = jax.jit(lambda *x: jp.bivariate_logpmf(*x, shape=2.0))(*counts, *rates, rho)
    independent = stats.nbinom.logpmf(counts, 2, 2 / (2 + rates)).sum(axis=0)
    assert error(found, independent).max() < 1e-3
