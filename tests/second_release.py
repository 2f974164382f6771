"""A program written for release 0.2.0, which uses the public names and flags that it added.

Do not adapt it to a later release. Run under 0.2.0 with `python -m tests.second_release`, it
printed `data/second_release.json`. Of anything that rests on seeded draws, or that the changelog
lists as corrected, only the shape is recorded.
"""

import contextlib
import io
import json
import pickle
import tempfile

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxpoisson as jp
from jaxpoisson.extend import CountField, Margin, Ranks, Start
from tests.first_release import COUNTS, NEW, OPTIONS, TREES, XY, numbers, run, signatures

ROWS = TREES.assign(row=TREES.y // 231, north=TREES.y > 462, plots=2)


class Geometric(Margin):
    rate: jax.Array

    def mean(self):
        return self.rate

    def variance(self):
        return self.rate * (1 + self.rate)

    def logpmf(self, count):
        return count * jnp.log(self.rate) - (count + 1) * jnp.log1p(self.rate)

    def log_tails(self, count):
        above = (count + 1) * (jnp.log(self.rate) - jnp.log1p(self.rate))
        return jnp.log(-jnp.expm1(above)), above


class Unrelated(CountField):
    kernel: jp.kernels.Kernel
    nugget: float = 1.0

    def margin(self, rate):
        return Geometric(rate)

    def pair_logpmf(self, a, b, lag):
        return a.logpmf + b.logpmf

    def pair_covariance(self, a, b, lag):
        return 0 * a.rate * b.rate * self.gaussian_correlation(lag)

    def draw(self, key, rate, samplers, size):
        above = jax.scipy.stats.norm.logsf(samplers[0].draw(key, size))
        return jnp.floor(above / (jnp.log(rate) - jnp.log1p(rate))).astype(int)

    def latent_representation(self, rate):
        return Ranks(self.margin(rate), jnp.asarray(self.nugget))


def tables():
    fit = jp.fit("blackoak ~ maple", ROWS, method="gee", replicates=50, **OPTIONS)
    weighted = jp.fit(
        "blackoak ~ maple + offset(log(plots))",
        ROWS,
        pair_weights=lambda pairs: np.exp(-pairs.distance / 100),
        se=None,
        **OPTIONS,
    )
    mixed = jp.fit("blackoak ~ s(x, k=4) + (1 | row)", ROWS, replicates=50, **OPTIONS)
    totals = fit.predict_total(ROWS[:140:7], 0.8, by="north", units="plots")
    drawn = [
        fit.pvalues,
        fit.wald_tests()[["F", "df", "denominator_df", "p_value"]],
        fit.expected(NEW, 0.9)[["mean", "std_error", "lower", "upper"]],
        fit.predict(NEW, exact=True)["mean"],
        fit.simulate(3, table=NEW, conditional=True, exact=False, sweeps=10, seed=1),
        fit.residuals("left_out"),
        totals[["mean", "mse", "lower", "upper"]],
        mixed.group_effects()[["effect", "std_error"]],
        mixed.params[["Intercept", "sd_row", "scale"]],
        jp.cross_validate(weighted, folds=ROWS.north, progress=False).predictions["mean"],
    ]
    plots = jp.plots.effect(mixed, "x", at={"row": 1}, level=0.9), jp.plots.index(totals)
    plt.close("all")
    return {
        "params": [fit.params, pickle.loads(pickle.dumps(fit)).params, weighted.params],
        "fit": [fit.loglik, fit.n_pairs, weighted.loglik],
        "expected": fit.expected(NEW)["mean"],
        "drawn": [np.shape(x) for x in drawn],
        "plots": [ax.has_data() for ax in plots],
    }


def arrays():
    key, kernel = jax.random.key(0), jp.kernels.Exponential(100.0)
    field, pairs = jp.PoissonField(kernel, 0.1), jp.find_pairs(XY, 120)
    weighted = pairs.weighted(np.exp(-pairs.distance / 100))
    drawn = jp.simulate_conditional(key, field, 2.0, COUNTS, XY, 2.0, XY[:2] + 9, (3,), sweeps=10)
    return {
        "weights": weighted.weights.sum(),
        "loglik": [
            jp.pairwise_loglik(x, 2.0, COUNTS, weighted) for x in (field, Unrelated(kernel))
        ],
        "own": [jp.covariance(Unrelated(kernel), 2.0, XY[:2]), callable(Start)],
        "drawn": [drawn.shape, jp.simulate(key, Unrelated(kernel), 2.0, XY).shape],
    }


def command():
    ROWS.to_csv("trees.csv", index=False)
    ROWS[:140:7].to_csv("new.csv", index=False)
    found = run(
        "fit trees.csv --formula blackoak~maple --method gee --max-distance 120 --fixed nugget=0 "
        "--replicates 50 --save a.fit --json"
    )
    printed = [
        run("predict a.fit new.csv --total --by north --units plots"),
        run("predict a.fit new.csv --draws 2 --approximate --sweeps 10 --seed 1"),
    ]
    return {
        "params": list(json.loads(found)["params"].values()),
        "drawn": [pd.read_csv(io.StringIO(text)).shape for text in printed],
    }


PARTS = {part.__name__: part for part in (tables, arrays, command)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = {
            name: {label: numbers(value) for label, value in part().items()}
            for name, part in PARTS.items()
        }
    print(json.dumps(results | {"signatures": signatures()}))
