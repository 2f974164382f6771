"""Kernels that are not stationary, against stationary ones at sites that were moved by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp
from jaxpoisson import kernels as k

pytestmark = pytest.mark.compile_bound

RNG, KEY, BASE = np.random.default_rng(0), jax.random.key(0), k.Exponential(0.4)
COORDS, COUNTS = 5 + RNG.random((12, 2)), RNG.poisson(2, 12)
PAIRS = jp.find_pairs(COORDS, neighbors=3)


def bent(site, power=2.0):
    return site**power / 10


class ByHand(k.Kernel):
    """The exponential kernel between bent sites, which reads the two ends of a lag."""

    def correlation(self, lag):
        ends = zip(lag.start.axes, lag.end.axes, strict=True)
        return BASE(jnp.sqrt(sum((bent(a) - bent(b)) ** 2 for a, b in ends)))


class Taxicab(k.Kernel):
    def correlation(self, lag):
        x, y, z = lag.offset
        return jnp.exp(-abs(x) - abs(y) - abs(z))


def test_a_kernel_says_whether_it_is_stationary():
    warped = k.Warped(BASE, bent)
    stationary = BASE, Taxicab(), k.Anisotropic(BASE) + BASE, k.Separable(Taxicab(), BASE)
    assert all(kernel.is_stationary for kernel in (*stationary, k.Gneiting(1.0, 1.0)))
    others = warped, ByHand(), BASE * warped, k.Separable(ByHand(), BASE), k.CAR()
    assert not any(kernel.is_stationary for kernel in others)


CALLS = {
    "covariance": lambda field, x: jp.covariance(field, 2.0, x),
    "pairs": lambda field, x: jp.pairwise_loglik(field, 2.0, COUNTS, PAIRS.at(x)),
    "simulate": lambda field, x: jp.simulate(KEY, field, 2.0, x, 5),
    "krige": lambda field, x: jp.krige(field, 2.0, COUNTS[:9], x[:9], 2.0, x[9:]),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "kernel",
    [
        k.Warped(BASE, bent),
        pytest.param(ByHand(), marks=pytest.mark.slow),
        pytest.param(k.Sum(k.Warped(BASE, bent), BASE, 1.0), marks=pytest.mark.slow),
    ],
)
def test_each_call_gives_the_kernel_the_users_own_coordinates(name, kernel):
    expected = CALLS[name](jp.PoissonField(BASE, 0.1), bent(COORDS))
    assert_allclose(CALLS[name](jp.PoissonField(kernel, 0.1), COORDS), expected, rtol=1e-9)


def loglik(kernel, pairs=PAIRS):
    return jp.pairwise_loglik(jp.PoissonField(kernel, 0.1), 2.0, COUNTS, pairs)


@pytest.mark.slow
def test_the_gradient_reaches_a_closure_a_partial_and_traced_coordinates():
    def nested(power):
        return loglik(k.Sum(k.Warped(BASE, jax.tree_util.Partial(bent, power=power)), BASE, 1.0))

    def moved(power):
        return loglik(BASE, PAIRS.at(bent(COORDS, power)))

    def closure(power):
        return loglik(k.Warped(BASE, lambda site: bent(site, power)))

    expected = (moved(2.00001) - moved(1.99999)) / 2e-5
    assert_allclose([jax.jit(jax.grad(f))(2.0) for f in (nested, moved, closure)], expected, 1e-5)
    with pytest.raises(ValueError, match="cannot close over traced values"):
        jax.grad(lambda x: loglik(k.Warped(BASE, lambda site: x * site) + BASE))(2.0)


@pytest.mark.slow
def test_a_network_may_lift_the_sites_into_more_dimensions():
    network = eqx.nn.MLP(2, 3, 4, 1, key=KEY)
    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(loglik))(k.Warped(BASE, network))
    assert_allclose(value, loglik(BASE, PAIRS.at(jax.vmap(network)(COORDS))))
    assert np.abs(gradient.function.layers[0].weight).max() > 0
    with pytest.raises(ValueError, match="at most 3 dimensions"):
        loglik(k.Warped(k.Spherical(1.0), eqx.nn.Linear(2, 4, key=KEY)))


def test_on_the_sphere_the_function_takes_longitude_and_latitude():
    degrees, base = np.array([[10.0, 50], [11, 52], [-170, -3]]), k.Exponential(900.0)

    def covariance(kernel, coords):
        return jp.covariance(jp.PoissonField(kernel), 2.0, jp.Sites(coords, metric="great_circle"))

    assert_allclose(
        covariance(k.Warped(base, lambda x: x / 3), degrees), covariance(base, degrees / 3)
    )


def test_pairs_keep_their_indices_and_times_at_new_coordinates():
    pairs = jp.find_pairs(jp.Sites(COORDS, 2000 + np.arange(12) % 3), neighbors=3)
    moved = pairs.at(2 * COORDS)
    assert_array_equal([moved.i, moved.j, moved.time_lag], [pairs.i, pairs.j, pairs.time_lag])
    assert_allclose(moved.distance, 2 * pairs.distance)
    with pytest.raises(ValueError, match="a row for each of the 12 sites; got 5"):
        pairs.at(COORDS[:5])


def test_a_warp_that_cannot_be_used_is_refused():
    with pytest.raises(ValueError, match="takes a kernel and a function"):
        k.Warped(bent, BASE)
    with pytest.raises(ValueError, match="not finite at site 0"):
        loglik(k.Warped(BASE, lambda site: jnp.log(-site)))
    areas = jp.Sites([0, 1], metric=jp.Graph(1 - np.eye(2)))
    with pytest.raises(ValueError, match="needs coordinates"):
        jp.covariance(jp.PoissonField(k.Warped(k.CAR(), bent)), 2.0, areas)


@pytest.mark.slow
def test_a_fit_takes_a_warp_and_is_loaded_with_it(tmp_path):
    trees, kernel = jp.datasets.lansing(), k.Warped(k.Exponential(3.0), jnp.sqrt)
    options = {"max_distance": np.inf, "se": None, "fixed": {"nugget": 0.1}}
    trees = trees[:60]
    fit = jp.fit("blackoak ~ 1", trees, kernel=kernel, **options)
    moved = trees.assign(x=np.sqrt(trees.x), y=np.sqrt(trees.y))
    plain = jp.fit("blackoak ~ 1", moved, **options)
    assert_allclose(fit.params, plain.params, rtol=1e-3)
    assert_allclose(fit.predict(trees)["mean"], plain.predict(moved)["mean"], rtol=1e-3)
    assert "scale" in str(fit.summary())
    fit.save(tmp_path / "a.fit")
    with pytest.raises(ValueError, match="Pass the same kernel again"):
        jp.load(tmp_path / "a.fit")
    assert_array_equal(jp.load(tmp_path / "a.fit", kernel=kernel).params, fit.params)
