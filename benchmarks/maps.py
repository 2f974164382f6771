"""The time of maps and exact draws: `python -m benchmarks.maps PART`."""

import argparse
import resource
import time
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.timing import race, report, seconds


def scattered(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.random((n, 3)), columns=["x", "y", "u"])


def survey(n: int, field: object) -> pd.DataFrame:
    table = scattered(n, np.random.default_rng(0))
    rate = np.exp(0.5 + 0.5 * table.u.to_numpy())
    return table.assign(count=jp.simulate(jax.random.key(0), field, rate, table[["x", "y"]]))


def large_map() -> None:
    """100,000 cells from 2,000 negative binomial counts, beside GPBoost with variances."""
    table = survey(2000, jp.NegativeBinomialField(jp.kernels.Exponential(0.1), 0.1, shape=2.0))
    x, y = np.mgrid[0:1:400j, 0:1:250j].reshape(2, -1)
    grid = pd.DataFrame({"x": x, "y": y, "u": np.random.default_rng(1).random(len(x))})
    fit = jp.fit("count ~ u", table, family="negbin", se=None)
    ours = partial(fit.predict, grid)
    fit.predict(grid[:500])
    rows = [["ours", f"{seconds(ours):.1f} s"]]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    import gpboost

    model = gpboost.GPModel(
        gp_coords=table[["x", "y"]],
        cov_function="exponential",
        likelihood="negative_binomial",
        gp_approx="vecchia",
    )
    model.fit(table["count"].to_numpy(float), np.column_stack([np.ones(len(table)), table.u]))
    design, start = np.column_stack([np.ones(len(grid)), grid.u]), time.perf_counter()
    model.predict(X_pred=design, gp_coords_pred=grid[["x", "y"]], predict_var=True)
    rows.append(["GPBoost", f"{time.perf_counter() - start:.1f} s"])
    rows.append(["ours again", f"{seconds(ours):.1f} s"])
    report(f"A large map; our peak memory is {peak:.1f} GiB", ["", "time"], rows)


def exact() -> None:
    """256 sites, and 1,000 new ones."""
    kernel, new, rows = jp.kernels.Exponential(0.2), scattered(1000, np.random.default_rng(1)), []
    fields = {
        "poisson": jp.PoissonField(kernel, 0.05),
        "zip": jp.ZeroInflatedField(jp.PoissonField(kernel, 0.05), -0.5, 0.05),
        "negbin": jp.NegativeBinomialField(kernel, 0.05, shape=1.5),
    }
    for family, field in fields.items():
        fit = partial(jp.fit, "count ~ u", survey(256, field), family=family)
        found = fit()
        calls = {
            "predict(exact=True)": partial(found.predict, new, exact=True),
            "100 joint draws": partial(found.simulate, 100, table=new, conditional=True),
        }
        rows += [[family, name, *figures(fit, call)] for name, call in calls.items()]
    report("Conditional simulation", ["family", "call", "warm fit", "time", "ratio"], rows)


def figures(fit: partial, call: partial) -> list[str]:
    first, second = np.median(race(fit, call, rounds=3), axis=0)
    return [f"{first:.2f} s", f"{second:.2f} s", f"{second / first:.1f}"]


if __name__ == "__main__":
    PARTS = {"large": large_map, "exact": exact}
    parser = argparse.ArgumentParser("python -m benchmarks.maps", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", RuntimeWarning)
    for part in args.parts:
        PARTS[part]()
