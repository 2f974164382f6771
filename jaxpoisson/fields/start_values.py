"""Start values for the parameters that several fields share: a shape, an order and excess zeros.

Here `spread` is a moment estimate of overdispersion: the counts have a variance of about
mean + spread · mean².
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxpoisson.fields.base import Start
from jaxpoisson.fields.margins.erlang import MOST_ORDER


def usable_spread(spread: float) -> float:
    """Return an estimate of overdispersion, (variance − mean) / mean², clipped to [0.01, 20].

    Outside that range the likelihood is nearly flat, and a fit would start slowly.
    """
    return min(max(spread, 0.01), 20.0)


def shape_start(spread: float) -> Start:
    """Return start values for a negative binomial margin, with the shape 1 / `spread`.

    `spread` is an estimate of the overdispersion, (variance − mean) / mean². It is first clipped to
    [0.01, 20]. The values also have `log_shape`, for a shape that has a formula.
    """
    spread = usable_spread(spread)
    return Start(0.0, {"shape": 1 / spread, "log_shape": -float(np.log(spread))}, spread)


def order_start(counts: np.ndarray, mean: np.ndarray) -> Start:
    """Return the Erlang order at which counts of this `mean` vary about as much as these do."""
    orders = np.arange(1.1, MOST_ORDER, 0.2)
    variances = [np.minimum(mean, mean / k + (1 - k**-2) / 6).mean() for k in orders]
    gaps = np.abs(np.subtract(variances, np.mean((counts - mean) ** 2)))
    return Start(0.0, {"order": float(orders[gaps.argmin()])}, 0.0)


def zero_start(
    counts: np.ndarray, mean: np.ndarray, spread: float, base_start: Callable[[float], Start]
) -> Start:
    """Return start values for a zero-inflated margin: `zero_probit`, and those of its base.

    The share of excess zeros is the least of 0.05, 0.10, ..., 0.95 at which zero-inflated Poisson
    counts would have as many zeros as were observed. It is multiplied by 0.6 if the base is
    overdispersed too.

    Args:
        counts: The observed counts.
        mean: Their fitted means under a Poisson regression.
        spread: Their overdispersion, (variance − mean) / mean².
        base_start: A function that gives the base margin's start for any overdispersion.
    """
    zeros = np.mean(counts == 0)
    for share in np.linspace(0.05, 0.95, 19):
        if share + (1 - share) * np.exp(-mean / (1 - share)).mean() >= zeros:
            break
    if base_start(spread).spread > 0:  # a random rate explains some of the zeros
        share *= 0.6
    base = base_start(spread * (1 - share) - share)
    values = {**base.values, "zero_probit": float(special.ndtri(share))}
    return Start(base.shift - float(np.log1p(-share)), values, base.spread)
