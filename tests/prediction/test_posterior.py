"""The Gaussian fields given the counts, against plain expectation propagation with SciPy."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.prediction.predictive.forecast import Forecast
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.total import Totals

pytestmark = pytest.mark.compile_bound

KERNEL = jp.kernels.Exponential(0.25)
FIELD = jp.CopulaField(KERNEL, 0.1)


def survey(n, m, field=FIELD):
    """Observed places with their counts, and new places."""
    rng = np.random.default_rng(n)
    old, new = (LatentSites.of(field, 1.5, jp.Sites(rng.random((k, 2)))) for k in (n, m))
    return old, rng.poisson(1.5 + np.sin(6 * old.sites.axes[0])).astype(float), new


def by_scipy(points, counts, target):
    """The field's mean and variance at one point, from the moments of truncated normals."""
    prior = 0.9 * np.exp(-cdist(points, points) / 0.25) + 0.1 * np.eye(len(points))
    ends = stats.norm.ppf(stats.poisson.cdf([counts - 1, counts], 1.5))
    precision, weighted, inverse = *np.zeros((2, len(points))), np.linalg.inv(prior)
    for _ in range(40):
        covariance = np.linalg.inv(inverse + np.diag(precision))
        variance = 1 / (1 / covariance.diagonal() - precision)
        mean = variance * (covariance @ weighted / covariance.diagonal() - weighted)
        centre, spread = stats.truncnorm.stats(*(ends - mean) / variance**0.5, mean, variance**0.5)
        precision += 0.7 * (1 / spread - 1 / variance - precision)
        weighted += 0.7 * (centre / spread - mean / variance - weighted)
    cross = 0.9 * np.exp(-cdist([target], points)[0] / 0.25)
    weights = np.linalg.solve(prior + np.diag(1 / precision), cross)
    return weights @ (weighted / precision), 1 - weights @ cross


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "n", "m"), [("dense", 270, 300), ("local", 80, 1100), ("local", 2000, 20)]
)
def test_the_fields_at_new_places(method, n, m):
    """The local cases have groups that overlap much, and groups that hardly do."""
    old, counts, new = survey(n, m)
    found = LatentMoments.joined(Posterior(KERNEL, old, counts, method, 12).at(new))
    points = old.sites.points()
    for k in [m - 1] if method == "dense" else [0, m // 2, m - 1]:
        target = new.sites.points()[k]
        near = np.argsort(cdist([target], points)[0])[: n if method == "dense" else 12]
        expected = by_scipy(points[near], counts[near], target)
        assert_allclose([found.mean[0, k], found.variance[0, k]], expected, atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "local"])
def test_a_left_out_field_is_given_the_other_counts(method):
    old, counts, _ = survey(13, 1)
    found = LatentMoments.joined(Posterior(KERNEL, old, counts, method, 12).left_out())
    expected = by_scipy(old.sites.points()[1:], counts[1:], old.sites.points()[0])
    assert_allclose([found.mean[0, 0], found.variance[0, 0]], expected, atol=3e-3)


class RanksInNumPy(Ranks):
    def correlations(self, other, kernel):
        return [np.sqrt((1 - self.nugget) * (1 - other.nugget)) * kernel]


class FieldInNumPy(jp.CopulaField):
    def latent_representation(self, rate):
        return RanksInNumPy(self.margin(rate), jnp.asarray(self.nugget))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "local"])
def test_a_link_may_compute_its_correlations_in_numpy(method):
    results = []
    for field in FIELD, FieldInNumPy(KERNEL, 0.1):
        old, counts, new = survey(270, 300, field)
        assert new.needs_host() == (field is not FIELD)
        posterior = Posterior(KERNEL, old, counts, method, 12)
        totals = Totals(posterior, new, np.zeros(300, int), np.ones(300))
        results.append([*Forecast(posterior.at(new)).mean, totals.mse({0: 1})])
    assert_allclose(*results, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "local"])
def test_another_size_of_one_class_compiles_nothing_and_copies_nothing_implicitly(
    method, compilations
):
    for n, m in (30, 5), (120, 1100):
        compilations.clear()
        old, counts, new = survey(n, m)
        with jax.transfer_guard("disallow"):
            posterior = Posterior(KERNEL, old, counts, method, 12)
            Forecast(posterior.at(new)).quantiles([0.5])
            Totals(posterior, new, np.zeros(m, int), np.ones(m)).mse({0: 1})
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "local"])
def test_with_no_nugget_a_count_is_repeated_at_the_same_rate_only(method):
    field = jp.CopulaField(KERNEL, 0.0)
    old, counts, _ = survey(270, 1, field)
    rate = np.where(np.arange(270) % 2, 1.5, 2.0)
    chunks = Posterior(KERNEL, old, counts, method, 12).at(LatentSites.of(field, rate, old.sites))
    assert_array_equal(LatentMoments.joined(chunks).copied, np.where(rate == 1.5, counts, -1))


class Step(jp.kernels.Isotropic):
    scale: float

    def __call__(self, distance):
        return 1.0 * (distance < self.scale)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "local"])
def test_a_kernel_that_is_not_positive_definite_is_refused(method):
    old, counts, new = survey(80, 20)
    with pytest.raises(ValueError, match="Step kernel is not positive definite"):
        list(Posterior(Step(0.25), old, counts, method, 12).at(new))


def compare_devices():
    """Predict on three devices and on one. It runs in a process that has three."""
    jax.config.update("jax_enable_x64", True)
    old, counts, new = survey(270, 1100)
    for method in "dense", "local":
        results = []
        for devices in tuple(jax.devices()), ():
            chunks = list(Posterior(KERNEL, old, counts, method, 12, devices).at(new, weights=True))
            forecast = Forecast(chunks, devices)
            weights = np.concatenate([chunk.kriging.weights.ravel() for chunk in chunks])
            results.append(np.hstack([forecast.mean, *forecast.quantiles([0.9]), weights]))
        assert_allclose(*results, atol=1e-10)


@pytest.mark.slow
def test_several_devices_give_the_same_prediction():
    script = f"import {__name__} as tests; tests.compare_devices()"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=600)
