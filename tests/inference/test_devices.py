import json
import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson import arrays
from tests.helpers import GRID_OPTIONS, ROOT, read

pytestmark = pytest.mark.compile_bound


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


def run(devices, *argument_lists, job="sharded_job"):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", f"tests.inference.{job}"]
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


@pytest.mark.slow
def test_one_chosen_device(on_one_device):
    assert_same(results(jax.devices()[:1], False) | {"devices": 1}, 1, on_one_device)


@pytest.mark.slow
def test_three_devices(on_one_device):
    (found,) = run(3, [])
    assert set(found) > set(on_one_device)
    assert_same(found, 3, on_one_device)


@pytest.mark.slow
def test_two_processes(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for found in run(1, [port, "0"], [port, "1"]):
        assert_same(found, 2, on_one_device)


@pytest.mark.slow
def test_a_chosen_device_runs_all_of_each_call():
    (used,) = run(2, [], job="placed_job")
    assert used == {"fit": [1], "results": [1], "predict": [0], "default": [0]}


@pytest.mark.parametrize("platform", ["METAL", "tpu", "rounding"])
def test_a_device_with_no_double_precision_is_refused(platform, effort_fit, monkeypatch):
    monkeypatch.setattr(arrays, "default_device", lambda: SimpleNamespace(platform=platform))
    monkeypatch.setattr(arrays, "jnp", SimpleNamespace(add=lambda a, b: np.float32(a + b)))
    message = f"the {platform} device does not have. Pass devices=jax.devices"
    with pytest.raises(ValueError, match=message):
        jp.fit("count ~ 1", read("grid_rate5"))
    with pytest.raises(ValueError, match=message):
        effort_fit.predict()


@pytest.mark.slow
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


@pytest.mark.slow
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
