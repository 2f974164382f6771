"""The error of a log-Gaussian pair's probability, beside a sum over a fine grid."""

from itertools import product

import jax
import numpy as np
from scipy import stats

import jaxpoisson as jp
from benchmarks.timing import report

RATES, CORRELATIONS, COUNTS = (0.2, 2.0, 20.0), (0.3, 0.9), (0, 1, 5, 30)
STEP = 0.01  # of the grid of the two standard normal values


def errors(variance: float, rate: float, rho: float) -> np.ndarray:
    """Return the absolute error in log P for each pair of `COUNTS`."""
    z = np.arange(-12, 12, STEP)
    normal = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    mass = normal.pdf(np.stack(np.meshgrid(z, z), axis=-1)) * STEP**2
    given = stats.poisson.pmf(np.array(COUNTS)[:, None], rate * np.exp(variance**0.5 * z))
    field = jp.LogGaussianField(jp.kernels.Exponential(1.0), 1 - rho, variance=variance)
    pairs, counts = jp.find_pairs([0.0, 0.0]), np.array(list(product(COUNTS, COUNTS)))
    found = jax.vmap(lambda pair: jp.pairwise_loglik(field, rate, pair, pairs))(counts)
    return np.abs(found - np.log(given @ mass @ given.T).ravel())


def log_gaussian_errors() -> None:
    rows = []
    for variance in (1.0, 2.0, 4.0, 9.0):
        found = [errors(variance, *case) for case in product(RATES, CORRELATIONS)]
        rows.append([f"{variance:g}", f"{np.max(found):.0e}"])
    report("Log-Gaussian pairs", ["variance", "largest error in log P"], rows)
