"""The factorisation of many small matrices at once."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpoisson.gaussian.matrices.stacked import stacked_inverse_cholesky

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("size", [1, 7, 37])
def test_the_inverse_factors_are_those_of_numpy(size, rng):
    points = rng.random((2, 3, size, 1))
    matrices = np.exp(-((points - points.mT) ** 2)) + 1e-5 * np.eye(size)
    matrices[0, 0, -1, -1] = -1
    found = np.asarray(jax.jit(stacked_inverse_cholesky)(matrices))
    assert np.isnan(found[0, 0]).any()
    assert np.isfinite(found[0, 1:]).all()
    assert_allclose(found[1], np.linalg.inv(np.linalg.cholesky(matrices[1])), atol=1e-6)
