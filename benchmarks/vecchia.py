"""The accuracy, cost and coverage of Vecchia's likelihood, and the recovery of a warp.

python -m benchmarks.vecchia [accuracy cost growth coverage warp sizes] [--data FOLDER]

The part `accuracy` needs the folder of the public surveys.
"""

import argparse
import multiprocessing
import os
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxpoisson as jp
from benchmarks.arena_surveys import SURVEYS, read
from benchmarks.growth import scattered
from benchmarks.timing import one_process_a_core, race, report, seconds

jax.config.update("jax_enable_x64", True)

NEIGHBORS = (4, 8, 16, 32)
KERNEL = jp.kernels.Exponential(3.0)
FIELDS = {
    "renewal": jp.NegativeBinomialField(KERNEL, 0.1, shape=3.0),
    "copula": jp.CopulaField(KERNEL, 0.1, shape=3.0),
}
BY_SITES = jax.jit(jax.value_and_grad(jp.vecchia_loglik, (0, 1)))
BY_PAIRS = jax.jit(jax.value_and_grad(jp.pairwise_loglik, (0, 1)))


def accuracy(folder: Path) -> None:
    """Vecchia's likelihood less the simulated full one, at the estimates of the second."""
    rows = []
    for name in ("lansing_trees", "moose", "weed95"):
        table = read(folder / f"{name}.csv", survey := SURVEYS[name])
        options = {"family": "negbin", "dependence": "copula", "method": "ml", "se": None}
        with warnings.catch_warnings(action="ignore"):
            fit = jp.fit(survey.formula, table, **options)
            given = fit.field, fit.expected()["mean"].to_numpy(), table["count"].to_numpy()
        found = (jp.find_neighbors(table[["x", "y"]], neighbors=k) for k in NEIGHBORS)
        errors = [f"{jp.vecchia_loglik(*given, x) - fit.loglik:+.2f}" for x in found]
        rows.append([name, str(len(table)), f"{fit.loglik:.2f}", *errors])
    report("Error by neighbours", ["survey", "sites", "full", *map(str, NEIGHBORS)], rows)


def survey_of(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rates, counts and coordinates of n scattered sites."""
    table = scattered(n)
    rate = np.exp(1.2 + 0.3 * table.depth.to_numpy())
    return rate, table["count"].to_numpy(float), table[["x", "y"]].to_numpy()


def cost_of(name: str) -> list[str]:
    *data, points = survey_of(n := 10_000)
    pairs, data = jp.find_pairs(points), jax.device_put((FIELDS[name], *data))
    by_sites = [jax.device_put(jp.find_neighbors(points, neighbors=k)) for k in (8, 16)]
    calls = [partial(BY_SITES, *data, x) for x in by_sites]
    times = race(partial(BY_PAIRS, *data, jax.device_put(pairs)), *calls, rounds=21)
    times = 1e6 * times / [len(pairs), n, n]
    ratios = np.median(times[:, 1:] / times[:, :1], axis=0)
    pair, *sites = np.median(times, axis=0)
    cells = (f"{t:.1f} µs, or {r:.1f} pairs" for t, r in zip(sites, ratios, strict=True))
    return [name, f"{pair:.2f} µs", *cells]


def cost() -> None:
    with one_process_a_core() as pool:  # one at a time, so that the other core is idle
        rows = [pool.submit(cost_of, name).result() for name in FIELDS]
    report("With the gradient, on one core", ["field", "a pair", "a site, 8", "a site, 16"], rows)


def at_size(n: int) -> list[float]:
    """The seconds of the search and of an evaluation, and two measures of memory in MiB."""
    *data, points = survey_of(n)
    search = race(partial(jp.find_neighbors, points), rounds=3).min()
    given = jax.device_put((FIELDS["copula"], *data, jp.find_neighbors(points)))
    compiled = BY_SITES.lower(*given).compile()
    evaluation = np.median(race(partial(compiled, *given), rounds=max(3, 300_000 // n)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return [search, evaluation, compiled.memory_analysis().temp_size_in_bytes / 2**20, peak]


def growth() -> None:
    rows = []
    for n in (10_000, 100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            search, evaluation, *memory = pool.submit(at_size, n).result()
        rows.append(
            [f"{n:,}", f"{search:.3f}", f"{evaluation:.3f}", *(f"{x:,.0f}" for x in memory)]
        )
    header = ["sites", "search, s", "evaluation, s", "working MiB", "the process's MiB"]
    report("Growth of a copula's likelihood with its gradient", header, rows)


TRUTH = {"Intercept": 1.0, "slope": 0.3, "scale": 0.15, "nugget": 0.2, "shape": 3.0}
POINTS, COVARIATE = np.split(np.random.default_rng(0).random((150, 3)), [2], axis=1)


def copula_of(values: dict[str, Any]) -> tuple[jp.CopulaField, jax.Array]:
    kernel = jp.kernels.Exponential(values["scale"])
    rate = jnp.exp(values["Intercept"] + values["slope"] * (4 * COVARIATE[:, 0] - 2))
    return jp.CopulaField(kernel, values["nugget"], shape=values["shape"]), rate


def bayesian(counts: jax.Array, neighbors: Any) -> None:
    priors = {
        "Intercept": dist.Normal(0, 2.5),
        "slope": dist.Normal(0, 2.5),
        "scale": dist.LogNormal(-1.5, 1),
        "nugget": dist.Uniform(0, 1),
        "shape": dist.LogNormal(0.5, 1.5),
    }
    values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    numpyro.sample("counts", jp.numpyro.Vecchia(*copula_of(values), neighbors), obs=counts)


@jax.jit
def posterior_of(key: jax.Array, counts: jax.Array, neighbors: Any) -> tuple[jax.Array, jax.Array]:
    """The ends of each parameter's central 95% interval, and the number of divergences."""
    kernel = NUTS(bayesian, dense_mass=True, init_strategy=numpyro.infer.init_to_median)
    mcmc = MCMC(kernel, num_warmup=150, num_samples=400, progress_bar=False)
    mcmc.run(key, counts, neighbors)
    draws = jnp.stack([mcmc.get_samples()[name] for name in TRUTH], axis=1)
    ends = jnp.quantile(draws, jnp.array([0.025, 0.975]), axis=0)
    return ends, mcmc.get_extra_fields()["diverging"].sum()


def one_posterior(seed: int) -> Any:
    draw, run = jax.random.split(jax.random.key(seed))
    counts = jp.simulate(draw, *copula_of(TRUTH), POINTS)
    return jax.device_get(posterior_of(run, counts, jp.find_neighbors(POINTS)))


def coverage() -> None:
    with one_process_a_core() as pool:
        ends, divergences = map(np.array, zip(*pool.map(one_posterior, range(100)), strict=True))
    (lower, upper), truth = ends.swapaxes(0, 1), np.array([*TRUTH.values()])
    rows = [
        ["coverage", *(f"{x:.0%}" for x in ((lower <= truth) & (truth <= upper)).mean(axis=0))],
        ["median width", *(f"{x:.2f}" for x in np.median(upper - lower, axis=0))],
    ]
    report(f"NUTS on 100 surveys, with {divergences.sum()} divergences", ["", *TRUTH], rows)


def widening(log_ratio: jax.Array, site: jax.Array) -> jax.Array:
    """A conformal map under which the range is exp(`log_ratio` · x) times that in the west."""
    z = site[0] + 1j * site[1]
    moved = z * sum((-log_ratio * z) ** k / np.prod(np.arange(1.0, k + 2)) for k in range(16))
    return jnp.stack([moved.real, moved.imag])


def warped(params: jax.Array) -> tuple[jp.CopulaField, jax.Array]:
    """The log rate, the log scale, the logit of the nugget, and any log ratio of the ranges."""
    kernel = jp.kernels.Matern32(jnp.exp(params[1]))
    if len(params) > 3:
        kernel = jp.kernels.Warped(kernel, jax.tree_util.Partial(widening, params[3]))
    return jp.CopulaField(kernel, jax.nn.sigmoid(params[2])), jnp.exp(params[0])


def one_warp(seed: int) -> list[float]:
    """The estimated ratio of the ranges, and the held-out log score without and with the warp."""
    points = np.random.default_rng(seed).random((1500, 2))
    truth = np.array([np.log(10), np.log(0.02), -3, np.log(2)])
    counts = np.asarray(jp.simulate(jax.random.key(seed), *warped(truth), points))
    neighbors, found = jp.find_neighbors(points[:1000]), []
    for start in ([2.0, -3, -1], [2.0, -3, -1, 0]):
        fit = jp.estimate(warped, np.array(start), counts[:1000], neighbors, progress=False)
        assert fit.converged, fit.message
        field, rate = warped(fit.params)
        given = jp.predictive(field, rate, counts[:1000], points[:1000], rate, points[1000:])
        found.append(-float(given.log_prob(counts[1000:]).mean()))
    return [float(np.exp(fit.params[3])), *found]


def warp() -> None:
    with one_process_a_core() as pool:
        ratio, stationary, with_warp = np.transpose(list(pool.map(one_warp, range(20))))
    gain = stationary - with_warp
    rows = [
        [
            "ratio of the ranges, for 2",
            f"{ratio.mean():.2f}, with an sd of {ratio.std(ddof=1):.2f}",
        ],
        ["log score, stationary", f"{stationary.mean():.4f}"],
        ["log score, warped", f"{with_warp.mean():.4f}"],
        ["gain", f"{gain.mean():.4f} ± {gain.std(ddof=1) / len(gain) ** 0.5:.4f}"],
        ["surveys with a gain", f"{(gain > 0).sum()} of {len(gain)}"],
    ]
    report("A warp", ["", "over the surveys"], rows)


def sizes() -> None:
    """The extra wait of the first call at each new size, with no compiled code kept on disk."""
    os.environ["JAXPOISSON_CACHE"] = "off"
    rows, table = [], scattered(2000)
    for family in ("poisson", "negbin"):
        for n in (100, 200, 400, 700, 1400):
            part = table.nsmallest(n, "x")
            fit = partial(jp.fit, "count ~ depth", part, family=family, se="sandwich")
            with warnings.catch_warnings(action="ignore"):
                extra = [seconds(fit) - seconds(fit)]
                predict = partial(fit().predict, table[:500])
                extra.append(seconds(predict) - seconds(predict))
            rows += [[family, str(n), *(f"{x:.1f}" for x in extra)]] * (n > 100)
    report("Extra seconds at a new size", ["family", "sites", "fit", "predict"], rows)


if __name__ == "__main__":
    parts = {"accuracy": lambda: accuracy(args.data)}
    parts |= {part.__name__: part for part in (cost, growth, coverage, warp, sizes)}
    parser = argparse.ArgumentParser("python -m benchmarks.vecchia", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the public surveys")
    args = parser.parse_args()
    if "accuracy" in args.parts and args.data is None:
        parser.error("accuracy needs --data")
    for name in args.parts:
        parts[name]()
