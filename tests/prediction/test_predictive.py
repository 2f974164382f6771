"""The public predictive distribution, against fits, its own draws and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp
from tests.helpers import differences

pytestmark = pytest.mark.compile_bound

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
OLD, NEW, WEIGHTS = RNG.random((30, 2)), 0.3 + 0.4 * RNG.random((6, 2)), RNG.random(6)
COUNTS = RNG.poisson(np.exp(1.5 * np.sin(5 * OLD[:, 0])))
FIELD = jp.PoissonField(jp.kernels.Exponential(0.5), 0.05)
EITHER = pytest.mark.parametrize("neighbors", [None, pytest.param(8, marks=pytest.mark.slow)])


def test_it_is_the_predictor_of_a_fit(effort_fit, effort_table):
    new = effort_table[:20].assign(x=effort_table.x + 0.02)
    intercept, slope = effort_fit.params[["Intercept", "u"]]
    rate, new_rate = (
        (t.area * np.exp(intercept + slope * t.u)).values for t in (effort_table, new)
    )
    observed = rate, effort_table.n.to_numpy(), effort_table[["x", "y"]]
    found = jp.predictive(effort_fit.field, *observed, new_rate, new[["x", "y"]])
    columns = (
        found.mean,
        found.variance,
        *found.quantile(np.array([[0.05], [0.95]])),
        1 - found.cdf(2.5),
    )
    assert_allclose(np.transpose(columns), effort_fit.predict(new, exceed=2), rtol=1e-6, atol=1e-9)
    assert found.converged


@EITHER
def test_probabilities_moments_and_quantiles_agree(neighbors):
    found = jp.predictive(FIELD, 2.0, COUNTS, OLD, 2.0, NEW, neighbors=neighbors)
    counts = np.arange(40.0)
    pmf = np.exp(found.log_prob(counts[:, None]))
    assert_allclose(found.cdf(counts[:, None]), pmf.cumsum(axis=0), atol=1e-6)
    assert_allclose(found.mean, counts @ pmf, 1e-6)
    assert_allclose(found.variance, counts**2 @ pmf - (counts @ pmf) ** 2, 1e-5)
    assert_array_equal(found.quantile(0.7), (pmf.cumsum(axis=0) < 0.7).sum(axis=0))
    assert_array_equal(found.log_prob(np.array([[-1], [0.5]])), np.full((2, 6), -np.inf))
    assert_array_equal(found.cdf(np.array([[-0.5], [np.inf]])), [[0] * 6, [1] * 6])


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 12])
def test_joint_draws_have_the_moments_of_sites_and_totals(neighbors):
    field = jp.ZeroInflatedField(jp.PoissonField(jp.kernels.Exponential(2.0)), -1.0, 0.2)
    counts = jp.simulate(KEY, field, 6.0, OLD)
    found = jp.predictive(field, 6.0, counts, OLD, 6.0, NEW + 1, neighbors=neighbors)
    draws = found.sample(KEY, (2, 10_000)).reshape(-1, 6)
    assert_allclose(draws.mean(axis=0), found.mean, rtol=0.02)
    assert_allclose(draws.var(axis=0), found.variance, rtol=0.05)
    mean, variance = found.total(WEIGHTS)
    assert_allclose(mean, WEIGHTS @ found.mean)
    # A total leaves out the covariances of the counts' nonlinear parts, which are positive.
    assert 0.85 < variance / np.var(draws @ WEIGHTS) < 1
    assert variance > 1.5 * WEIGHTS**2 @ found.variance


def predict(x, neighbors):
    """The prediction as a function of a scale, a nugget, both rates and both sets of sites."""
    field = jp.PoissonField(jp.kernels.Exponential(x[0]), x[1])
    # JAX would remember the precision in which it first traced a NumPy array.
    old, new = jnp.array(OLD.tolist()), jnp.array(NEW.tolist())
    old, new = old + x[4] * old**2, new + x[5]
    return jp.predictive(field, x[2], COUNTS, old, x[3], new, neighbors=neighbors)


def figures(x, neighbors):
    found = predict(x, neighbors)
    by_site = found.mean, found.variance, found.log_prob(2), found.cdf(1)
    weights = jnp.array(WEIGHTS.tolist())
    return jnp.stack([*(weights @ values for values in by_site), *found.total(WEIGHTS)])


POINT = np.array([0.5, 0.1, 2.0, 1.5, 0.0, 0.0])


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 8])
def test_it_is_the_same_under_transformations_in_both_precisions(neighbors):
    def everything(x):
        found = predict(x, neighbors)
        return figures(x, neighbors), found.quantile(0.9), found.sample(KEY, 50)

    expected = everything(POINT)
    batch = jax.jit(jax.vmap(everything))(np.stack([POINT + 0.05, POINT]))
    for found, wanted in zip(batch, expected, strict=True):
        assert_allclose(found[1], wanted, rtol=1e-7)
    returned = jax.jit(predict, static_argnums=1)(POINT, neighbors)
    assert_allclose(returned.total(WEIGHTS), expected[0][-2:], rtol=1e-7)
    with jax.enable_x64(False):
        for function in figures, jax.jit(figures, static_argnums=1):
            single = function(POINT, neighbors)
            assert single.dtype == np.float32
            assert_allclose(single, expected[0], rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 8])
def test_derivatives_agree_with_differences(neighbors):
    def function(x):
        return figures(x, neighbors) @ jnp.array([1, -0.7, 0.5, 2, 0.3, 1.1])

    gradient, hessian = jax.jit(jax.grad(function)), jax.jit(jax.hessian(function))
    assert_allclose(gradient(POINT), differences(function, POINT), rtol=1e-5, atol=1e-6)
    curvature = hessian(POINT)
    assert_allclose(curvature, differences(gradient, POINT), rtol=1e-4, atol=1e-4)
    if neighbors is None:
        with jax.enable_x64(False):
            single = hessian(POINT)
        assert_allclose(single, curvature, atol=0.02 * np.abs(curvature).max())


@pytest.mark.slow
def test_all_neighbours_are_all_observations_in_space_and_time_and_on_a_graph():
    graph = jp.Graph(np.eye(36, k=1) + np.eye(36, k=-1))
    in_time = jp.kernels.Separable(jp.kernels.Exponential(0.5), jp.kernels.Exponential(2.0))
    for kernel, old, new in (
        (in_time, jp.Sites(OLD, np.arange(30) % 3), jp.Sites(NEW, np.ones(6))),
        (
            jp.kernels.CAR(),
            *(jp.Sites(x, metric=graph) for x in np.split(RNG.permutation(36), [30])),
        ),
    ):
        field = jp.CopulaField(kernel, 0.2)
        dense, every, few = (
            jp.predictive(field, 2.0, COUNTS, old, 2.0, new, neighbors=k).mean
            for k in (None, 99, 10)
        )
        assert_allclose(every, dense, rtol=1e-3)
        assert_allclose(few, dense, rtol=0.15)


def test_with_no_nugget_an_observed_count_is_certain():
    field = jp.PoissonField(jp.kernels.Exponential(0.1), 0.0)
    found = jp.predictive(field, 2.0, COUNTS, OLD, 2.0, OLD[:6])
    assert_array_equal([found.mean, found.quantile(0.1), *found.sample(KEY, 2)], [COUNTS[:6]] * 4)
    assert_array_equal([found.variance, found.log_prob(COUNTS[:6])], np.zeros((2, 6)))


def test_a_warp_is_given_the_users_coordinates():
    warped = jp.PoissonField(jp.kernels.Warped(FIELD.kernel, jnp.sqrt), 0.05)
    expected = jp.predictive(FIELD, 2.0, COUNTS, np.sqrt(OLD), 2.0, np.sqrt(NEW)).mean
    assert_allclose(jp.predictive(warped, 2.0, COUNTS, OLD, 2.0, NEW).mean, expected)


@pytest.mark.slow
def test_known_arguments_may_be_used_within_jit():
    found = jax.jit(
        lambda n: jp.predictive(FIELD, 2.0, COUNTS, OLD, 2.0, NEW, neighbors=8).log_prob(n)
    )
    expected = jp.predictive(FIELD, 2.0, COUNTS, OLD, 2.0, NEW, neighbors=8).log_prob(1)
    assert_allclose(found(1), expected)


def test_bad_input_is_refused():
    found = jp.predictive(FIELD, 2.0, COUNTS, OLD, 2.0, NEW)
    for call, message in (
        (lambda: found.quantile(90), "level must be between 0 and 1"),
        (lambda: found.log_prob(COUNTS), "one for each of the 6 sites"),
        (lambda: found.cdf(np.nan), "counts must be numbers"),
        (lambda: found.total(np.ones((2, 6))), "Use jax.vmap for several totals"),
        (lambda: jp.predictive(FIELD, 2.0, COUNTS, OLD, 2.0, NEW[:0]), "at least one new site"),
        (lambda: jp.predictive(FIELD, 2.0, COUNTS, OLD, 2.0, NEW, neighbors=0), "from 1 up"),
        (lambda: jp.predictive(FIELD, 2.0, COUNTS, OLD, 2.0, NEW[:, 0]), "of the same kind"),
        (lambda: jp.predictive(FIELD, 2.0, COUNTS, OLD, 1e12, NEW), "too large"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
