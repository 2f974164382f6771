import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from tests.helpers import unit_lansing

pytestmark = pytest.mark.compile_bound

NEW = pd.DataFrame({"x": [0.5, 0.1, 0.8], "y": [0.5, 0.9, 0.2], "maple": [0, 1, 3]}, [7, 3, 5])
GEOMODELS = [[0.700533965, 0.861511352], [0.132881556, 0.292617025], [0.145057402, 0.086262645]]
FIELD = jp.PoissonField(jp.kernels.Exponential(0.15))


@pytest.mark.slow
def test_geomodels_table_through_both_layers():
    table = unit_lansing()
    rate, new_rate = (np.exp(-0.8 * t.maple.to_numpy()) for t in (table, NEW))
    ours = jp.krige(FIELD, rate, table.blackoak, table[["x", "y"]], new_rate, NEW[["x", "y"]])
    assert_allclose(np.transpose(ours), GEOMODELS, rtol=0, atol=1e-8)

    fixed = {"Intercept": 0, "maple": -0.8, "scale": 0.15, "nugget": 0}
    predicted = jp.fit("blackoak ~ maple", table, fixed=fixed).predict(NEW, linear=True)
    assert list(predicted.index) == [7, 3, 5]
    assert_allclose(predicted[["mean", "mse"]], GEOMODELS, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_observed_sites_are_interpolated_unless_there_is_a_nugget(rng):
    coords, counts = rng.random((40, 2)), rng.poisson(3, 40)
    mean, mse = jp.krige(FIELD, 3.0, counts, coords, 3.0, coords)
    assert_allclose([mean, mse], [counts, 0 * counts], atol=1e-10)
    noisy = jp.PoissonField(FIELD.kernel, 0.3)
    assert jp.krige(noisy, 3.0, counts, coords, 3.0, coords)[1].min() > 1


@pytest.mark.slow
def test_the_error_is_as_stated_for_zero_inflated_counts(rng):
    coords, probit = rng.random((12, 2)) / 4, np.linspace(-1, 0.5, 12)

    def field(rows):
        return jp.ZeroInflatedField(jp.PoissonField(FIELD.kernel, 0.05), probit[rows], 0.1)

    old, new = slice(0, 9), slice(9, 12)
    rate = np.where(np.arange(12) < 9, 3.0, 5.0)
    draws = jp.simulate(jax.random.key(0), field(slice(None)), rate, coords, 20_000)

    def predict(counts):
        return jp.krige(
            field(old), 3.0, counts, coords[old], 5.0, coords[new], new_field=field(new)
        )

    mean, mse = jax.jit(jax.vmap(predict))(draws[:, old])
    miss = np.asarray(mean - draws[:, new])
    assert_allclose(miss.mean(axis=0), 0, atol=0.08)
    assert_allclose(miss.var(axis=0), mse[0], rtol=0.05)
    assert np.abs(np.corrcoef(miss[:, 0], draws[:, old].T)[0, 1:]).max() < 0.03


def test_bad_input(rng):
    coords, counts = rng.random((40, 2)), rng.poisson(3, 40)
    with pytest.raises(ValueError, match="same kind"):
        jp.krige(FIELD, 3.0, counts, coords, 3.0, coords[:, 0])
    coords[7] = coords[3]
    with pytest.raises(ValueError, match="repeated and the nugget is 0"):
        jp.krige(FIELD, 3.0, counts, coords, 3.0, coords)


@pytest.mark.slow
def test_sparse_and_local_kriging_against_dense(rng):
    coords, new = rng.random((400, 2)), np.vstack([rng.random((50, 2)), [[9, 9]]])
    rate, new_rate = rng.uniform(1, 4, 400), rng.uniform(1, 4, 51)
    field = jp.PoissonField(jp.kernels.Askey(0.25), 0.05)
    args = field, rate, rng.poisson(rate), coords, new_rate, new
    dense = np.array(jp.krige(*args))
    assert_allclose(jp.krige(*args, method="sparse"), dense, atol=1e-11)
    local = np.array(jp.krige(*args, method="local"))
    assert_allclose(local, dense, atol=0.01)
    assert (local[1] >= dense[1] - 1e-12).all()
    assert np.abs(local - dense).max() > 1e-6


def test_many_observations_need_no_dense_matrix(rng):
    coords, counts = rng.random((200_000, 2)), rng.poisson(3, 200_000)
    mean, mse = jp.krige(FIELD, 3.0, counts, coords, 3.0, coords[:100])
    assert_allclose([mean, mse], [counts[:100], np.zeros(100)], atol=1e-8)
    with pytest.raises(ValueError, match=r"200,000 × 200,000.*method='local'"):
        jp.krige(FIELD, 3.0, counts, coords, 3.0, coords[:100], method="dense")
    with pytest.raises(ValueError, match="compact support"):
        jp.krige(FIELD, 3.0, counts, coords, 3.0, coords[:100], method="sparse")
