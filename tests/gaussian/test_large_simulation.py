"""The circulant and patchwork samplers of large surveys."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson import kernels as k
from jaxpoisson.gaussian.samplers.choice import choose_sampler, correlation_errors
from jaxpoisson.gaussian.samplers.circulant import CirculantSampler
from jaxpoisson.gaussian.samplers.patchwork import PatchworkSampler
from jaxpoisson.geometry.sites import Lag

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(0)


def grid(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


@pytest.mark.parametrize(
    ("kernel", "sites"),
    [
        (
            k.Anisotropic(k.Exponential(30.0), 0.6, 0.3),
            jp.Sites(5e5 + grid(60, 50)[::-1] * [[5, 7]]),
        ),
        (k.Askey(6.0), jp.Sites(grid(70, 60)[np.arange(4200) % 3 > 0])),
        (k.Gneiting(1.0, 1.0, decay=3.0), jp.Sites(grid(300, 10)[:, 0], grid(300, 10)[:, 1])),
    ],
)
def test_grids_get_an_exact_circulant_embedding(kernel, sites):
    sampler = choose_sampler(kernel, 0.1, sites)
    assert isinstance(sampler, CirculantSampler)
    shape, cell = sampler.amplitude.shape, np.asarray(sampler.cell)
    on_torus = np.fft.fftn(np.asarray(sampler.amplitude) ** 2).real
    for site in (0, 1234):
        lags = tuple(
            (index - index[site]) % m
            for index, m in zip(np.unravel_index(cell, shape), shape, strict=True)
        )
        wanted = jax.jit(lambda a, b: kernel.correlation(Lag(a, b)))(sites.select(site), sites)
        assert_allclose(on_torus[lags], wanted, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("scattered", [False, True])
def test_large_fields_have_poisson_margins_and_the_right_correlation(scattered, rng):
    coords = rng.uniform(0, 80, (6400, 2)) if scattered else grid(80, 80)
    field = jp.PoissonField(k.Exponential(3.0), 0.1)
    counts = np.asarray(jp.simulate(KEY, field, 2.0, coords, 60))
    assert_allclose(
        np.bincount(counts.ravel())[:8] / counts.size, stats.poisson.pmf(range(8), 2), atol=4e-3
    )
    pairs = jp.find_pairs(coords, 3.0)
    seen = ((counts[:, pairs.i] - 2) * (counts[:, pairs.j] - 2)).mean(axis=0) / 2
    wanted = np.asarray(jp.count_correlation(0.9 * np.exp(-pairs.distance / 3), 2.0))
    for band in (pairs.distance < 1.2, pairs.distance > 2):
        assert abs(seen[band].mean() - wanted[band].mean()) < 0.012


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "metric"),
    [(k.Exponential(3.0), "euclidean"), (k.Exponential(3000.0), "great_circle")],
)
def test_patchwork_has_unit_variances_and_small_errors(kernel, metric, rng):
    coords = rng.uniform(0, 80, (6400, 2))
    coords[1] = coords[0]
    sites = jp.Sites(coords, metric=metric)
    sampler = choose_sampler(kernel, 0.0, sites)
    assert isinstance(sampler, PatchworkSampler)
    every = np.arange(6400)
    assert_allclose(sampler.correlation(every, every), 1, rtol=0, atol=1e-13)
    close = jp.find_pairs(sites)
    for i, j in ((close.i[::8], close.j[::8]), (every[:2000], every[-2000:])):
        assert np.sqrt(np.mean(correlation_errors(sampler, kernel, 0.0, sites, i, j) ** 2)) < 0.005


def test_a_poor_approximation_is_reported(rng):
    needle = k.Anisotropic(k.Matern52(10.0), 0.7, 0.01)
    with pytest.warns(RuntimeWarning, match=r"correlations are off by about.*exact=True"):
        choose_sampler(needle, 0.0, jp.Sites(rng.uniform(0, 80, (6400, 2))))


def test_an_exact_simulation_too_large_for_memory_is_refused(rng):
    field = jp.PoissonField(k.Exponential(0.01))
    with pytest.raises(ValueError, match=r"500,000 × 500,000 matrix.*GiB.*without exact=True"):
        jp.simulate(KEY, field, 1.0, rng.random((500_000, 2)), exact=True)


class Warped(k.Kernel):
    """An exponential kernel whose range is shorter beyond the first coordinate `edge`."""

    edge: float

    def correlation(self, lag):
        (x0, y0), (x1, y1) = lag.start.axes, lag.end.axes
        x0, x1 = (x + 9 * jax.nn.relu(x - self.edge) for x in (x0, x1))
        return jax.numpy.exp(-jax.numpy.hypot(x1 - x0, y1 - y0) / 5)


@pytest.mark.parametrize("edge", [20.0, 44.0])
def test_a_kernel_that_is_not_stationary_gets_no_circulant_embedding(edge):
    sites = jp.Sites(grid(46, 46))
    assert CirculantSampler.build(Warped(edge), 0.0, sites) is None
    assert CirculantSampler.build(Warped(edge) * k.Exponential(9.0), 0.0, sites) is None
    assert CirculantSampler.build(k.Anisotropic(k.Exponential(5.0)), 0.0, sites) is not None


@pytest.mark.slow
def test_a_grid_is_simulated_with_the_correlations_of_such_a_kernel():
    draws = choose_sampler(Warped(20.0), 0.0, jp.Sites(grid(46, 46)), exact=True).draw(KEY, 100)
    draws = np.reshape(draws, (100, 46, 46))
    found = [np.mean(draws[:, x : x + 9] * draws[:, x + 1 : x + 10]) for x in (0, 30)]
    assert_allclose(found, np.exp(-np.array([1, 10]) / 5), atol=0.06)
