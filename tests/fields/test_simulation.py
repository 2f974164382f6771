import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpoisson as jp
from jaxpoisson.fields.renewal.general import weibull_fields
from jaxpoisson.gaussian.samplers.dense import DenseSampler

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(3)
KERNEL = jp.kernels.Exponential(1.0)
LINE = np.array([0.0, 0.2, 1.0])


@pytest.mark.slow
def test_no_cap_on_the_count_and_rate_zero():
    rate = np.array([0.0, 3000.0, 0.5])
    counts = np.asarray(jp.simulate(KEY, jp.PoissonField(KERNEL), rate, LINE, (10, 30)))
    assert counts.shape == (10, 30, 3)
    assert not counts[..., 0].any()
    assert abs(counts[..., 1].mean() - 3000) < 4 * np.sqrt(3000 / 300)
    assert 0.7 < counts[..., 1].var() / 3000 < 1.3


def test_repeated_sites_without_a_nugget_are_equal():
    counts = np.asarray(jp.simulate(KEY, jp.PoissonField(KERNEL), 4.0, [0.0, 0.5, 0.0], 2000))
    assert_array_equal(counts[:, 0], counts[:, 2])
    assert abs(counts.mean() - 4) < 0.15


@pytest.mark.slow
def test_a_very_smooth_kernel():
    field = jp.PoissonField(jp.kernels.PoweredExponential(1.0, 2.0))
    counts = np.asarray(jp.simulate(KEY, field, 4.0, np.linspace(0, 1, 60), 2000))
    assert abs(counts.mean() - 4) < 0.15
    assert abs(np.corrcoef(counts.T)[0, -1] - jp.count_correlation(np.exp(-1), 4.0)) < 0.08


@pytest.mark.slow
def test_under_jit_and_vmap():
    def simulate(key, scale, rate):
        return jp.simulate(key, jp.PoissonField(jp.kernels.Exponential(scale)), rate, LINE)

    keys, rates = jax.random.split(KEY, 3), np.array([2.0, 30.0, np.inf])
    batch = jax.jit(jax.vmap(simulate, (0, None, 0)))(keys, 1.0, rates)
    assert_array_equal(batch[1], simulate(keys[1], 1.0, 30.0))
    assert (batch[2] == -1).all()
    with pytest.raises(ValueError, match="at most 1e"):
        simulate(KEY, 1.0, 1e12)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [1.0, 2.5, 0.7])
def test_gamma_waiting_times(shape):
    field = jp.RenewalField(KERNEL, waiting="gamma", shape=shape)
    far_apart = np.add.outer(100 * np.arange(80), LINE).ravel()
    counts = np.asarray(jp.simulate(KEY, field, 3.0, far_apart, 125)).reshape(10_000, 3)
    at_least = special.gammainc(shape * np.arange(1, 9), shape * 3.0)
    assert_allclose((counts[:, :1] >= np.arange(1, 9)).mean(axis=0), at_least, atol=0.02)
    near, far = np.corrcoef(counts.T)[0, 1:]
    assert near > 0.4 > 0.2 > far > 0.03


@pytest.mark.slow
def test_weibull_waiting_times():
    law = stats.weibull_min(1.8, scale=1 / special.gamma(1 + 1 / 1.8))
    waits = weibull_fields(1.8, KEY, DenseSampler(KERNEL, 0.0, jp.Sites(LINE)), 5000)
    assert stats.kstest(waits[:, 1], law.cdf).pvalue > 1e-3
    field = jp.RenewalField(KERNEL, waiting="weibull", shape=1.8)
    counts = np.asarray(jp.simulate(KEY, field, 3.0, LINE, 10_000))[:, 1]
    direct = (law.rvs((50_000, 20), random_state=0).cumsum(axis=1) < 3).sum(axis=1)
    assert_allclose([counts.mean(), counts.var()], [direct.mean(), direct.var()], atol=0.06)


@pytest.mark.slow
def test_exponential_field_simulation_matches_its_density():
    rate, rho = np.array([2.0, 0.5, 1.0]), np.exp(-0.2)
    draws = np.asarray(jp.simulate(KEY, jp.ExponentialField(KERNEL), rate, LINE, 40_000))
    assert stats.kstest(draws[:, 1], stats.expon(scale=2).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(draws.T)[0, 1] - rho**2) < 0.02
    nodes, weights = special.roots_sh_legendre(80)
    density = jax.jit(jp.ExponentialField.bivariate_logpdf)
    for a, b, share in [(0.4, 3.0, np.mean((draws[:, :2] < [0.4, 3]).all(axis=1))), (10, 40, 1)]:
        table = np.exp(density(a * nodes[:, None], b * nodes[None], 2.0, 0.5, rho))
        assert_allclose(a * b * weights @ table @ weights, share, atol=1e-6 if share == 1 else 0.01)


@pytest.mark.slow
def test_joint_density_on_a_line():
    position, w = np.array([0.9, 0.0, 0.3, 1.0]), np.array([0.4, 1.3, 0.2, 2.0])
    rate, order = np.array([1.0, 2.0, 0.5, 1.5]), np.argsort(position)
    a, rho = (rate * w)[order], np.exp(-np.diff(position[order]))
    q = 1 - rho**2
    exponent = a[0] / q[0] + a[-1] / q[-1]
    exponent += ((1 - rho[:-1] ** 2 * rho[1:] ** 2) * a[1:-1] / (q[:-1] * q[1:])).sum()
    paper = np.exp(-exponent) * np.prod(special.i0(2 * rho * np.sqrt(a[:-1] * a[1:]) / q) / q)
    ours = jp.ExponentialField(KERNEL).line_logpdf(w, rate, position)
    assert_allclose(ours, np.log(paper * rate.prod()))
    with pytest.raises(ValueError, match="Exponential and one coordinate"):
        jp.ExponentialField(jp.kernels.Askey(1.0)).line_logpdf(w, rate, position)
