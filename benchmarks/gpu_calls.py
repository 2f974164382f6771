"""The public calls that `benchmarks.gpu` runs on both devices, and the data that they work on."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxpoisson as jp

# A call returns its answers, and for each the unit in which a difference is measured.
Call = Callable[[], tuple[np.ndarray, np.ndarray]]

RECOMMENDED = {"family": "negbin", "dependence": "copula", "method": "vecchia"}


class Job(NamedTuple):
    prepare: Callable[[], Call]  # which makes the data, and is not timed
    tolerance: float
    is_double: bool = True


@cache
def survey(n: int, family: str = "poisson") -> pd.DataFrame:
    """Counts with a covariate at `n` scattered sites. NumPy makes them, so both sides agree."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, n**0.5, (n, 2)), columns=["x", "y"])
    gaussian = np.zeros(n)
    for wave in rng.normal(size=(40, 2)) / abs(rng.normal(size=(40, 1))) / 3:
        gaussian += np.cos(table.to_numpy() @ wave + rng.uniform(0, 2 * np.pi)) / 20**0.5
    level = stats.norm.cdf(0.8 * gaussian + 0.6 * rng.normal(size=n))
    table["u"] = rng.normal(size=n)
    rate = np.exp(1 + 0.3 * table.u)
    margin = stats.poisson(rate) if family == "poisson" else stats.nbinom(2, 2 / (2 + rate))
    table["count"] = margin.ppf(level)
    return table


def new_rows(rows: int, n: int) -> pd.DataFrame:
    """Scattered rows within the survey of `n` sites."""
    table = pd.DataFrame(np.random.default_rng(1).random((rows, 3)), columns=["x", "y", "u"])
    return table.assign(x=table.x * n**0.5, y=table.y * n**0.5)


def fitting(n: int, **options: str) -> Call:
    table = survey(n, options.get("family", "poisson"))

    def call():
        fit = jp.fit("count ~ u", table, progress=False, **options)
        return np.concatenate([fit.params, fit.bse]), np.tile(fit.bse, 2)

    return call


@cache
def recommended_fit(n: int) -> jp.Fit:
    return jp.fit("count ~ u", survey(n, "negbin"), progress=False, **RECOMMENDED)


def prediction() -> Call:
    fit, rows = recommended_fit(2000), new_rows(20_000, 2000)

    def call():
        found = fit.predict(rows)[["mean", "mse"]].to_numpy()
        return found, found

    return call


def total() -> Call:
    fit, rows = recommended_fit(2000), new_rows(5000, 2000)

    def call():
        found = fit.predict_total(rows).to_numpy(float)
        return found, found

    return call


def summarised(draw: Callable[[], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of each column of some draws, in units of the latter."""
    draws = np.asarray(draw())
    spread = draws.std(axis=0)
    return np.concatenate([draws.mean(axis=0), spread]), np.tile(spread, 2)


def local_means() -> Call:
    draw = partial(recommended_fit(2000).simulate_mean, 1000, new_rows(10_000, 2000))
    return partial(summarised, draw)


def conditional_draws() -> Call:
    fit, rows = recommended_fit(300), new_rows(300, 300)
    return partial(summarised, partial(fit.simulate, 200, table=rows, conditional=True))


def pair_probabilities(shape: float | None) -> Call:
    rng, n = np.random.default_rng(0), 200_000
    rates = rng.uniform(0.2, 20, (2, n))
    args = jax.device_put((*rng.poisson(rates), *rates, rng.uniform(0, 0.95, n)))
    logpmf = jax.jit(partial(jp.bivariate_logpmf, shape=shape))

    def call():
        found = np.asarray(logpmf(*args))
        return found, np.maximum(1, abs(found))

    return call


def model(x, u):
    field = jp.PoissonField(jp.kernels.Exponential(jnp.exp(x[2])), 0.1)
    return field, jnp.exp(jnp.column_stack([jnp.ones_like(u), u]) @ x[:2])


def array_survey(n: int):
    """The parameters of `model`, the counts, the coordinates and the covariate."""
    table = survey(n)
    counts, coords, u = table["count"], table[["x", "y"]].to_numpy(), table.u
    return jnp.array([1, 0.3, 1]), jnp.asarray(counts), coords, jnp.asarray(u)


def gradient(loglik: Callable, find_links: Callable) -> Call:
    point, counts, coords, u = array_survey(100_000)
    links = jax.device_put(find_links(coords))

    @jax.jit
    @jax.value_and_grad
    def both(x, counts, links, u):
        return loglik(*model(x, u), counts, links)

    def call():
        value, slopes = jax.device_get(both(point, counts, links, u))
        return np.append(value, slopes), abs(value)

    return call


def particle_filter() -> Call:
    point, counts, coords, u = array_survey(300)

    def call():
        found = jp.full_loglik(jax.random.key(0), *model(point, u), counts, coords)
        return found.loglik, found.std_error

    return call


def sandwich() -> Call:
    point, counts, coords, u = array_survey(600)
    pairs = jp.find_pairs(coords, neighbors=8)

    def call():
        found = jp.sandwich(jax.random.key(0), model, point, counts, pairs, u, progress=False)
        return found.std_errors, found.std_errors

    return call


def kriging() -> Call:
    point, counts, coords, u = array_survey(1000)
    new = new_rows(2000, 1000)[["x", "y"]].to_numpy()

    def call():
        found = np.stack(jp.krige(*model(point, u), counts, coords, 3.0, new, progress=False))
        return found, np.maximum(1, abs(found))

    return call


def simulation_study() -> Call:
    point, _, coords, u = array_survey(441)
    pairs = jp.find_pairs(coords, neighbors=8)

    @jax.jit
    def study(key):
        surveys = jp.simulate(key, *model(point, u), pairs.sites, 100)
        return jax.vmap(lambda counts: jp.estimate(model, point, counts, pairs, u).params)(surveys)

    return partial(summarised, partial(study, jax.random.key(0)))


def in_both_precisions(name: str, prepare: Callable[[], Call], double: float, single: float):
    return {f"{name}, double": Job(prepare, double), f"{name}, single": Job(prepare, single, False)}


pairwise_gradient = partial(gradient, jp.pairwise_loglik, partial(jp.find_pairs, neighbors=8))
vecchia_gradient = partial(gradient, jp.vecchia_loglik, jp.find_neighbors)

# Estimates may differ by a share of their errors. Markov chains and particles can part ways after
# one rounding, so those differ by up to their Monte Carlo errors. `fit` is always double.
JOBS = {
    **{
        f"Vecchia fit, {n:,} sites": Job(partial(fitting, n, **RECOMMENDED), 0.01)
        for n in (300, 2000, 100_000)
    },
    "prediction, 20,000 rows": Job(prediction, 1e-3),
    "total of 5,000 rows": Job(total, 1e-3),
    "1,000 local means at 10,000 rows": Job(local_means, 0.01),
    "200 conditional draws at 300 rows": Job(conditional_draws, 0.6),
    **{
        f"pairwise Poisson fit, {n:,} sites": Job(partial(fitting, n), 0.01)
        for n in (1000, 100_000, 1_000_000)
    },
    "pairwise negbin fit, 1,000 sites": Job(partial(fitting, 1000, family="negbin"), 0.01),
    "estimating equation, 1,000 sites": Job(partial(fitting, 1000, method="gee"), 0.01),
    "exact likelihood, 300 sites": Job(particle_filter, 4),
    **in_both_precisions("Vecchia gradient, 100,000 sites", vecchia_gradient, 1e-9, 1e-3),
    **in_both_precisions("pairwise gradient, 100,000 sites", pairwise_gradient, 1e-9, 1e-3),
    **in_both_precisions("200,000 Poisson pairs", partial(pair_probabilities, None), 1e-9, 1e-3),
    **in_both_precisions("200,000 negbin pairs", partial(pair_probabilities, 2.0), 1e-9, 1e-3),
    **in_both_precisions("sandwich, 600 sites", sandwich, 0.01, 0.02),
    **in_both_precisions("study of 100 surveys under vmap", simulation_study, 0.01, 0.1),
    **in_both_precisions("kriging, 2,000 rows", kriging, 1e-9, 1e-3),
}
