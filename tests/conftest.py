import gc
import os
import re

# The suite's workers fill the cores already, and BLAS's idle threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxpoisson as jp
from jaxpoisson.runtime import cache
from tests.helpers import make_room_for_compiled_code

gc.set_threshold(100_000)  # tracing makes many objects, which the collector would keep visiting
matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_collection_modifyitems(items):
    """Run last the tests that clear or patch compiled code, which others would compile again."""
    items.sort(key=lambda item: item.get_closest_marker("clears_code") is not None)


@pytest.fixture(scope="session", autouse=True)
def kept_compilations(pytestconfig, tmp_path_factory):
    """Keep compiled code for the other workers, for commands that tests run, and for later runs.

    It lies in pytest's cache, which `--cache-clear` empties. Our programs have our own cache, and
    whatever a test compiles with `jax.jit` has JAX's.
    """
    make = pytestconfig.cache.mkdir if hasattr(pytestconfig, "cache") else tmp_path_factory.mktemp
    ours, jaxs = make("programs"), make("jitted")
    ours.chmod(0o700)
    cache.trim(jaxs, "*")
    os.environ.setdefault("JAXPOISSON_CACHE", str(ours))
    if cache.private_folder() is None:  # as for a clone outside a Windows profile
        os.environ["JAXPOISSON_CACHE"] = "off"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(jaxs))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    make_room_for_compiled_code()


@pytest.fixture(autouse=True)
def room_within_a_module(request):
    """Make room between the slow tests of one module too, but only if it has nearly run out."""
    if request.node.get_closest_marker("slow"):
        make_room_for_compiled_code(55_000)


@pytest.fixture
def rng():
    return np.random.default_rng(20260)


@pytest.fixture
def compilations():
    """A list that gains the name of each function compiled from here on."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(re.sub(r"@\w+", "", fun_name))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def effort_table():
    """A simulated survey with a covariate and an exposure."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.random((250, 3)), columns=["x", "y", "u"])
    table["area"] = np.exp(rng.uniform(-1.5, 1.5, 250))
    rate = (table.area * np.exp(1.5 + 0.5 * table.u)).to_numpy()
    field = jp.PoissonField(jp.kernels.Exponential(0.3), 0.02)
    return table.assign(
        n=np.asarray(jp.simulate(jax.random.key(0), field, rate, table[["x", "y"]]))
    )


@pytest.fixture(scope="session")
def effort_fit(effort_table):
    return jp.fit("n ~ u", effort_table, exposure="area", se=None)
