"""Simulate, fit and predict in each geometry and with each kind of kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson import kernels as k

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]

QUICK = {"method": "gaussian_pairwise", "fixed": {"nugget": 0}, "se": None}


def simulated(kernel, sites, rate=8.0):
    return np.asarray(jp.simulate(jax.random.key(5), jp.PoissonField(kernel), rate, sites))


def assert_predicts(fit, held_out):
    predicted = fit.predict(held_out, linear=True)
    squares = (predicted["mean"] - held_out.n) ** 2
    assert squares.mean() < 0.9 * held_out.n.var()
    assert 0.6 < (squares / predicted.mse).mean() < 1.5


def test_space_time_with_dates_and_moving_sites(rng):
    table = pd.DataFrame({"x": rng.random(1100), "y": rng.random(1100)})
    table["t"] = 7.0 * rng.integers(0, 8, 1100)
    table["day"] = pd.Timestamp("2024-12-01") + pd.to_timedelta(table.t, unit="D")
    truth = k.Separable(k.Exponential(0.3), k.Exponential(20.0))
    table["n"] = simulated(truth, jp.Sites(table[["x", "y"]], table.t))
    train = table[:1000]
    options = QUICK | {"max_distance": 0.1, "se": "subsampling"}
    fit = jp.fit("n ~ 1", train, time="day", max_lag="14D", **options)
    bounds = fit.conf_int(0.99)
    assert bounds.lower["scale"] < 0.3 < bounds.upper["scale"] < 2
    assert bounds.lower["time_scale"] < 20 < bounds.upper["time_scale"] < 200
    assert "time in days" in str(fit.summary())
    assert_predicts(fit, table[1000:])

    as_text = train.assign(day=train.day.dt.strftime("%Y-%m-%d"))
    for other in ({"table": train, "time": "t"}, {"table": as_text, "time": "day"}):
        assert_allclose(jp.fit("n ~ 1", max_lag=14, **other, **options).params, fit.params, 1e-6)
    with pytest.raises(ValueError, match="must hold dates"):
        fit.predict(train.assign(day=1))


def test_gneiting(rng):
    table = pd.DataFrame(rng.random((50, 2)), columns=["x", "y"])
    table = table.merge(pd.DataFrame({"t": range(20)}), how="cross")
    table["n"] = simulated(k.Gneiting(0.2, 2.0, 0.8), jp.Sites(table[["x", "y"]], table.t))
    fit = jp.fit("n ~ 1", table, time="t", kernel="gneiting", **QUICK)
    assert fit.converged
    assert_allclose(fit.params[["scale", "time_scale"]], [0.2, 2], rtol=0.4)


def test_sphere_is_the_same_wherever_the_date_line_falls(rng):
    table = pd.DataFrame(
        {"lon": rng.uniform(-180, 180, 600), "lat": 90 - 20 * rng.random(600) ** 0.5}
    )
    table["n"] = simulated(k.Exponential(700.0), jp.Sites(table, metric="great_circle"))
    options = QUICK | {"coords": ("lon", "lat"), "metric": "great_circle", "neighbors": 8}
    fit = jp.fit("n ~ 1", table[:500], **options)
    assert 450 < fit.params["scale"] < 1100
    turned = jp.fit("n ~ 1", table[:500].assign(lon=(table.lon + 123) % 360), **options)
    assert_allclose(turned.params, fit.params, rtol=1e-6)
    assert_predicts(fit, table[500:])
    with pytest.raises(ValueError, match="chordal"):
        jp.fit("n ~ 1", table, kernel="matern32", **options)


def test_areal_data():
    cells = [(a, b) for a in range(22) for b in range(22)]
    steps = [(0, 1), (0, -1), (1, 0), (-1, 0)]
    graph = jp.Graph(
        {
            f"{a},{b}": [f"{a + c},{b + d}" for c, d in steps if (a + c, b + d) in cells]
            for a, b in cells
        }
    )
    table = pd.DataFrame({"area": graph.labels})
    table["n"] = simulated(k.CAR(0.999), jp.Sites(table.area, metric=graph))
    table = table.sample(frac=1, random_state=0)
    options = QUICK | {"se": "sandwich", "replicates": 100}
    fit = jp.fit("n ~ 1", table[:400], coords="area", metric=graph, **options)
    assert 0.97 < fit.params["dependence"] < 1
    assert np.isfinite(fit.bse).all()
    assert fit.conf_int().upper["dependence"] < 1
    assert_predicts(fit, table[400:])


class Rational(k.Isotropic):
    scale: float

    def __call__(self, distance):
        return jnp.reciprocal(1 + distance / self.scale) ** 3


@pytest.mark.parametrize(
    ("truth", "start", "dimension", "expected"),
    [
        (k.Matern(0.002, 1.5), "matern", 1, {"smoothness": (0.9, 3)}),
        (Rational(0.4), Rational(1.0), 3, {"scale": (0.25, 0.6)}),
        (
            k.Anisotropic(k.Exponential(0.2), 1.0, 0.2),
            k.Anisotropic(k.Exponential(0.1), 0.5),
            2,
            {"angle": (0.8, 1.2), "ratio": (0.1, 0.35)},
        ),
    ],
)
def test_kernel_parameters_are_recovered(truth, start, dimension, expected, rng):
    table = pd.DataFrame(rng.random((1000, dimension)), columns=list("xyz")[:dimension])
    coords = list(table)
    table["n"] = simulated(truth, table)
    fit = jp.fit("n ~ 1", table, coords=coords, kernel=start, **QUICK)
    assert fit.converged
    for name, (low, high) in expected.items():
        assert low < fit.params[name] < high
