"""The array-level fit and its sandwich."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.inference.optimize.decrement import minimize_decrement
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.inference.optimize.loop import minimize_stepwise
from jaxpoisson.inference.uncertainty.hessian import Hessian
from jaxpoisson.inference.uncertainty.information import undetermined
from tests.helpers import GRID_OPTIONS, differences, read

pytestmark = pytest.mark.compile_bound

GRID = read("grid_rate2")
COUNTS, PAIRS = GRID["count"].to_numpy(), jp.find_pairs(GRID[["x", "y"]], 0.1)
START = {"log_rate": 0.0, "log_scale": -2.0}
GEOMODELS = {"log_rate": 0.601464, "log_scale": np.log(0.146267)}


def constant(params):
    return jp.PoissonField(jp.kernels.Askey(jnp.exp(params["log_scale"]))), jnp.exp(
        params["log_rate"]
    )


@pytest.mark.slow
def test_it_agrees_with_geomodels_and_the_table_layer():
    found = jp.estimate(constant, START, COUNTS, PAIRS)
    assert found.converged
    assert "below the tolerance" in found.message
    assert_allclose([found.params[name] for name in START], list(GEOMODELS.values()), atol=1e-4)
    assert_allclose(found.loglik, -7682.833478, rtol=1e-8)
    errors = jp.sandwich(jax.random.key(0), constant, found.params, COUNTS, PAIRS).std_errors
    fit = jp.fit("count ~ 1", GRID, **GRID_OPTIONS)
    expected = fit.bse["Intercept"], fit.bse["scale"] / fit.params["scale"]
    assert_allclose([errors[name] for name in START], expected, rtol=0.15)


@pytest.mark.slow
def test_status_is_data_under_jit_and_vmap():
    def fit(counts):
        return jp.estimate(
            constant,
            START,
            counts,
            PAIRS,
            optimizer=optax.adam(0.05),
            tolerance=1e-5,
            max_steps=400,
        )

    found = jax.jit(jax.vmap(fit))(np.stack([COUNTS, 0 * COUNTS, COUNTS - 1]))
    assert found.status.tolist() == [0, 1, 3]
    assert found.converged.tolist() == [True, False, False]
    assert_allclose(found.params["log_rate"][0], GEOMODELS["log_rate"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("most_dense", [500, 0], ids=["hessian", "conjugate gradients"])
def test_gradients_through_a_fit_match_differences(rng, most_dense, monkeypatch):
    monkeypatch.setattr("jaxpoisson.inference.optimize.implicit.MOST_PARAMETERS", most_dense)
    covariate, change = rng.normal(size=(2, len(COUNTS)))

    def outcome(inputs):
        def model(params, x):
            field = jp.PoissonField(jp.kernels.Askey(jnp.exp(params[0])), inputs[0])
            return field, jnp.exp(params[1] + params[2] * x)

        start, x = jnp.array([-2.0, 0.5, 0.0]), covariate + inputs[1] * change
        found = jp.estimate(
            model, start, COUNTS, PAIRS, x, penalty=lambda p: inputs[2] * p[1] ** 2, tolerance=1e-11
        )
        return found.params @ jnp.array([1.0, 2.0, 30.0]) + found.loglik / 100

    both, inputs = jax.jit(jax.value_and_grad(outcome)), np.array([0.1, 0.2, 50.0])
    assert_allclose(both(inputs)[1], differences(lambda x: both(x)[0], inputs, inputs / 1e3), 1e-4)


@pytest.mark.slow
def test_a_network_recovers_a_curved_mean_and_the_scale(rng):
    coords, x = rng.random((1500, 2)), rng.uniform(-2, 2, (1500, 1))
    truth = 1 + np.sin(2 * x[:, 0])
    field, keys = (
        jp.PoissonField(jp.kernels.Exponential(0.03)),
        jax.random.split(jax.random.key(0), 4),
    )
    counts, pairs = (
        jp.simulate(keys[0], field, np.exp(truth), coords),
        jp.find_pairs(coords, neighbors=4),
    )

    def model(params, x):
        network, log_scale = params
        return jp.PoissonField(jp.kernels.Exponential(jnp.exp(log_scale))), jnp.exp(
            jax.vmap(network)(x)
        )

    start = eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, key=keys[1]), np.log(0.1)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
    found = jp.estimate(
        model,
        start,
        counts,
        pairs,
        x,
        optimizer=optimizer,
        batch_size=128,
        key=keys[2],
        max_steps=1500,
    )
    assert (found.steps, found.status, found.converged) == (1500, 6, True)
    assert "planned" in found.message
    assert np.sqrt(np.mean((jax.vmap(found.params[0])(x) - truth) ** 2)) < 0.08
    error = jp.sandwich(keys[3], model, found.params, counts, pairs, x, replicates=40).std_errors[1]
    assert 0.02 < error < 0.2
    assert abs(found.params[1] - np.log(0.03)) < 3 * error


@pytest.mark.slow
def test_mini_batches_are_unbiased():
    options = {"batch_size": 128, "max_steps": 1500}
    keys = jax.random.split(jax.random.key(0), 16)  # one run has an error of 0.04 in the scale
    found = pd.DataFrame(
        jp.estimate(constant, START, COUNTS, PAIRS, key=k, **options).params for k in keys
    )
    assert_allclose(found[list(START)].astype(float).mean(), list(GEOMODELS.values()), atol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"log_rate": 0, "log_scale": -2}}, "no floating-point values"),
        ({"model": lambda params: constant(params)[0]}, "a field and a rate"),
        ({"counts": COUNTS[1:]}, "counts must hold one value"),
        ({"batch_size": 8}, "give key="),
        ({"model": lambda params, x: constant(params), "covariates": np.ones(3)}, "a row for each"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        jp.estimate(
            **({"model": constant, "params": START, "counts": COUNTS, "pairs": PAIRS} | change)
        )


def test_a_saddle_in_some_parameters_leaves_the_others_determined():
    matrix = np.array([[1e-6, 1.0, 0], [1, 1, 0], [0, 0, 4]])
    axes, _, flat = Hessian.of(lambda x: matrix @ x, jnp.zeros(3)).whitening()
    assert undetermined(np.eye(3), flat).tolist() == [True, True, False]
    assert_allclose((axes @ axes.T)[2, 2], 0.25)


@pytest.mark.slow
def test_no_tracer_is_leaked(rng):
    sites = rng.random((40, 2))
    counts, pairs = rng.poisson(2.0, 40), jp.find_pairs(sites, neighbors=3)

    def log_rate(scale):
        def model(log_rate):
            return jp.PoissonField(jp.kernels.Exponential(scale)), jnp.exp(log_rate)

        return jp.estimate(model, 0.0, counts, pairs).params

    with jax.checking_leaks():
        assert_allclose(jax.jit(log_rate)(0.01), log_rate(0.01))


def test_a_curvature_that_is_not_positive_does_not_stop_the_search():
    def evaluate(x):
        return Evaluation(1 + (x - 2) @ (x - 2), 2 * (x - 2), -1e3 * np.eye(2))

    found = minimize_stepwise(evaluate, np.zeros(2), None, 1e-9, 50)
    assert found.status == 0
    assert_allclose(found.params, 2)


@pytest.mark.parametrize(
    ("size", "optimizer"), [(3, None), (600, None), (3, optax.adam(0.1)), (3, optax.lbfgs())]
)
def test_a_search_ends_within_its_distance_of_the_minimum(size, optimizer):
    """The last parameter's gradient is tiny from the start."""
    curvature = np.append(np.ones(size - 1), 1e-7)

    def search(start):
        return minimize_decrement(
            lambda x: 5 + curvature @ (x - 2) ** 2 / 2, start, optimizer, 1e6, 5000
        )

    found = jax.jit(search)(np.zeros(size))
    assert found.status == 0
    assert np.sqrt(1e6 * curvature @ (found.params - 2) ** 2) <= 0.05


def test_a_model_with_only_a_first_derivative_is_fitted_with_a_warning():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (square(x), x), lambda x, slope: (2 * x * slope,))
    with pytest.warns(RuntimeWarning, match="cannot differentiate this model twice"):
        found = minimize_decrement(
            lambda x: jnp.exp(square(x - 0.5)).sum(), jnp.zeros(2), None, 1e4, 50
        )
    assert found.status == 0
    assert_allclose(found.params, 0.5, atol=1e-6)
