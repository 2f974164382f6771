import gc
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.inference.optimize.stopping import Solution

ROOT = Path(__file__).parents[1]
GRID_OPTIONS = {"kernel": "askey", "max_distance": 0.1, "fixed": {"nugget": 0}}


def make_room_for_compiled_code(most=45_000):
    """Drop compiled code before it uses up Linux's 65,530 memory mappings, which would crash."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > most:
        jax.clear_caches()
        gc.collect()


def read(name):
    return pd.read_csv(ROOT / "tests" / "data" / f"{name}.csv")


def unit_lansing():
    """Lansing Woods on the unit square, binned as it was for the GeoModels fits.

    That binning has five trees in the quadrat to the west of ours.
    """
    table = jp.datasets.lansing()
    for species, rows in (("maple", np.array([56, 76, 116, 172])), ("blackoak", np.array([188]))):
        table.loc[rows, species] -= 1
        table.loc[rows - 1, species] += 1
    return table.assign(x=table.x / 924, y=table.y / 924)


def covariates(rng, n=200):
    """A survey with a column of each kind."""
    columns = {
        "x": rng.uniform(0, 1000, n),
        "y": rng.uniform(0, 1000, n),
        "a": rng.uniform(1, 9, n),
        "b": rng.normal(size=n),
        "k": rng.integers(1, 120, n),
        "wet weight": rng.uniform(1, 2, n),
        "g": rng.choice(["p", "q", "r"], n),
        "h": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], ordered=True),
        "year": rng.choice([2019, 2020, 2021], n),
        "flag": rng.random(n) < 0.5,
        "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D"),
    }
    table = pd.DataFrame(columns)
    return table.assign(count=copula_counts(rng, table, np.exp(0.5 + table.a / 8), 0.8, 80))


@contextmanager
def without_search():
    """A context in which each fit stays at its start values."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxpoisson.survey.fitting.task.FitTask.solve", _at_start)
        yield


def unfitted(table, formula="blackoak ~ maple", **options):
    """A fit at its start values, which needs no compilation for its model."""
    with without_search():
        return jp.fit(formula, table, se=None, **options)


def _at_start(task, rough=False):
    return Solution(task.problem.model.constrain(task.search.origin)[0], -1.0, 0, 0)


def error(ours, reference):
    return np.abs(np.asarray(ours) - reference) / np.maximum(1, np.abs(reference))


def with_partials(function):
    """An elementwise function's value and partial derivatives, stacked in columns."""

    def expand(*args):
        value, pull_back = jax.vjp(function, *args)
        return jnp.stack([value, *pull_back(jnp.ones_like(value))], axis=-1)

    return expand


def differences(function, x, step=1e-5):
    """Central differences in each component of the vector x, along a new last axis."""
    steps = np.diag(np.broadcast_to(step, len(x)))
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps], axis=-1)


def assert_frequencies(draws, probabilities):
    """A chi-squared test of simulated pairs against a square table of probabilities."""
    size = len(probabilities)
    assert draws.max() < size
    seen = np.bincount(draws[:, 0] * size + draws[:, 1], minlength=size**2)
    expected = np.ravel(probabilities) * len(draws)
    common = expected >= 10
    seen, expected = (np.append(a[common], a[~common].sum()) for a in (seen, expected))
    assert stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1) > 1e-3


def copula_counts(rng, table, rate, share, scale):
    """Poisson counts from a Gaussian copula, of which `share` has an exponential correlation."""
    distance = np.hypot(*(np.subtract.outer(*[table[name].to_numpy()] * 2) for name in "xy"))
    root = np.linalg.cholesky(share * np.exp(-distance / scale) + (1 - share) * np.eye(len(table)))
    return stats.poisson.ppf(stats.norm.cdf(root @ rng.normal(size=len(table))), rate).astype(int)


KNOWN = {"scale": 10, "nugget": 0.4}


def ranked_sites(rng, n=240):
    """Scattered sites, and a function that draws uniform ranks with the dependence `KNOWN`."""
    table = pd.DataFrame(rng.uniform(0, 100, (n, 2)), columns=["x", "y"])
    distance = np.hypot(*(np.subtract.outer(*[table[name].to_numpy()] * 2) for name in "xy"))
    root = np.linalg.cholesky(0.6 * np.exp(-distance / 10) + 0.4 * np.eye(n))
    return table, lambda: stats.norm.cdf(root @ rng.normal(size=n))


def positive_counts(ranks, rate):
    """The quantiles of a Poisson count, given that it is not 0."""
    return stats.poisson.ppf(np.exp(-rate) + ranks * -np.expm1(-rate), rate).astype(int)
