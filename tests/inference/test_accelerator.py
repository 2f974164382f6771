"""The shapes and branches that a GPU gets, run on the CPU and lowered for CUDA."""

import re
from contextlib import contextmanager
from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from benchmarks.waits import accelerator_shapes, waits_of_calls
from jaxpoisson.arrays import is_traced
from jaxpoisson.runtime.programs import program
from tests.helpers import GRID_OPTIONS, covariates, read

pytestmark = [pytest.mark.slow, pytest.mark.clears_code]


@pytest.fixture
def accelerator():
    with accelerator_shapes():
        yield


@contextmanager
def recorded_programs():
    """Yield a dictionary that gains each program that is called, with its arguments' shapes."""
    calls, run = {}, program.__call__

    def record(self, *args, **static):
        if not is_traced(args):
            key = self.__name__, jax.tree.structure(args), tuple(static.items())
            if key not in calls:
                calls[key] = partial(self, **static), jax.eval_shape(lambda: args)
        return run(self, *args, **static)

    with mock.patch.object(program, "__call__", record):
        yield calls


def assert_lowers_for_cuda(function, *args, has_loop=True):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert "stablehlo.while" in text or not has_loop
    assert not [name for name in targets if "callback" in name or "lapack" in name]


def on_leaves(function, structure, *leaves):
    return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))


def assert_all_lower_for_cuda(calls):
    for function, shapes in calls.values():
        leaves, structure = jax.tree.flatten(shapes)
        assert_lowers_for_cuda(partial(on_leaves, function, structure), *leaves, has_loop=False)


def answers(table, methods=("dense",), **options):
    fit = jp.fit("count ~ a", table, replicates=10, **options)
    new = table[:20].assign(x=table.x + 1)
    predictions = [fit.predict(new, method=method).to_numpy() for method in methods]
    return [fit.params, fit.bse, *predictions]


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (150, {"method": "gee", "methods": ("dense", "local")}),
        (1100, {"se": "subsampling", "neighbors": 3}),  # which has the long blocks of pairs
        (150, {"family": "negbin"}),
        (150, {"family": "zip", "fixed": {"zero_nugget": 0.5}}),
    ],
)
def test_a_fit_and_a_prediction_are_the_same_and_lower_for_cuda(n, options, rng):
    table = covariates(rng, n)
    if "family" in options:
        table["count"] *= rng.choice([0, 1, 1, 1, 2], n)
    expected = answers(table, **options)
    with accelerator_shapes():
        with recorded_programs() as calls:
            found = answers(table, **options)
        assert_all_lower_for_cuda(calls)
    for ours, on_cpu in zip(found, expected, strict=True):
        assert_allclose(ours, on_cpu, rtol=1e-5, atol=1e-7)
    of_errors = "scores_by_site" if "se" in options else "distinct_terms"
    assert {name for name, *_ in calls} > {"pair_terms", "sum_hessians", of_errors, "_step"}


@pytest.mark.usefixtures("accelerator")
def test_the_blocks_of_an_accelerator_give_the_same_estimates():
    counts = np.array([read(name)["count"] for name in ("grid_rate2", "grid_rate20")])
    fits = jp.fit_many("~ 1", read("grid_rate2"), counts, **GRID_OPTIONS, se=None)
    expected = [[0.601464, 0.146267], [3.005663, 0.186168]]
    assert_allclose([fit.params[:2] for fit in fits], expected, rtol=1e-4)


def test_a_seed_gives_the_same_draws(rng):
    fixed = {"Intercept": 0.5, "scale": 100.0, "nugget": 0.1}
    fits = [jp.fit("count ~ 1", covariates(rng, n), fixed=fixed, se=None) for n in (70, 1100)]

    def draws():
        plain = jp.simulate(jax.random.key(0), fits[0].field, 3.0, np.arange(30.0), 150)
        return [plain, *(fit.simulate(20, seed=1) for fit in fits)]

    on_cpu = draws()
    with accelerator_shapes():
        for found, expected in zip(draws(), on_cpu, strict=True):
            assert np.mean(found == expected) > 0.999  # rounding may move an arrival past its limit


def test_no_call_waits_for_the_host_more_than_200_times():
    waits = {name: found.total() for name, found in waits_of_calls()}
    assert 0 < min(waits.values()) <= max(waits.values()) <= 200, waits


def model(x):
    return jp.PoissonField(jp.kernels.Askey(x[0])), x[1]


@pytest.fixture(scope="module")
def grid():
    table = read("grid_rate5")
    return np.array([0.2, 5.0]), table["count"].to_numpy(), jp.find_pairs(table[["x", "y"]], 0.1)


def test_the_array_layer_gives_the_same_errors_and_kriging(grid):
    point, counts, pairs = grid
    rate, new = np.linspace(4, 6, len(counts)), np.random.default_rng(0).random((100, 2))

    def found():
        errors = jp.sandwich(jax.random.key(0), model, point, counts, pairs, replicates=21)
        kriged = jp.krige(model(point)[0], rate, counts, pairs.sites, 5.0, new, method="local")
        return np.concatenate([errors.std_errors, *kriged])

    on_cpu = found()
    with accelerator_shapes():
        assert_allclose(found(), on_cpu, rtol=1e-9)


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.hessian])
def test_the_objective_lowers_for_cuda(transform, grid):
    point, counts, pairs = grid
    assert_lowers_for_cuda(transform(lambda x: jp.pairwise_loglik(*model(x), counts, pairs)), point)


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("transform", [jax.grad, jax.hessian])
def test_the_likelihood_and_the_predictive_lower_for_cuda(transform, grid):
    point, counts, pairs = grid
    neighbors, new = jp.find_neighbors(pairs.sites), np.full((3, 2), 0.123)

    def both(x):
        data = *model(x), counts
        dense, local = (
            jp.predictive(*data, pairs.sites, x[1], new, neighbors=k) for k in (None, 8)
        )
        return jp.vecchia_loglik(*data, neighbors) + dense.total()[1] + local.log_prob(2).sum()

    assert_lowers_for_cuda(transform(both), point)


@pytest.mark.usefixtures("accelerator")
def test_the_array_layers_fit_lowers_for_cuda(grid):
    start, counts, pairs = grid
    assert_lowers_for_cuda(lambda n: jp.estimate(model, start, n, pairs).params, counts)


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("side", [10, 60])
def test_the_simulator_lowers_for_cuda(side):
    coords = np.indices((side, side)).reshape(2, -1).T
    field = jp.PoissonField(jp.kernels.Exponential(2.0))
    assert_lowers_for_cuda(lambda key: jp.simulate(key, field, 3.0, coords), jax.random.key(0))
