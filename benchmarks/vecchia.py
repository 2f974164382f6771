"""The accuracy of Vecchia's likelihood, and the coverage of its posteriors.

python -m benchmarks.vecchia [accuracy coverage] [--data FOLDER]

The part `accuracy` needs the folder of the public surveys.
"""

import argparse
import warnings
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
from benchmarks.timing import one_process_a_core, report

jax.config.update("jax_enable_x64", True)

NEIGHBORS = (4, 8, 16, 32)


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


if __name__ == "__main__":
    parts = {"accuracy": lambda: accuracy(args.data), "coverage": coverage}
    parser = argparse.ArgumentParser("python -m benchmarks.vecchia", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the public surveys")
    args = parser.parse_args()
    if "accuracy" in args.parts and args.data is None:
        parser.error("accuracy needs --data")
    for name in args.parts:
        parts[name]()
