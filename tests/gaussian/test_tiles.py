"""Tiled linear algebra against NumPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpoisson.gaussian.matrices.tiles import Cholesky, TiledMatrix, tile_indices


def correlation(rng, n):
    points = rng.random(n)
    return np.exp(-np.abs(points[:, None] - points) / 0.1)


@pytest.mark.parametrize("n", [3, 256, 600])
def test_factor_inverse_and_solves(rng, n):
    matrix, added, right = correlation(rng, n), rng.uniform(0.1, 1, n), rng.normal(size=(n, 20))
    lower = np.linalg.cholesky(matrix + np.diag(added))
    inverse = np.linalg.inv(lower)
    factor = Cholesky.of(TiledMatrix.from_host(np.tril(matrix)), added)
    assert_allclose(factor.lower.to_host(), lower, atol=1e-12)
    assert_allclose(factor.lower.diagonal(), lower.diagonal())
    assert_allclose(factor.inverse().to_host(), inverse, atol=1e-12)
    assert_allclose(factor.inverse().column_squares(), (inverse**2).sum(axis=0))
    assert_allclose(factor.inverse().T.column_squares(), (inverse**2).sum(axis=1))
    for narrow in (False, True):
        tiled = TiledMatrix.from_host(right, narrow)
        assert_allclose(factor.solve(tiled).to_host(), inverse @ right, atol=1e-11)
        assert_allclose(factor.solve(tiled, True).to_host(), inverse.T @ right, atol=1e-11)


def test_products(rng):
    a, b, c = rng.normal(size=(300, 520)), rng.normal(size=(70, 520)), rng.normal(size=(300, 20))
    x, y, z = TiledMatrix.from_host(a), TiledMatrix.from_host(b), TiledMatrix.from_host(c, True)
    assert_allclose((x @ y.T).to_host(), a @ b.T, atol=1e-11)
    assert_allclose((x.T @ z).T.to_host(), c.T @ a, atol=1e-11)
    assert_allclose((z.T @ z).to_host(), c.T @ c, atol=1e-11)
    with pytest.raises(ValueError, match="cannot multiply"):
        x @ y


def test_a_nearly_singular_matrix_is_reproduced_and_an_indefinite_one_gives_nan(rng):
    points = rng.random(600)
    smooth = np.exp(-(((points[:, None] - points) / 0.3) ** 2))
    lower = Cholesky.of(TiledMatrix.from_host(smooth), 1e-9).lower.to_host()
    assert_allclose(lower @ lower.T, smooth, atol=2e-9, rtol=0)
    assert np.isnan(Cholesky.of(TiledMatrix.from_host(smooth), -0.01).lower.diagonal()[-1])


def test_another_size_compiles_nothing(rng, compilations):
    def whiten(n):
        matrix, indices = np.pad(correlation(rng, n), (0, 1)), tile_indices(n)

        def tile(i, j):
            return jax.device_put(matrix[np.ix_(indices[i], indices[j])])

        tiled = TiledMatrix.build((n, n), tile, lower=True)
        root = Cholesky.of(tiled, 0.1).inverse().to_host()
        assert_allclose(root @ (matrix[:n, :n] + 0.1 * np.eye(n)) @ root.T, np.eye(n), atol=1e-10)

    whiten(20)
    compilations.clear()
    whiten(900)
    assert not compilations
