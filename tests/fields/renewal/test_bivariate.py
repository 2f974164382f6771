import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from tests.helpers import error, read, with_partials

pytestmark = pytest.mark.compile_bound

SIZE = 800


@jax.jit
def _expand(n, m, *args):
    return with_partials(lambda *args: jp.bivariate_logpmf(n, m, *args))(*args)


def expand(*columns, dtype=float):
    """Values and partial derivatives, in batches of one size so that they compile once."""
    columns = np.broadcast_arrays(*columns)
    rows = np.column_stack([c.ravel() for c in columns]).astype(dtype)
    batches = np.resize(rows, (-(-len(rows) // SIZE), SIZE, 5))
    values = np.concatenate([_expand(*batch.T) for batch in batches])
    return values[: len(rows)].reshape(*columns[0].shape, 4)


def logpmf(*columns):
    return expand(*columns)[..., 0]


def reference_errors(dtype):
    table = read("poisson_logpmf")
    ours = expand(*table[["n", "m", "rate_i", "rate_j", "rho"]].to_numpy().T, dtype=dtype)
    assert ours.dtype == dtype
    return table.regime, error(ours, table[["logpmf", "d_rate_i", "d_rate_j", "d_rho"]].to_numpy())


@pytest.mark.accuracy
def test_reference_table():
    regime, errors = reference_errors(np.float64)
    assert len(errors) == 800
    assert errors[:, 0].max() < 1e-10  # as the README claims
    assert errors[regime != "near_one", 1:].max() < 1e-6
    assert errors[regime == "near_one", 1:].max() < 1e-4


@pytest.mark.accuracy
def test_single_precision():
    regime, errors = reference_errors(np.float32)
    assert np.isfinite(errors).all()
    assert errors[regime == "ordinary"].max() < 1e-3


@pytest.mark.slow
def test_symmetry(rng):
    n, m = rng.integers(0, 12, (2, SIZE))
    a, b = rng.lognormal(1, 1, (2, SIZE))
    rho = np.tanh(rng.uniform(0, 5, SIZE))
    one = expand(n, m, a, b, rho)
    assert_allclose(expand(m, n, b, a, rho)[:, [0, 2, 1, 3]], one, rtol=1e-12)
    assert_allclose(expand(n, m, a, b, -rho) * np.array([[1, 1, 1, -1]]), one, rtol=1e-12)


@pytest.mark.parametrize("rho", [0, 0.3, 0.9, 0.99, 0.9999, 1 - 1e-9, 1])
def test_margins_and_covariance(rho, rng):
    counts = np.arange(48)
    for a, b in [rng.uniform(0.2, 9, 2), (3.0, 3.0)]:
        table = np.exp(logpmf(counts[:, None], counts[None], a, b, rho))
        assert_allclose(table.sum(axis=1), stats.poisson.pmf(counts, a), atol=1e-10)
        assert_allclose(table.sum(axis=0), stats.poisson.pmf(counts, b), atol=1e-10)
        correlation = (counts - a) @ table @ (counts - b) / np.sqrt(a * b)
        assert_allclose(jp.count_correlation(rho, a, b), correlation, atol=1e-9)


def theorem_2(n, m, a, b, rho):
    """The paper's formula, with the leading factor of case (d) corrected to xⁿ."""
    if n < m:
        return theorem_2(m, n, b, a, rho)
    a, b, r = mp.mpf(a), mp.mpf(b), mp.mpf(rho) ** 2
    q = 1 - r
    x, y, u, terms = a / q, b / q, r * a / q, range(45)
    lower = mp.memoize(lambda k, z: mp.gammainc(k, 0, z, regularized=True))
    kummer = mp.memoize(lambda i, j: mp.hyp1f1(i, j, u) / mp.gamma(j))

    def both(k, s=x, t=y):
        return lower(k, s) * lower(k, t)

    def rising(i, k):
        return mp.binomial(i + k - 1, k)

    if n == 0:
        return -1 + mp.exp(-a) + mp.exp(-b) + q * sum(r**k * both(k + 1) for k in terms)
    if m == 0:
        series = sum(u**j * kummer(n, n + j + 1) * lower(j + 1, y) for j in terms)
        return a**n * (mp.exp(-a) / mp.factorial(n) - mp.exp(-x) * series)
    double = [(k, j) for k in terms for j in range(len(terms) - k)]
    if n == m:
        first = sum(r**k * rising(n, k) * both(n + k) for k in terms)
        second = sum(
            rising(n, k) * (mp.exp(-a) * both(n + k, r * x, y) + mp.exp(-b) * both(n + k, x, r * y))
            for k in terms
        )
        third = sum(r ** (k + j) * rising(n, j) * both(n + j + k + 1) for k, j in double)
        return -(q**n) * first + (q / r) ** n * second + q ** (n + 1) * third
    first = sum(rising(m, j) * u**j * kummer(n - m + 1, n + j + 1) * lower(m + j, y) for j in terms)
    second = sum(
        rising(m, j) * u ** (k + j) * kummer(n - m, n + k + j + 1) * lower(m + k + j + 1, y)
        for k, j in double
    )
    return a**n * mp.exp(-x) * (first - second)


@pytest.mark.parametrize(("n", "m"), [(0, 0), (3, 0), (0, 2), (1, 1), (4, 4), (5, 2), (1, 6)])
def test_theorem_2(n, m):
    rng = np.random.default_rng([n, m])
    a, b, rho = rng.uniform(0.3, 4), rng.uniform(0.3, 4), rng.uniform(0.1, 0.8)
    with mp.workdps(30):
        assert_allclose(logpmf(n, m, a, b, rho), float(mp.log(theorem_2(n, m, a, b, rho))), 1e-12)


@pytest.mark.slow
def test_hessian_against_differences(rng):
    size = 60
    rho = np.concatenate([[0, 0], np.tanh(rng.uniform(0, 4.5, size - 2))])
    x = np.column_stack([np.repeat(rng.lognormal(1, 1, (size, 1)), 2, axis=1), rho])
    x[::2, 1] *= rng.uniform(0.8, 1.25, size // 2)
    n = rng.poisson(x[:, 0])
    m = np.where(np.arange(size) % 3, rng.poisson(x[:, 1]), n)
    hessian = jax.hessian(lambda x, n, m: jp.bivariate_logpmf(n, m, *x))
    ours = jax.jit(jax.vmap(hessian))(x, n, m)
    for k in range(3):
        h = 1e-4 * (1 - rho[:, None]) ** (1 if k == 2 else 0.5) * np.eye(3)[None, k]
        change = expand(n, m, *(x + h).T) - expand(n, m, *(x - h).T)
        assert error(ours[:, k], change[:, 1:] / (2 * h[:, k, None])).max() < 1e-5


@pytest.mark.slow
def test_reverse_mode_twice_and_forward_mode():
    def function(rho):
        return jp.bivariate_logpmf(3, 2, 2.5, 2.0, rho)

    slopes = expand(3, 2, 2.5, 2.0, np.array([0.6 - 1e-6, 0.6, 0.6 + 1e-6]))[:, 3]
    both = jax.jit(lambda rho: jax.value_and_grad(jax.jacfwd(function))(rho))(0.6)
    assert_allclose(both, [slopes[1], (slopes[2] - slopes[0]) / 2e-6], rtol=1e-7)


def test_independence():
    expected = [stats.poisson.logpmf([4, 1], [2.0, 3.0]).sum(), 4 / 2 - 1, 1 / 3 - 1, 0]
    assert_allclose(expand(4, 1, 2.0, 3.0, 0.0), expected, atol=1e-14)


@pytest.mark.parametrize("rho", [1.0, -1.0])
def test_perfect_correlation(rho):
    one_process = stats.poisson.logpmf([2, 3], [1.5, 2.5]).sum()
    at_one = expand(5, 2, 4.0, 1.5, rho)
    assert_allclose(at_one[:3], [one_process, 3 / 2.5 - 1, 2 / 1.5 - 3 / 2.5], atol=1e-9)
    assert_allclose(at_one, expand(5, 2, 4.0, 1.5, rho * (1 - 1e-10)), atol=1e-7)
    assert_allclose(logpmf(2, 2, 1.5, 4.0, rho), stats.poisson.logpmf(2, 1.5) - 2.5, atol=1e-10)

    same = expand(3, 3, 2.0, 2.0, rho)
    assert_allclose([same[0], same[1] + same[2]], [stats.poisson.logpmf(3, 2.0), 3 / 2 - 1])
    impossible = expand([3, 3], 2, [2.0, 1.0], 2.0, rho)
    assert (impossible[:, 0] == -np.inf).all()
    assert np.isfinite(impossible[:, 1:]).all()


@pytest.mark.parametrize("rho", [0.0, 0.7, 0.9999, 1.0])
def test_rate_zero(rho):
    at_zero = expand([3, 0], 0, 2.0, 0.0, rho)
    assert_allclose(at_zero[:, 0], stats.poisson.logpmf([3, 0], 2.0), atol=1e-9)
    assert_allclose(at_zero, expand([3, 0], 0, 2.0, 1e-15, rho), rtol=1e-6, atol=1e-5)
    assert logpmf(0, 0, 0.0, 0.0, rho) == 0
    assert np.isfinite(expand(0, 0, 0.0, 0.0, rho)).all()
    assert (logpmf([3, 1], 1, 2.0, 0.0, rho) == -np.inf).all()


def test_impossible_counts_have_probability_zero():
    values = expand([-1, 2, 1.5, np.inf], [2, -3, 1, 1], 2.0, 3.0, 0.5)
    assert (values[:, 0] == -np.inf).all()
    assert (values[:, 1:] == 0).all()


def test_extremes_stay_finite(rng):
    size = 4 * SIZE
    a, b = 10 ** rng.uniform(-10, 6, (2, size))
    b = np.where(rng.random(size) < 0.3, a, b)
    n, m = np.floor(10 ** rng.uniform(-1, 6, (2, size)))
    m = np.where(rng.random(size) < 0.3, n, m)
    values = expand(n, m, a, b, 1 - 10 ** rng.uniform(-15, 0, size))
    assert np.isfinite(values).all()
    margin = np.minimum(stats.poisson.logpmf(n, a), stats.poisson.logpmf(m, b))
    assert (values[:, 0] <= margin + 1e-8 * (1 + np.abs(margin))).all()


@pytest.mark.parametrize(
    ("args", "message"),
    [((-1.0, 1.0, 0.5), "rate_i"), ((1.0, np.inf, 0.5), "rate_j"), ((1.0, 1.0, 1.2), "rho")],
)
def test_bad_arguments(args, message):
    with pytest.raises(ValueError, match=message):
        jp.bivariate_logpmf(1, 1, *args)
    assert np.isnan(logpmf(1, 1, *args))


def test_broadcasting_and_empty_input():
    def shape(*args):
        return jax.eval_shape(jp.bivariate_logpmf, *args).shape

    assert shape(jnp.ones((4, 1)), jnp.ones((1, 3)), 1.0, 2.0, 0.5) == (4, 3)
    assert jp.bivariate_logpmf(np.zeros(0), 1, 1.0, 2.0, 0.5).shape == (0,)
