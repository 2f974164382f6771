"""The copula fits beside gcKrig, and the log-Gaussian fit beside GPBoost."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import jaxpoisson as jp
from benchmarks.timing import race, report, seconds
from benchmarks.versus_geomodels import process
from tests.helpers import unit_lansing


def in_gckrig_terms(params: dict[str, float]) -> list[float]:
    """Its regression is on the mean, and its variance is mean (1 + overdispersion · mean)."""
    intercept, spread = params["Intercept"], []
    if "shape" in params:
        spread = [1 / params["shape"]]
    if "zero_Intercept" in params:
        share = ndtr(params["zero_Intercept"])
        intercept, spread = intercept + np.log1p(-share), [share / (1 - share)]
    return [intercept, params["maple"], *spread, params["scale"], params["nugget"]]


def gckrig() -> None:
    table, rows = unit_lansing(), []
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "lansing.csv", index=False)
        for family in ("poisson", "negbin", "zip"):
            options = {"family": family, "dependence": "copula", "method": "ml"}
            fit = partial(jp.fit, "blackoak ~ maple", table, **options)
            cold, before = seconds(fit), race(fit, rounds=2)
            output = process("Rscript", Path(__file__).with_name("gckrig.R"), path, family)[1]
            theirs, loglik, precise, *estimates = map(float, output.splitlines()[-1].split())
            warm, ours = np.median([before, race(fit, rounds=2)]), fit()
            shown = [
                ", ".join(f"{value:.3f}" for value in values)
                for values in (in_gckrig_terms(dict(ours.params)), estimates)
            ]
            times = (
                f"{warm:.2f} s ({cold:.0f} s cold)",
                f"{theirs:.0f} s, {theirs / warm:.0f} times",
            )
            rows.append([family, "ours", shown[0], f"{ours.loglik:.2f}", "", times[0]])
            rows.append(["", "gcKrig", shown[1], f"{loglik:.2f}", f"{precise:.2f}", times[1]])
    header = ["margin", "", "estimates", "log-likelihood", "from 50,000 draws", "time"]
    report("Copula fits beside gcKrig", header, rows)


def gpboost() -> None:
    import gpboost

    table = unit_lansing()
    rows = []
    for species, covariate in (("blackoak", "maple"), ("hickory", "maple")):
        options = {"dependence": "lognormal", "method": "ml", "fixed": {"nugget": 0}}
        ours = jp.fit(f"{species} ~ {covariate}", table, **options)
        model = gpboost.GPModel(
            gp_coords=table[["x", "y"]].to_numpy(), cov_function="exponential", likelihood="poisson"
        )
        design = np.column_stack([np.ones(len(table)), table[covariate]])
        model.fit(table[species].to_numpy(float), design, params={"delta_rel_conv": 1e-12})
        variance, scale = np.asarray(model.get_cov_pars())[0]
        theirs = [*np.asarray(model.get_coef())[0], scale, variance]
        for name, values, loglik in (
            ("ours", ours.params.drop("nugget"), ours.loglik),
            ("GPBoost", theirs, -model.get_current_neg_log_likelihood()),
        ):
            rows.append(
                [f"{species} ~ {covariate}", name, *(f"{v:.5f}" for v in (*values, loglik))]
            )
    header = ["model", "", "intercept", "slope", "scale", "variance", "log-likelihood"]
    report("Laplace fits beside GPBoost", header, rows)
