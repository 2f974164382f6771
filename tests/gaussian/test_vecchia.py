"""The sparse inverse Cholesky factor against NumPy's dense one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpoisson.gaussian.matrices.vecchia.conditioning import patches, single_sites
from jaxpoisson.gaussian.matrices.vecchia.factor import sparse_factor


@pytest.mark.parametrize("choose", [single_sites, patches])
@pytest.mark.parametrize("n", [5, 42])
def test_each_row_is_that_of_the_dense_factor_of_its_conditioning_set(choose, n, rng):
    points, variances = rng.random((n, 2)), rng.uniform(1, 1.5, n)
    correlation = np.exp(-np.linalg.norm(points[:, None] - points[None], axis=2))
    matrix, sets = correlation + np.diag(variances - 1), choose(points, 4)
    factor = sparse_factor(sets, lambda i, j: correlation[i[:, :, None], j[:, None]], variances, 4)

    expected, sd, earlier = [], [], set()
    for members, neighbors in zip(*sets, strict=True):
        members, neighbors = members[members >= 0], neighbors[neighbors >= 0]
        assert set(neighbors) <= earlier
        earlier |= set(members)
        sites = np.concatenate([neighbors, members])
        lower = np.linalg.cholesky(matrix[np.ix_(sites, sites)])
        expected.extend(np.linalg.inv(lower)[len(neighbors) :] @ np.eye(n)[sites])
        sd.extend(lower.diagonal()[len(neighbors) :])
    noise, root = rng.normal(size=(n, 3)), factor.matrix().toarray()
    assert sorted(factor.sites) == list(range(n))
    assert_allclose(root, expected, atol=1e-12)
    assert_allclose(factor.sd, sd)
    assert_allclose(root @ factor.solve(noise), noise, atol=1e-12)
    if n == 5:  # every site is then conditioned on all earlier ones
        assert_allclose(root.T @ root, np.linalg.inv(matrix), atol=1e-12)


def test_a_matrix_that_is_not_positive_definite_gives_nan(rng):
    sets = single_sites(rng.random((5, 2)), 4)
    factor = sparse_factor(sets, lambda i, j: np.full((*i.shape, j.shape[1]), -0.9), batch=4)
    assert np.isnan(factor.sd).tolist() == [False, False, True, True, True]
