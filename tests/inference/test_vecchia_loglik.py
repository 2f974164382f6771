"""Vecchia's likelihood, against sums over all counts, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from jaxpoisson.fields.families import FAMILIES
from jaxpoisson.fields.parts import at_sites
from tests.fields.test_fields import example
from tests.helpers import differences

pytestmark = pytest.mark.compile_bound

RNG, KEY, KERNEL = np.random.default_rng(0), jax.random.key(0), jp.kernels.Exponential(0.5)
POINTS, COUNTS = RNG.random((7, 2)), np.array([0, 3, 1, 8, 0, 2, 5])
NEIGHBORS, COPULA = jp.find_neighbors(POINTS), jp.CopulaField(KERNEL, 0.2, shape=2.0)
FIELDS = {
    f"{dependence}-{family}": entry
    for dependence in FAMILIES
    for family, entry in FAMILIES[dependence].items()
}


def test_a_copula_has_the_probability_of_a_normal_box():
    ends = [stats.norm.ppf(stats.nbinom.cdf(COUNTS - k, 2, 2 / 4.5)) for k in (1, 0)]
    matrix = 0.8 * np.exp(-cdist(POINTS, POINTS) / 0.5) + 0.2 * np.eye(7)
    normal = stats.multivariate_normal(cov=matrix, seed=0, maxpts=200_000, abseps=1e-14)
    found = jp.vecchia_loglik(COPULA, 2.5, COUNTS, NEIGHBORS)
    assert_allclose(found, np.log(normal.cdf(ends[1], lower_limit=ends[0])), atol=0.05)


def test_each_term_is_in_the_callers_order_and_depends_on_earlier_counts_alone():
    terms = jp.vecchia_loglik(COPULA, 2.5, COUNTS, NEIGHBORS, pointwise=True)
    first, middle, *_ = order = NEIGHBORS.order[[0, 3, 1, 2, 4, 5, 6]]
    assert_allclose(terms[first], stats.nbinom.logpmf(COUNTS[first], 2, 2 / 4.5))
    changed = COUNTS + (np.arange(7) == middle)
    moved = jp.vecchia_loglik(COPULA, 2.5, changed, NEIGHBORS, pointwise=True) != terms
    assert moved[order].tolist() == [False, True, False, False, True, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELDS)
def test_the_probabilities_of_all_counts_add_up_to_one(name):
    neighbors = jp.find_neighbors([0.0, 0.1, 0.3])
    every = np.indices((16, 16, 16)).reshape(3, -1).T
    field, rate = at_sites(example(FIELDS[name]), np.array([0, 1, 0])), np.array([0.4, 0.7, 0.5])
    found = jax.vmap(lambda n: jp.vecchia_loglik(field, rate, n, neighbors))(every)
    assert_allclose(np.exp(found).sum(), 1, atol=2e-5)


@pytest.mark.slow
def test_a_real_survey_has_nearly_the_simulated_full_likelihood():
    trees = jp.datasets.lansing()
    fit = jp.fit(
        "blackoak ~ maple", trees, family="negbin", dependence="copula", method="ml", se=None
    )
    rate = np.exp(fit.params["Intercept"] + fit.params["maple"] * trees.maple.to_numpy())
    neighbors = jp.find_neighbors(trees[["x", "y"]])
    found = jp.vecchia_loglik(fit.field, rate, trees.blackoak.to_numpy(), neighbors)
    assert abs(found - fit.loglik) < 1


def loglik(x, make):
    """The log-likelihood as a function of a scale, a nugget, a margin, the rates and one site."""
    field = make(jp.kernels.Exponential(x[0]), x[1], x[2])
    points = jnp.array(POINTS.tolist())  # JAX would remember the precision of a NumPy array
    moved = NEIGHBORS.at(points.at[2, 0].add(x[4]))
    return jp.vecchia_loglik(field, 2 * jnp.exp(x[3] * points[:, 0]), COUNTS, moved)


MAKERS = {
    "copula": lambda *x: jp.CopulaField(*x[:2], shape=x[2]),
    "zip": lambda *x: jp.ZeroInflatedField(jp.PoissonField(*x[:2]), -x[2] / 2, 0.3),
    "lognormal": lambda *x: jp.LogGaussianField(*x[:2], variance=x[2]),
}
POINT = np.array([0.5, 0.2, 1.5, 0.4, 0.0])


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
def test_derivatives_agree_with_differences_in_both_precisions(name):
    def function(x):
        return loglik(x, MAKERS[name])

    both, hessian = jax.jit(jax.value_and_grad(function)), jax.jit(jax.hessian(function))
    (value, gradient), curvature = both(POINT), hessian(POINT)
    assert_allclose(gradient, differences(lambda x: both(x)[0], POINT), rtol=1e-5, atol=1e-7)
    assert_allclose(curvature, differences(lambda x: both(x)[1], POINT), rtol=1e-4, atol=1e-6)
    if name == "copula":
        with jax.enable_x64(False):
            values, gradients = jax.vmap(both)(np.stack([POINT + 0.1, POINT]))
            single = hessian(POINT)
        assert values.dtype == single.dtype == np.float32
        assert_allclose(values[1], value, atol=0.01)
        assert_allclose(gradients[1], gradient, rtol=0.01, atol=0.01)
        assert_allclose(single, curvature, rtol=0.02, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "size"), [(60, 20), (600, 10)])
def test_batches_of_sites_average_to_the_whole(n, size, rng):
    """The smaller survey is taken whole in the earlier sweeps, and the larger is not."""
    points, counts = rng.random((n, 2)), rng.poisson(2, n)
    neighbors = jp.find_neighbors(points, neighbors=4)

    @jax.jit
    @jax.value_and_grad
    def of(x, batch):
        field = jp.CopulaField(jp.kernels.Exponential(x[0]), 0.1, zero_probit=-points[:, 1])
        return jp.vecchia_loglik(
            field, jnp.exp(x[1] * points[:, 0]), counts, neighbors, batch=batch
        )

    x = np.array([0.2, 0.5])
    parts = [np.hstack(of(x, batch)) for batch in rng.permutation(n).reshape(-1, size)]
    assert_allclose(np.mean(parts, axis=0), np.hstack(of(x, None)), rtol=1e-9)


@pytest.mark.slow
def test_other_geometries_match_the_same_correlations_in_the_plane():
    field = jp.CopulaField(jp.kernels.Exponential(300.0), 0.1)
    degrees = jp.Sites(np.column_stack([5 * POINTS[:, 0], np.zeros(7)]), metric="great_circle")
    on_sphere = jp.vecchia_loglik(field, 2.5, COUNTS, jp.find_neighbors(degrees))
    line = jp.find_neighbors(np.radians(5 * POINTS[:, 0]) * 6371.0088)
    assert_allclose(on_sphere, jp.vecchia_loglik(field, 2.5, COUNTS, line), rtol=1e-6)

    areas = jp.Sites([0, 1], metric=jp.Graph(1 - np.eye(2)))
    field = jp.CopulaField(jp.kernels.CAR(0.6))
    found = jp.vecchia_loglik(field, 2.5, COUNTS[1:3], jp.find_neighbors(areas))
    assert_allclose(
        found, jp.pairwise_loglik(field, 2.5, COUNTS[1:3], jp.find_pairs(areas)), atol=1e-3
    )


def test_a_kernel_that_is_not_stationary_gets_the_users_coordinates():
    warped = jp.CopulaField(jp.kernels.Warped(KERNEL, jnp.sqrt), 0.2, shape=2.0)
    expected = jp.vecchia_loglik(COPULA, 2.5, COUNTS, NEIGHBORS.at(np.sqrt(POINTS)))
    assert_allclose(jp.vecchia_loglik(warped, 2.5, COUNTS, NEIGHBORS), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"neighbors": jp.find_pairs(POINTS)}, "must come from find_neighbors"),
        ({"counts": COUNTS / 2}, "whole numbers from 0 up"),
        ({"rate": np.ones(3)}, "one value for each of the 7 sites"),
        ({"batch": np.array([7])}, "site numbers from 0 to 6"),
        ({"batch": COUNTS > 0}, "a vector of site numbers"),
        ({"field": jp.ExponentialField(KERNEL)}, "needs a field with"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"field": COPULA, "rate": 2.5, "counts": COUNTS, "neighbors": NEIGHBORS}
    with pytest.raises(ValueError, match=message):
        jp.vecchia_loglik(**arguments | changes)


def model(params, covariate):
    field = jp.CopulaField(jp.kernels.Exponential(jnp.exp(params[0])), 0.1)
    return field, jnp.exp(params[1] + params[2] * covariate)


@pytest.mark.slow
def test_estimate_and_sandwich_take_neighbours(rng):
    points, covariate, truth = rng.random((500, 2)), rng.normal(size=500), np.array([-2.5, 1, 0.5])
    counts = jp.simulate(KEY, *model(truth, covariate), points)
    data = counts, jp.find_neighbors(points, neighbors=8), covariate
    found = jp.estimate(model, np.array([-2.0, 0, 0]), *data)
    assert found.converged
    assert_allclose(found.loglik, jp.vecchia_loglik(*model(found.params, covariate), *data[:2]))
    errors = jp.sandwich(KEY, model, found.params, *data, replicates=300)
    assert (np.abs(found.params - truth) < 3 * errors.std_errors).all()
    # A real likelihood has J = H.
    assert_allclose(errors.variability.diagonal(), errors.curvature.diagonal(), rtol=0.3)
    rough = jp.estimate(model, np.array([-2.0, 0, 0]), *data, batch_size=32, key=KEY, max_steps=800)
    assert (np.abs(rough.params - found.params) < errors.std_errors).all()
