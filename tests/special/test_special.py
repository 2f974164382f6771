import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxpoisson.fields.renewal.gamma_quantiles import change_gamma_shape
from jaxpoisson.special.bessel import matern
from jaxpoisson.special.normal import orthant_excess
from jaxpoisson.special.wendland import wendland
from tests.helpers import differences, with_partials

pytestmark = pytest.mark.compile_bound


def bivariate_ndtr(h, k, rho):
    return jax.scipy.special.ndtr(h) * jax.scipy.special.ndtr(k) + orthant_excess(h, k, rho)


def exact_bivariate_ndtr(h, k, rho):
    h, k = mp.mpf(h), mp.mpf(k)

    def density(angle):
        return mp.exp(-(h * h + k * k - 2 * h * k * mp.sin(angle)) / (2 * mp.cos(angle) ** 2))

    end = mp.asin(rho)
    knots = [end * (1 - mp.mpf(8) ** -j) for j in range(9)] + [end]
    return mp.ncdf(h) * mp.ncdf(k) + mp.quad(density, knots, method="gauss-legendre") / (2 * mp.pi)


def test_bivariate_normal(rng):
    size = 120
    rho = rng.choice([-1, 1], size) * np.tanh(rng.exponential(3, size).clip(0, 17))
    h = rng.normal(0, 2, size)
    near = np.sign(rho) * h + rng.normal(size=size) * 10 ** rng.uniform(-7, 0, size)
    k = np.where(rng.random(size) < 0.7, near, rng.normal(0, 2, size))
    with mp.workdps(36):
        expected = [float(exact_bivariate_ndtr(*case)) for case in zip(h, k, rho, strict=True)]
    assert_allclose(jax.jit(bivariate_ndtr)(h, k, rho), expected, rtol=0, atol=1e-14)


def test_bivariate_normal_limits():
    h, k = np.array([0.3, 0.3, 0.3, 0.3, np.inf]), np.array([-0.2, 0.3, 0.5, 0.5, 0.5])
    values = jax.jit(with_partials(bivariate_ndtr))(h, k, np.array([1, 1, -1, 0, 0.5]))
    a, b = special.ndtr(h), special.ndtr(k)
    assert_allclose(values[:, 0], [b[0], a[1], a[2] + b[2] - 1, a[3] * b[3], b[4]], atol=1e-15)
    assert np.isfinite(values).all()


def exact_matern(order, x):
    return 2 ** (1 - order) * x**order * mp.besselk(order, x) / mp.gamma(order)


@pytest.mark.slow
def test_matern_and_its_derivatives(rng):
    order, x = 10 ** rng.uniform(-2, 2, 50), 10 ** rng.uniform(-7, 2.3, 50)
    ours = jax.jit(with_partials(matern))(order, x)
    with mp.workdps(30):
        for row, v, z in zip(np.asarray(ours), map(mp.mpf, order), map(mp.mpf, x), strict=True):
            h = mp.mpf(1e-10)
            by_order = (exact_matern(v + h, z) - exact_matern(v - h, z)) / (2 * h)
            by_x = -(2 ** (1 - v)) * z**v * mp.besselk(v - 1, z) / mp.gamma(v)
            assert_allclose(row[0], float(exact_matern(v, z)), rtol=1e-12)
            assert_allclose(row[1], float(by_order), rtol=1e-9, atol=1e-12 * row[0])
            assert_allclose(row[2], float(by_x), rtol=1e-11)


@pytest.mark.slow
def test_wendland(rng):
    kappa, x = rng.uniform(0, 1, 30) ** 3 * 10, 10 ** rng.uniform(-5, 0, 30)
    mu = np.minimum(kappa + 2 + rng.exponential(10, 30), 50)

    def exact(k, m, x):
        k, m, x = mp.mpf(k), mp.mpf(m), mp.mpf(x)
        constant = mp.gamma(k + 1) * mp.gamma(2 * k + m + 1) / mp.gamma(2 * k + 1)
        constant /= mp.gamma(k + m + 1) * 2**m
        return (
            constant * (1 - x * x) ** (k + m) * mp.hyp2f1(m / 2, (m + 1) / 2, k + m + 1, 1 - x * x)
        )

    with mp.workdps(30):
        expected = [float(exact(*case)) for case in zip(kappa, mu, x, strict=True)]
    assert_allclose(jax.jit(wendland)(kappa, mu, x), expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "points"),
    [
        (bivariate_ndtr, [(0.3, -0.5, 0.6), (0.4, 0.4, 0.999), (1.0, -0.9, -0.98), (0.2, 0.1, 0)]),
        (matern, [(0.5, 0.3), (2.7, 4.0), (0.2, 0.01)]),
        (wendland, [(0.7, 4.5, 0.3), (2.0, 6.0, 0.9), (1.0, 5.0, 1.5)]),
    ],
)
def test_first_and_second_derivatives(function, points):
    def scalar(x):
        return function(*x)

    expand = jax.jit(lambda x: (*jax.value_and_grad(scalar)(x), jax.hessian(scalar)(x)))
    for x in np.array(points):
        _, gradient, hessian = expand(x)
        assert_allclose(gradient, differences(lambda x: expand(x)[0], x, 1e-6), 1e-6, 1e-8)
        assert_allclose(hessian, differences(lambda x: expand(x)[1], x, 1e-6), 1e-5, 1e-7)


def test_gamma_quantiles():
    p = np.concatenate([10.0 ** -np.arange(1, 12), [0.3, 0.5]])
    change = jax.jit(change_gamma_shape)
    for old, new in [(0.5, 0.1), (0.5, 0.7), (2.5, 2.3), (40.0, 40.2)]:
        for quantile in (stats.gamma.ppf, stats.gamma.isf):
            assert_allclose(change(quantile(p, old), old, new), quantile(p, new), rtol=1e-9)
