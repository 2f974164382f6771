from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson import kernels as k
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.parameters import named_parameters

pytestmark = pytest.mark.compile_bound

H = np.array([0, 0.05, 0.3, 0.49, 0.5, 2.0])
X = H / 0.5
REST = np.maximum(1 - X, 0)


@jax.jit
def matrix(kernel, sites):
    return kernel.correlation(Lag.between(sites, sites))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (k.Exponential(0.5), np.exp(-X)),
        (k.Matern32(0.5), (1 + X) * np.exp(-X)),
        (k.Matern52(0.5), (1 + X + X**2 / 3) * np.exp(-X)),
        (k.Matern(0.5, 2.5), (1 + X + X**2 / 3) * np.exp(-X)),
        (k.PoweredExponential(0.5, 0.7), np.exp(-(X**0.7))),
        (k.Cauchy(0.5, 1.5), (1 + X**2) ** -1.5),
        (k.Askey(0.5), REST**4),
        (k.Askey(0.5, 1.5), REST**1.5),
        (k.Spherical(0.5), np.where(X < 1, 1 - 1.5 * X + 0.5 * X**3, 0)),
        (k.Wendland(0.5, 0.0), REST**4),
        (k.Wendland(0.5, 1.0, power=3), REST**4 * (1 + 4 * X)),
    ],
)
def test_isotropic_values_and_finite_gradients(kernel, expected):
    values, by_parameters = jax.jit(lambda c: (c(H), jax.grad(lambda c: c(H).sum())(c)))(kernel)
    assert_allclose(values, expected, atol=1e-13)
    assert np.isfinite(jax.tree.leaves(by_parameters)).all()


def test_practical_range():
    assert_allclose(k.Exponential(2.0).practical_range_of("scale", 0.05), 2 * np.log(20), rtol=1e-6)
    assert_allclose(k.Askey(2.0).practical_range_of("scale", 0.05), 2 * (1 - 0.05**0.25), rtol=1e-6)
    kernel = k.Gneiting(2.0, 3.0, power=1.5, time_power=0.8)
    h, u = (kernel.practical_range_of(name, 0.05) for name in ("scale", "time_scale"))
    assert_allclose(matrix(kernel, jp.Sites([0, h, 0], [0, 0, u]))[0], [1, 0.05, 0.05])


def test_anisotropy():
    along = np.array([np.cos(0.4), np.sin(0.4)])
    sites = jp.Sites([[0, 0], along, [-along[1], along[0]]])
    values = matrix(k.Anisotropic(k.Exponential(2.0), 0.4, 0.25), sites)
    assert_allclose(values[0], np.exp([0, -0.5, -2]))
    kernel = k.Anisotropic(k.Exponential(2.0), 0.4, 0.25, vertical_ratio=0.1)
    assert_allclose(matrix(kernel, jp.Sites([[0, 0, 0], [0, 0, 1]]))[0, 1], np.exp(-5))


def test_sums_and_products():
    a, b, sites = k.Exponential(0.5), k.Askey(0.5), jp.Sites(H)
    assert_allclose(matrix(a + b, sites)[0], (np.exp(-X) + REST**4) / 2)
    assert_allclose(matrix(k.Sum(a, b, 0.2), sites)[0], 0.2 * np.exp(-X) + 0.8 * REST**4)
    assert_allclose(matrix(a * b, sites)[0], np.exp(-X) * REST**4)
    names = list(named_parameters(jp.PoissonField(k.Separable(a + b, a)), "euclidean"))
    assert names == ["scale_1", "scale_2", "weight", "time_scale", "nugget"]


def test_space_time(rng):
    sites = jp.Sites(rng.random((60, 2)), rng.integers(0, 5, 60))
    h = np.linalg.norm(sites.points()[:, None] - sites.points()[None], axis=2)
    u = np.abs(sites.time[:, None] - sites.time[None])
    separable = matrix(k.Separable(k.Exponential(0.3), k.Exponential(2.0)), sites)
    assert_allclose(separable, np.exp(-h / 0.3 - u / 2))
    gneiting = matrix(k.Gneiting(0.3, 2.0, 1.0), sites)
    assert_allclose(gneiting, np.exp(-h / 0.3 / np.sqrt(1 + u / 2)) / (1 + u / 2))
    assert np.linalg.eigvalsh(gneiting).min() > 0


@pytest.mark.parametrize("size", [6, 80])
def test_car_is_the_normalised_inverse_of_its_precision(size, rng):
    weights = np.triu(rng.random((size, size)) < 3 / size, 1) * rng.uniform(1, 2, (size, size))
    weights += weights.T
    weights[0] = weights[:, 0] = 0
    degree = weights.sum(axis=1)
    covariance = np.linalg.inv(np.diag(np.where(degree > 0, degree, 1)) - 0.8 * weights)
    spread = np.sqrt(covariance.diagonal())
    ours = matrix(k.CAR(0.8), jp.Sites(np.arange(size), metric=jp.Graph(weights)))
    assert_allclose(ours, covariance / np.outer(spread, spread), atol=1e-13)


class Wave(k.Isotropic):
    scale: float
    damping: float = 0.5

    bounds: ClassVar = {"damping": (0.1, 1.0)}

    def __call__(self, distance):
        return jnp.cos(distance / self.scale) * jnp.exp(-self.damping * distance)


PLANE = np.array([[0.0, 0], [1, 1]])
SPHERE = jp.Sites(PLANE, metric="great_circle")


@pytest.mark.parametrize(
    ("kernel", "sites", "message"),
    [
        (k.Exponential(-1.0), PLANE, "scale must be finite and above 0"),
        (k.Matern32(1.0), SPHERE, "not a valid correlation under the great_circle"),
        (k.Exponential(1.0) * k.Cauchy(1.0), SPHERE, "Cauchy kernel is not a valid"),
        (k.Matern(1.0, 1.5), SPHERE, "smoothness must be from 0.01 to 0.5 under the great"),
        (k.PoweredExponential(1.0, 1.5), SPHERE, "power must be from 0.05 to 1 "),
        (k.Wendland(30000.0), SPHERE, "scale must be from"),
        (k.Wendland(1.0, 2.0, power=3), PLANE, "smoothness must be from 0 to 1"),
        (k.Askey(1.0, 1.2), PLANE, "at most 1 dimensions"),
        (k.Anisotropic(k.Exponential(1.0)), PLANE[:, 0], "two coordinates"),
        (k.CAR(), PLANE, "a Graph"),
        (k.Gneiting(1.0, 1.0), PLANE, "needs times"),
        (k.Gneiting(1.0, 1.0), jp.Sites(PLANE, [0, 1], "chordal"), "decay=1.5"),
        (k.Exponential(1.0), jp.Sites(PLANE, [0, 1]), "would ignore"),
        (Wave(1.0), SPHERE, "Wave kernel is not a valid"),
        (Wave(1.0, 2.0), PLANE, "damping must be from 0.1 to 1"),
        (Wave(0.1, 0.1), np.random.default_rng(0).random((30, 2)), "not positive definite"),
    ],
)
def test_invalid_kernels_are_refused(kernel, sites, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(jax.random.key(0), jp.PoissonField(kernel), 1.0, sites)
