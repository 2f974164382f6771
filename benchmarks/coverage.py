"""The coverage of 95% intervals under default options, with the nugget estimated.

    python -m benchmarks.coverage long-range --method gee
    python -m benchmarks.coverage families
    python -m benchmarks.coverage ratios --method vecchia

Each process keeps to one core. Each data set has its own seed for the standard errors.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from benchmarks.timing import one_process_a_core, report

SITES, TRUTH = 256, np.array([0.7, 0, 0.3])  # the intercept, a smooth covariate and a noisy one


def options_of(method: str) -> dict[str, str]:
    """The options for a method. "vecchia" has the copula, unlike "vecchia-renewal"."""
    if method == "vecchia":
        return {"method": method, "dependence": "copula"}
    return {"method": method.removesuffix("-renewal")}


def root(points: np.ndarray, scale: float) -> np.ndarray:
    return np.linalg.cholesky(np.exp(-cdist(points, points) / scale))


def long_range_surveys(size: int) -> Iterator[pd.DataFrame]:
    """Negative binomial renewal fields of shape 1, then as many log-Gaussian ones, in NumPy."""
    rng = np.random.default_rng(3)
    points = rng.random((SITES, 2))
    wide, narrow = root(points, 0.3), root(points, 0.15)

    def waits() -> np.ndarray:
        return ((wide @ rng.standard_normal((SITES, 2))) ** 2).mean(axis=1)

    def renewal(rate: np.ndarray) -> np.ndarray:
        left, counts = rate * waits(), np.zeros(SITES, int)
        while (left >= 0).any():
            left -= waits()
            counts += left >= 0
        return counts

    def log_gaussian(rate: np.ndarray) -> np.ndarray:
        return rng.poisson(rate * np.exp(narrow @ rng.standard_normal(SITES) - 0.5))

    for draw, _ in product((renewal, log_gaussian), range(size)):
        u, w = wide @ rng.standard_normal(SITES), rng.standard_normal(SITES)
        table = pd.DataFrame(points, columns=["x", "y"]).assign(u=u, w=w)
        yield table.assign(count=draw(np.exp(TRUTH[0] + TRUTH[2] * w)))


def outcome(fit: jp.Fit) -> list[float]:
    """The errors of the three coefficients, and whether each is covered. A failed fit misses."""
    errors = fit.params.to_numpy()[:3] - TRUTH
    if not fit.converged:
        return [*errors, 0, 0, 0]
    lower, upper = fit.conf_int().to_numpy()[:3].T
    return [*errors, *((lower < TRUTH) & (upper > TRUTH))]


def long_range_fit(job: tuple[str, int, pd.DataFrame]) -> list[float]:
    method, seed, table = job
    if method != "gpboost":
        options = options_of(method)
        return outcome(jp.fit("count ~ u + w", table, family="negbin", seed=seed, **options))
    import gpboost

    model = gpboost.GPModel(
        gp_coords=table[["x", "y"]],
        cov_function="exponential",
        likelihood="poisson",
        num_parallel_threads=1,
    )
    model.fit(table["count"].to_numpy(float), np.column_stack([np.ones(SITES), table.u, table.w]))
    return [np.nan, *(np.ravel(model.get_coef())[1:3] - TRUTH[1:]), *[np.nan] * 3]


def rejections(job: tuple[str, int, pd.DataFrame]) -> list[float]:
    """Whether `lr_test` rejects at 5% a smooth covariate, and a factor, that have no effect."""
    method, seed, table = job
    table = table.assign(g=np.random.default_rng(seed).choice([*"abc"], SITES))
    options = {"family": "negbin", "seed": seed, **options_of(method)}
    big = jp.fit("count ~ u + w + g", table, **options)
    fits = [jp.fit(f"count ~ {x}", table, se=None, **options) for x in ("w + g", "u + w")]
    return [
        jp.lr_test(small, big).p_value < 0.05 if small.converged and big.converged else np.nan
        for small in fits
    ]


def family_fit(job: tuple[str, str, float, int]) -> list[float]:
    """The last figure is whether a factor of three levels, with no effect, is rejected at 5%."""
    method, family, scale, seed = job
    rng = np.random.default_rng(seed)
    points, kernel = rng.random((SITES, 2)), jp.kernels.Exponential(scale)
    u, w = root(points, 0.3) @ rng.standard_normal(SITES), rng.standard_normal(SITES)
    table = pd.DataFrame(points, columns=["x", "y"]).assign(u=u, w=w, g=rng.choice([*"abc"], SITES))
    field = {
        "poisson": jp.PoissonField(kernel, 0.1),
        "zip": jp.ZeroInflatedField(jp.PoissonField(kernel, 0.1), -0.7, 0.1),
        "negbin": jp.NegativeBinomialField(kernel, 0.1, shape=2.0),
    }[family]
    rate = np.exp(TRUTH[0] + TRUTH[2] * w)
    table["count"] = jp.simulate(jax.random.key(seed), field, rate, points, progress=False)
    fit = jp.fit("count ~ u + w + g", table, family=family, seed=seed, **options_of(method))
    return [*outcome(fit), not fit.converged or fit.wald_tests().p_value["g"] < 0.05]


def start_worker() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)


def shares(found: np.ndarray) -> list[str]:
    return [f"{x:.1%}" if np.isfinite(x) else "" for x in found.mean(axis=0)]


def long_range(run: Callable[..., Any], method: str, size: int) -> None:
    tables, rows = list(long_range_surveys(size)), []
    cases = [("renewal", method, tables[:size]), ("log-Gaussian", method, tables[size:])]
    cases += [("log-Gaussian", "gpboost", tables[size:])] * bool(
        method == "gee" and find_spec("gpboost")
    )
    for truth, name, surveys in cases:
        found = np.array(list(run(long_range_fit, [(name, *job) for job in enumerate(surveys)])))
        errors = [f"{x:.3f}" if x > 0 else "" for x in np.sqrt(np.mean(found[:, :3] ** 2, axis=0))]
        rows.append([truth, name, *errors, *shares(found[:, 3:])])
        print(*rows[-1], flush=True)
    header = [
        f"{measure}, {x}" for measure in ("RMSE", "coverage") for x in ("intercept", "u", "w")
    ]
    report("A long range", ["truth", "method", *header], rows)


def ratios(run: Callable[..., Any], method: str, size: int) -> None:
    jobs = [(method, *job) for job in enumerate(long_range_surveys(size))]
    found = np.array(list(run(rejections, jobs)), float).reshape(2, size, 2)
    rows = [
        [truth, str(np.isfinite(x).all(axis=1).sum()), *(f"{p:.1%}" for p in np.nanmean(x, axis=0))]
        for truth, x in zip(("renewal", "log-Gaussian"), found, strict=True)
    ]
    report("True models rejected at 5%", ["truth", "converged", "u", "a factor"], rows)


def families(run: Callable[..., Any], method: str, size: int) -> None:
    rows = []
    for k, (family, scale) in enumerate(product(("poisson", "zip", "negbin"), (0.04, 0.3))):
        jobs = [(method, family, scale, 10**6 * k + seed) for seed in range(size)]
        rows.append([family, f"{scale:g}", *shares(np.array(list(run(family_fit, jobs)))[:, 3:])])
        print(*rows[-1], flush=True)
    report("Coverage", ["family", "scale", "intercept", "u", "w", "null factor rejected"], rows)


if __name__ == "__main__":
    PARTS = {"long-range": long_range, "families": families, "ratios": ratios}
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--method", default="pairwise")
    parser.add_argument("--data-sets", type=int, default=500)
    args = parser.parse_args()
    with one_process_a_core(start_worker) as pool:
        PARTS[args.part](pool.map, args.method, args.data_sets)
