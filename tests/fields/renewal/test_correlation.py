import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxpoisson as jp
from tests.helpers import differences, with_partials

pytestmark = pytest.mark.compile_bound

unequal = jax.jit(with_partials(jp.count_correlation))


def theorem_1(rho, a, b):
    q = 1 - rho**2
    k = np.arange(1, 2 * max(a, b) / q + 200)
    terms = special.gammainc(k, a / q) * special.gammainc(k, b / q)
    return rho**2 * q * terms.sum() / np.sqrt(a * b)


@pytest.fixture
def cases(rng):
    rho = np.tanh(rng.uniform(0.01, 3.5, 200))
    a = 10 ** rng.uniform(-9, 2.5, 200)
    return rho, a, np.where(rng.random(200) < 0.7, a * rng.lognormal(0, 0.5, 200), a[::-1])


@pytest.mark.slow
def test_theorem_1(cases):
    expected = [theorem_1(*case) for case in zip(*cases, strict=True)]
    assert_allclose(unequal(*cases)[:, 0], expected, rtol=1e-10)


@pytest.mark.slow
def test_derivatives(cases):
    for case, ours in zip(np.transpose(cases), unequal(*cases), strict=True):
        step = 1e-5 * np.array([case[0] * (1 - case[0]), *case[1:]])
        expected = differences(lambda x: theorem_1(*x), case, step)
        assert_allclose(ours[1:] * step, expected * step, atol=1e-12 * ours[0])


@pytest.mark.slow
def test_bessel_form_agrees(cases):
    rho, a, _ = cases
    general = np.asarray(unequal(rho, a, a))
    expected = np.column_stack([general[:, :2], general[:, 2] + general[:, 3]])
    assert_allclose(with_partials(jp.count_correlation)(rho, a), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rates", [(2.0,), (0.01,), (2.0, 2.0)])
def test_hessian(rates):
    def function(x):
        return jp.count_correlation(*x)

    both = jax.jit(lambda x: (jax.grad(function)(x), jax.hessian(function)(x)))
    for rho in (0.0, 0.6, 0.999):
        x = np.array([rho, *rates])
        assert_allclose(both(x)[1], differences(lambda x: both(x)[0], x, 1e-7), 1e-5, 1e-6)


def test_limits():
    rho = np.resize([0.0, 1.0, -1.0, 0.5, 0.5, 1.0], 200)
    a, b = np.resize([2.0, 2.0, 1.0, 0.0, 0.0, 0.0], 200), np.resize([3.0, 2, 4, 0, 3, 0], 200)
    values = unequal(rho, a, b)
    assert_allclose(values[:6, 0], [0, 1, 0.5, 0, 0, 1])
    assert np.isfinite(values).all()
    values = with_partials(jp.count_correlation)(rho, a)
    assert_allclose(values[:6, 0], [0, 1, 1, 0, 0, 1])
    assert_allclose(values[3, 2], 0.25 / 0.75)
    assert np.isfinite(values).all()
