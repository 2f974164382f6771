import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.kernels import base
from jaxpoisson.runtime import cache, fingerprint
from jaxpoisson.runtime.programs import program

DISTANCES = np.arange(3.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "kept"))
    # As in a new process, no code has been replaced yet.
    monkeypatch.setattr(fingerprint, "_first_bindings", {})
    monkeypatch.setattr(fingerprint, "_rebound", set())
    monkeypatch.setattr(cache, "_has_warned", threading.Event())
    return tmp_path / "kept"


@pytest.fixture
def compiles(folder, compilations):
    """Whether a program has to be compiled, when called as a new process would call it."""

    def call(kernel=jp.kernels.Exponential(2.0), distances=DISTANCES):  # noqa: B008
        compilations.clear()
        found = program(base.correlation_curve.__wrapped__)(kernel, distances)
        assert_allclose(found, np.exp(-distances / 2), rtol=1e-6)
        return "jit(correlation_curve)" in compilations

    return call
