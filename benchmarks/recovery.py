"""Whether each model recovers its own parameters: `python -m benchmarks.recovery [NAME ...]`."""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.designs import Design
from benchmarks.timing import markdown

DATA_SETS = 200
KERNEL = jp.kernels.Askey(4.0)
PROBIT = -0.7
NEGBIN = jp.NegativeBinomialField(KERNEL, shape=2.0)
LOGNORMAL = jp.LogGaussianField(KERNEL, variance=0.4)
MODELS = {
    ("renewal", "negbin"): NEGBIN,
    ("renewal", "zinb"): jp.ZeroInflatedField(NEGBIN, PROBIT),
    ("copula", "poisson"): jp.CopulaField(KERNEL),
    ("copula", "zip"): jp.CopulaField(KERNEL, zero_probit=PROBIT),
    ("copula", "negbin"): jp.CopulaField(KERNEL, shape=2.0),
    ("lognormal", "poisson"): LOGNORMAL,
    ("lognormal", "zip"): jp.ZeroInflatedField(LOGNORMAL, PROBIT, None),
}
TRUTH = {"Intercept": 1.5, "u": 0.3, "zero_Intercept": PROBIT}
TRUTH |= {"scale": 4.0, "shape": 2.0, "variance": 0.4}


def design() -> Design:
    """A perturbed 16 × 16 grid of unit spacing, with a standard normal covariate."""
    rng = np.random.default_rng(1)
    grid = np.mgrid[0:16, 0:16].reshape(2, -1).T + rng.uniform(-0.3, 0.3, (256, 2))
    table = pd.DataFrame(grid, columns=["x", "y"]).assign(u=rng.normal(size=256))
    return Design(
        table,
        "~ u",
        TRUTH,
        None,
        {"kernel": "askey", "neighbors": 5, "replicates": 50, "draws": 32},
    )


def row(dependence: str, family: str, method: str, seed: int) -> list[str]:
    field = MODELS[dependence, family]
    case = replace(design(), field=field)
    if (dependence, method) == ("copula", "ml"):  # the costliest fits get half of the grid
        case = replace(case, table=case.table[:128])
    fixed = {"nugget": 0} | (
        {"zero_nugget": 0} if (dependence, family) == ("renewal", "zinb") else {}
    )
    options = {"dependence": dependence, "family": family, "method": method, "fixed": fixed}
    # Each fit has its own seed, or the noise of one simulated sandwich would be common to all.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fits = [
            jp.fit("n ~ u", case.table.assign(n=counts), seed=100 + k, **case.options, **options)
            for k, counts in enumerate(case.simulate(seed, DATA_SETS))
        ]
    fits = [fit for fit in fits if fit.converged]
    medians = pd.DataFrame([fit.params for fit in fits]).median()
    bounds = [fit.conf_int() for fit in fits]
    cells = []
    for name, truth in TRUTH.items():
        if name not in medians:
            cells.append("")
            continue
        covered = np.mean([b.lower[name] <= truth <= b.upper[name] for b in bounds])
        cells.append(f"{medians[name]:.2f}, {covered:.1%}")
    return [f"{dependence} {family}", method, str(len(fits)), *cells]


if __name__ == "__main__":
    print(markdown(["model", "method", "converged", *(f"{n} ({v})" for n, v in TRUTH.items())], []))
    for seed, (dependence, family) in enumerate(MODELS):
        full, pairwise = dependence != "renewal", dependence == "renewal" or family == "poisson"
        for method in ["ml"] * full + ["pairwise"] * pairwise:
            if not sys.argv[1:] or f"{dependence}-{family}-{method}" in sys.argv[1:]:
                print(f"| {' | '.join(row(dependence, family, method, seed))} |", flush=True)
