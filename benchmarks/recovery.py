"""Whether each model recovers its own parameters: `python -m benchmarks.recovery --help`."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.designs import Design
from benchmarks.timing import markdown

KERNEL = jp.kernels.Askey(4.0)
PROBIT = -0.7
NEGBIN = jp.NegativeBinomialField(KERNEL, shape=2.0)
LOGNORMAL = jp.LogGaussianField(KERNEL, variance=0.4)
FIELDS = {
    "renewal-negbin": NEGBIN,
    "renewal-zinb": jp.ZeroInflatedField(NEGBIN, PROBIT),
    "copula-poisson": jp.CopulaField(KERNEL),
    "copula-zip": jp.CopulaField(KERNEL, zero_probit=PROBIT),
    "copula-negbin": jp.CopulaField(KERNEL, shape=2.0),
    "copula-zinb": jp.CopulaField(KERNEL, shape=2.0, zero_probit=PROBIT),
    "lognormal-poisson": LOGNORMAL,
    "lognormal-zip": jp.ZeroInflatedField(LOGNORMAL, PROBIT, None),
}
ROWS = [f"{name}-{'pairwise' if name.startswith('renewal') else 'ml'}" for name in FIELDS]
ROWS += ["copula-poisson-pairwise", "lognormal-poisson-pairwise"]
TRUTH = {"Intercept": 1.5, "u": 0.3, "zero_Intercept": PROBIT}
TRUTH |= {"scale": 4.0, "shape": 2.0, "variance": 0.4}


def design(name: str) -> Design:
    """A perturbed 16 × 16 grid of unit spacing, with a standard normal covariate."""
    dependence, family, method = name.split("-")
    rng = np.random.default_rng(1)
    grid = np.mgrid[0:16, 0:16].reshape(2, -1).T + rng.uniform(-0.3, 0.3, (256, 2))
    table = pd.DataFrame(grid, columns=["x", "y"]).assign(u=rng.normal(size=256))
    fixed = {"nugget": 0} | ({"zero_nugget": 0} if name.startswith("renewal-zinb") else {})
    options = {"dependence": dependence, "family": family, "method": method, "fixed": fixed}
    options |= {"kernel": "askey", "neighbors": 5}
    if (dependence, method) == ("copula", "ml"):  # the costliest fits get half of the grid
        table, options = table[:128], options | {"draws": 32}
    return Design(table, "n ~ u", TRUTH, FIELDS[f"{dependence}-{family}"], options)


def intervals(name: str, data_sets: int) -> Iterator[pd.DataFrame]:
    """The estimates and their 95% intervals, for each fit that converges."""
    case = design(name)
    for k, counts in enumerate(case.simulate(ROWS.index(name), data_sets)):
        # Each fit has its own seed, or the noise of one simulated sandwich would be common to all.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            fit = jp.fit(case.formula, case.table.assign(n=counts), seed=100 + k, **case.options)
        if fit.converged:
            yield fit.conf_int().assign(estimate=fit.params)


def row(name: str, found: list[pd.DataFrame], data_sets: int) -> list[str]:
    """The median estimate and the coverage of each parameter."""
    cells = dict.fromkeys(TRUTH, "")
    for parameter, fits in pd.concat(found).groupby(level=0):
        if parameter in TRUTH:
            covered = (fits.lower <= TRUTH[parameter]) & (TRUTH[parameter] <= fits.upper)
            cells[parameter] = f"{fits.estimate.median():.2f}, {covered.mean():.1%}"
    return [name, f"{len(found):,} of {data_sets:,}", *cells.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, metavar="ROW")
    parser.add_argument("--data-sets", type=int, default=1000)
    args = parser.parse_args()
    print(markdown(["fit", "converged", *(f"{n} ({v})" for n, v in TRUTH.items())], []))
    for name in args.only:
        cells = row(name, list(intervals(name, args.data_sets)), args.data_sets)
        print(f"| {' | '.join(cells)} |", flush=True)
