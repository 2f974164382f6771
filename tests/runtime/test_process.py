"""A call leaves the process as it found it, and ends when it cannot or need not go on."""

import os
import threading
import warnings
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import ThreadpoolController

import jaxpoisson as jp
from jaxpoisson.kernels.base import correlation_curve
from jaxpoisson.runtime import threads
from jaxpoisson.silence import warnings_ignored
from tests.helpers import covariates


@pytest.fixture
def cores(monkeypatch):
    monkeypatch.setattr(threads, "n_cores", lambda: 2)


@pytest.mark.usefixtures("cores")
def test_other_threads_get_the_callers_settings():
    def settings(_):
        return threading.get_ident(), jax.config.values

    with (
        jax.threefry_partitionable(False),
        jax.transfer_guard_host_to_device("disallow"),
        jax.default_device(jax.devices()[0]),
    ):
        own, expected = settings(None)
        found = list(threads.in_parallel(settings, range(4)))
    assert all(thread != own and values == expected for thread, values in found)


@pytest.mark.usefixtures("cores")
def test_work_under_way_stops_when_the_caller_does():
    started, ended = threading.Event(), []

    def work(k):
        if not k:
            started.wait(60)
            raise KeyboardInterrupt
        try:
            for _ in range(10**6):
                correlation_curve(jp.kernels.Exponential(1.0), np.ones(3))
                started.set()
        except CancelledError:
            ended.append(k)

    with pytest.raises(KeyboardInterrupt):
        list(threads.in_parallel(work, range(2)))
    assert ended == [1]


def test_a_forked_process_gets_an_error_and_not_a_hang(rng, monkeypatch):
    table = covariates(rng)
    jp.fit("count ~ a", table, se=None)
    child = os.getpid() + 1
    monkeypatch.setattr(os, "getpid", lambda: child)
    with pytest.raises(RuntimeError, match=r"forked.*spawn"):
        jp.fit("count ~ a", table, se=None)


def test_only_one_threads_warnings_are_ignored():
    with pytest.warns(UserWarning, match="other") as given:  # noqa: PT031
        before = list(warnings.filters)
        with warnings_ignored():
            warnings.warn("own", stacklevel=1)
            (other := threading.Thread(target=warnings.warn, args=["other"])).start()
            other.join()
        assert warnings.filters == before
    assert len(given) == 1


@pytest.mark.slow
def test_a_fit_and_its_predictions_copy_openly_and_leave_blas_alone(rng, monkeypatch):
    monkeypatch.delattr(ThreadpoolController, "limit")
    table = covariates(rng)
    expected = jp.fit("count ~ a", table, method="gee", replicates=20).predict(table)
    with jax.transfer_guard("disallow"):
        found = jp.fit("count ~ a", table, method="gee", replicates=20).predict(table)
    assert_allclose(found, expected)


def test_a_users_mesh_changes_no_result(rng):
    table = covariates(rng)
    expected = jp.fit("count ~ a", table, se=None).params
    with jax.set_mesh(mesh := jax.make_mesh((1,), ("own",))):
        assert_allclose(jp.fit("count ~ a", table, se=None).params, expected)
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
