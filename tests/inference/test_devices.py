import json
import os
import re
import socket
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.runtime.programs import program
from tests.helpers import GRID_OPTIONS, ROOT, read


def objective(x, counts, pairs):
    return jp.pairwise_loglik(jp.PoissonField(jp.kernels.Askey(x[0])), x[1], counts, pairs)


def results(devices, thorough):
    table = read("grid_rate5")
    wide = GRID_OPTIONS | {"max_distance": 0.22}  # enough pairs for a block on each device
    fit = jp.fit("count ~ 1", table, **wide, replicates=20, devices=devices)
    found = {"params": fit.params.tolist(), "loglik": fit.loglik, "sandwich": fit.bse.tolist()}
    new = table[:300].assign(x=table.x + 0.01)
    found["shared"] = fit.predict(new, devices=devices)["mean"].tolist()
    if jax.process_index() == 0:  # by default a prediction does not wait for the other processes
        found["alone"] = fit.predict(new)["mean"].tolist()
    if thorough:
        options = wide | {"se": "subsampling"}
        found["bse"] = jp.fit("count ~ 1", table, **options, devices=devices).bse.tolist()
        pairs = jp.find_pairs(table[["x", "y"]], 0.1)
        pairs = pairs if devices is None else pairs.shard()
        with jax.enable_x64(True):
            args = np.array([0.2, 5.0]), table["count"].to_numpy(), pairs
            found["gradient"] = jax.jit(jax.grad(objective))(*args).tolist()
    return found


@pytest.fixture(scope="module")
def on_one_device():
    return results(None, True)


def run(devices, *argument_lists):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.inference.sharded_job"]
    jobs = [
        subprocess.Popen(command + arguments, cwd=ROOT, env=environment, stdout=subprocess.PIPE)
        for arguments in argument_lists
    ]
    try:
        return [json.loads(job.communicate(timeout=400)[0].splitlines()[-1]) for job in jobs]
    finally:
        for job in jobs:
            job.kill()


def assert_same(found, devices, expected):
    assert found.pop("devices") == devices
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-10)


def test_one_chosen_device(on_one_device):
    assert_same(results(jax.devices()[:1], False) | {"devices": 1}, 1, on_one_device)


def test_three_devices(on_one_device):
    (found,) = run(3, [])
    assert set(found) > set(on_one_device)
    assert_same(found, 3, on_one_device)


def test_two_processes(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for found in run(1, [port, "0"], [port, "1"]):
        assert_same(found, 2, on_one_device)


@pytest.fixture
def accelerator(monkeypatch):
    """Chooses the block sizes and batching of a GPU. The code still runs on the CPU."""
    monkeypatch.setattr("jaxpoisson.arrays.default_device", lambda: SimpleNamespace(platform="gpu"))
    monkeypatch.setenv("JAXPOISSON_CACHE", "off")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.clears_code
@pytest.mark.usefixtures("accelerator")
def test_the_blocks_of_an_accelerator_give_the_same_estimates():
    counts = np.array([read(name)["count"] for name in ("grid_rate2", "grid_rate20")])
    fits = jp.fit_many("~ 1", read("grid_rate2"), counts, **GRID_OPTIONS, se=None)
    expected = [[0.601464, 0.146267], [3.005663, 0.186168]]
    assert_allclose([fit.params[:2] for fit in fits], expected, rtol=1e-4)


def assert_lowers_for_cuda(function, *args, has_loop=True):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert "stablehlo.while" in text or not has_loop
    assert not [name for name in targets if "callback" in name or "lapack" in name]


@pytest.mark.clears_code
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.hessian])
def test_the_objective_lowers_for_cuda(transform):
    table = read("grid_rate5")
    pairs, counts = jp.find_pairs(table[["x", "y"]], 0.1), table["count"].to_numpy()
    assert_lowers_for_cuda(transform(lambda x: objective(x, counts, pairs)), np.array([0.2, 5.0]))


def on_leaves(function, structure, *leaves):
    return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))


def test_every_program_of_a_fit_and_a_prediction_lowers_for_cuda(monkeypatch):
    calls, run = {}, program.__call__

    def record(self, *args, **static):
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            shapes = jax.eval_shape(lambda: args)
            calls[self, tuple(static.items())] = partial(self.__wrapped__, **static), shapes
        return run(self, *args, **static)

    table = read("grid_rate5")
    with monkeypatch.context() as patch:
        patch.setattr(program, "__call__", record)
        jp.fit("count ~ 1", table, **GRID_OPTIONS, se="subsampling")
        fit = jp.fit("count ~ x", table, **GRID_OPTIONS, method="gee", replicates=10)
        for method in ("dense", "local"):
            fit.predict(table[:20].assign(x=table.x + 0.01), method=method)
    names = {function.__name__ for function, _ in calls}
    assert names > {"pair_terms", "sum_hessians", "distinct_cases", "scores_by_site", "_step"}
    for function, shapes in calls.values():
        leaves, structure = jax.tree.flatten(shapes)
        assert_lowers_for_cuda(partial(on_leaves, function, structure), *leaves, has_loop=False)


@pytest.mark.clears_code
@pytest.mark.usefixtures("accelerator")
def test_the_array_layers_fit_lowers_for_cuda():
    def model(x):
        return jp.PoissonField(jp.kernels.Askey(x[0])), x[1]

    table = read("grid_rate5")
    pairs, start = jp.find_pairs(table[["x", "y"]], 0.1), np.array([0.2, 5.0])
    assert_lowers_for_cuda(
        lambda n: jp.estimate(model, start, n, pairs).params, table["count"].to_numpy()
    )


@pytest.mark.clears_code
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("side", [10, 60])
def test_the_simulator_lowers_for_cuda(side):
    coords = np.indices((side, side)).reshape(2, -1).T
    field = jp.PoissonField(jp.kernels.Exponential(2.0))
    assert_lowers_for_cuda(lambda key: jp.simulate(key, field, 3.0, coords), jax.random.key(0))


def test_working_memory_does_not_grow_with_the_pairs(rng):
    coords = rng.random((2000, 2))

    def working_memory(pairs):
        def function(rate, pairs):
            field = jp.PoissonField(jp.kernels.Exponential(0.1))
            return jp.pairwise_loglik(field, rate, jnp.ones(2000), pairs)

        compiled = jax.jit(jax.grad(function)).lower(np.ones(2000), pairs).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    pairs = jp.find_pairs(coords, np.inf)
    assert len(pairs) == 1_999_000
    assert working_memory(pairs) < 8 * len(pairs) + 2**21  # a padded copy of the indices


def test_a_fit_imports_little_and_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "def other(): return jax.random.normal(jax.random.key(0), (3, 3)) @ jax.numpy.ones(3)\n"
        "result = other()\n"
        "import sys, jaxpoisson as jp\n"
        "fixed = dict(Intercept=0, scale=1, nugget=0)\n"
        "table = dict(x=[0, 1], y=[0, 0], n=[1, 2])\n"
        "fit = jp.fit('n ~ 1', table, fixed=fixed, method='gaussian_pairwise')\n"
        "assert not {'numpyro', 'matplotlib', 'tqdm', 'scipy.fft'} & set(sys.modules)\n"
        "assert fit.predict(table, linear=True).mse.dtype == 'float64'\n"
        "from jaxpoisson import *\n"
        "assert jp.count_correlation(0.5, 2.0).dtype == 'float32'\n"
        "assert other().dtype == 'float32' and (other() == result).all()\n"
        "assert {name: jax.config.values[name] for name in before} == before"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
