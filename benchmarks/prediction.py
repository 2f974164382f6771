"""How well counts are predicted: `python -m benchmarks.prediction PART`."""

import argparse
import warnings
from itertools import product

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxpoisson as jp
from benchmarks.timing import report
from jaxpoisson.diagnostics.scores import quantile_residuals
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.prediction.predictive.forecast import Forecast
from jaxpoisson.prediction.predictive.moments import unconditioned
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.survey.interface.fitted_model import state_of
from jaxpoisson.survey.results.new_rows import calibrated_at
from jaxpoisson.survey.results.prediction import posterior_of


def fields(kernel: jp.kernels.Kernel) -> dict:
    return {
        "poisson": jp.PoissonField(kernel),
        "zip": jp.ZeroInflatedField(jp.PoissonField(kernel), -0.5),
        "negbin": jp.NegativeBinomialField(kernel, shape=1.5),
    }


FIELDS = fields(jp.kernels.Exponential(0.2))
RATES = (0.5, 2.0, 20.0)
TABLE = pd.DataFrame(np.random.default_rng(0).random((320, 2)), columns=["x", "y"])
KNOWN, NEW = np.arange(256), np.arange(256, 320)


def simulated(family: str, rate: float, size: int) -> np.ndarray:
    key = jax.random.key(int(10 * rate))
    return np.asarray(jp.simulate(key, FIELDS[family], rate, TABLE, size), float)


def stated_errors() -> None:
    rows, sites = [], jp.Sites(TABLE)
    for family, scale in product(FIELDS, (0.2, 1.0, 4.0)):
        field = fields(jp.kernels.Exponential(scale))[family]
        rows.append([family, f"{scale:g}"])
        for rate in RATES:
            latent_sites, sums = LatentSites.of(field, rate, sites), np.zeros(2)
            for y in np.asarray(jp.simulate(jax.random.key(0), field, rate, sites, 50), float):
                posterior = Posterior(
                    field.kernel, latent_sites.select(KNOWN), y[KNOWN], "auto", 32
                )
                forecast = Forecast(posterior.at(latent_sites.select(NEW)))
                sums += ((y[NEW] - forecast.mean) ** 2).sum(), forecast.variance.sum()
            rows[-1].append(f"{sums[0] / sums[1]:.2f}")
    header = ["family", "scale", *(f"rate {rate:g}" for rate in RATES)]
    report("Squared errors over the stated mse", header, rows)


def calibration() -> None:
    rows, rng = [], np.random.default_rng(0)
    for family in FIELDS:
        for rate in RATES:
            counts, figures, pit = simulated(family, rate, 50), [], []
            fits = jp.fit_many("~ 1", TABLE.iloc[KNOWN], counts[:, KNOWN], family=family, se=None)
            for fit, y in zip(fits, counts[:, NEW], strict=True):
                latent_sites = calibrated_at(
                    state_of(fit), state_of(fit).setup.schema.read(TABLE.iloc[NEW])
                ).latent_sites()
                forecast = Forecast(posterior_of(state_of(fit)).at(latent_sites))
                lower, upper = forecast.quantiles([0.05, 0.95])
                alone = Forecast(unconditioned(latent_sites)).logpmf(y)
                figures.append([(lower <= y) & (y <= upper), -forecast.logpmf(y), -alone])
                pit.append(special.ndtr(quantile_residuals(forecast, y, rng)))
            covered, score, alone = np.mean(figures, axis=(0, 2))
            gap = stats.kstest(np.ravel(pit), "uniform").statistic
            rows.append(
                [
                    family,
                    f"{rate:g}",
                    f"{covered:.1%}",
                    f"{gap:.3f}",
                    f"{score:.3f}",
                    f"{alone:.3f}",
                ]
            )
    header = ["family", "rate", "coverage", "PIT distance", "log score", "of the margin alone"]
    report("Calibration, with estimated parameters", header, rows)


if __name__ == "__main__":
    PARTS = {
        "calibration": calibration,
        "errors": stated_errors,
    }
    parser = argparse.ArgumentParser("python -m benchmarks.prediction", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", RuntimeWarning)
    for part in args.parts:
        PARTS[part]()
