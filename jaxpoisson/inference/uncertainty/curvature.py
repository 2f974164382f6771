"""The inverse of a fit's Hessian, and Wald intervals, allowing for bounds and flat directions."""

from dataclasses import dataclass

import numpy as np

from jaxpoisson.inference.uncertainty import information
from jaxpoisson.parameters import Domain

_ROUNDING = 1e-9  # an estimate this close to a bound, as a share of its range, is set to that bound
_ON_BOUND = 1e-4  # an estimate within this share of its range from an end is on the bound
# A parameter's unit is its value if it is on a log scale, else the width of a finite range, else 1.
_LEAST_CURVATURE = 0.02  # the curvature of the log-likelihood, in units, that counts as flat
_STEP = 1e-4  # the usual step of a finite difference, in units
_LEAST_STEP = 1e-6  # the shortest step, in units
# The longest step as a share of the distance to a bound, near which curvature can change quickly.
_SHARE_OF_ROOM = 0.01


def on_bound(domain: Domain, value: float) -> bool:
    """Return whether an estimate is at an end of a range with two finite ends, to within 0.01%."""
    return domain.closed and not _ON_BOUND < domain.share(value) < 1 - _ON_BOUND


def onto_bounds(domains: list[Domain], estimates: np.ndarray) -> np.ndarray:
    """Return the estimates, with each that is on a bound but for rounding set to that bound."""
    estimates = np.array(estimates)
    for k, domain in enumerate(domains):
        if domain.closed and not _ROUNDING < domain.share(estimates[k]) < 1 - _ROUNDING:
            estimates[k] = domain.lower if domain.share(estimates[k]) < 0.5 else domain.upper
    return estimates


def just_inside(domains: list[Domain], estimates: np.ndarray) -> np.ndarray:
    """Return the estimates, each moved if need be to about 2e-6 units inside its range.

    A second derivative need not exist on the bound itself, as at a correlation of exactly 1. The
    unit is the estimate if it is on a log scale, else the width of a finite range, and otherwise 1.
    """
    return stencil(domains, estimates)[0]


def stencil(domains: list[Domain], estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and each parameter's step for central differences near `estimates`.

    A step is 1% of the distance to the nearer bound, kept between 1e-6 and 1e-4 units. The unit is
    the estimate if it is on a log scale, else the width of a finite range, and otherwise 1. The
    centre is the estimates, moved if need be to two steps inside each parameter's range.
    """
    units = np.array([domain.unit(x) for domain, x in zip(domains, estimates, strict=True)])
    lower, upper = np.array([(domain.lower, domain.upper) for domain in domains]).T
    room = np.minimum(estimates - lower, upper - estimates)
    steps = np.clip(_SHARE_OF_ROOM * room, _LEAST_STEP * units, _STEP * units)
    return np.clip(estimates, lower + 2 * steps, upper - 2 * steps), steps


@dataclass(frozen=True)
class Curvature:
    """A `Curvature` holds the Hessian H of a negative log-likelihood, and its generalised inverse.

    It also records the flat directions, in which the data do not identify the parameters.
    """

    inverse: np.ndarray  # the inverse of H on the identified directions, with shape (p, p)
    hessian: np.ndarray  # H, with zeros in the rows and columns of parameters that are held fixed
    flat: np.ndarray  # columns that span the other directions, in the parameters divided by `units`
    units: np.ndarray  # a substantial change in each parameter

    @staticmethod
    def split(
        hessian: np.ndarray, units: np.ndarray, bound: np.ndarray, noise: float
    ) -> "Curvature":
        """Split a Hessian into its identified and flat directions, and invert it on the first.

        A parameter whose curvature is not finite is held fixed, and counts as flat. So are all
        those on a bound, if H with them is flat or indefinite.

        Args:
            hessian: H, the Hessian of the negative log-likelihood, with shape (p, p).
            units: A substantial change in each parameter, by which H is scaled to judge flatness.
            bound: Whether each estimate is on a bound of its range.
            noise: The scaled curvature that an optimiser leaves when it stops on a plateau. An
                eigenvector of the scaled H is flat if its eigenvalue is at most max(noise, 0.02).
        """
        scaled = hessian * np.outer(units, units)
        least = max(_LEAST_CURVATURE, noise)
        # The objective need not be concave across a bound. If it is not, the estimate is held.
        kept = np.isfinite(scaled.diagonal())
        kept &= ~bound | np.isfinite(scaled[:, kept]).all(axis=1)
        if np.linalg.eigvalsh(scaled[np.ix_(kept, kept)]).min(initial=np.inf) < least:
            kept &= ~bound
        axes, flat = information.whitening(hessian[np.ix_(kept, kept)], units[kept], least)
        identity = np.eye(len(units))
        axes = identity[:, kept] @ axes
        flat = np.hstack([identity[:, kept] @ flat, identity[:, ~kept]])
        inverse = axes @ axes.T
        return Curvature(inverse, np.where(np.outer(kept, kept), hessian, 0), flat, units)

    @staticmethod
    def at(
        hessian: np.ndarray, domains: list[Domain], estimates: np.ndarray, noise: float
    ) -> "Curvature":
        """Apply `split` to a Hessian at `estimates`, whose `domains` give the units and bounds."""
        units = np.array([domain.unit(x) for domain, x in zip(domains, estimates, strict=True)])
        return Curvature.split(
            hessian, units, np.array([*map(on_bound, domains, estimates)]), noise
        )

    def undetermined(self, rows: np.ndarray) -> np.ndarray:
        """Return whether each of the linear combinations `rows @ estimates` is not identified.

        That is so if over 5% of a row's length lies in the flat directions of the Hessian, after
        each parameter is scaled by its entry of `units`.
        """
        return information.undetermined(rows * self.units, self.flat)

    def influence(self, scores: np.ndarray) -> np.ndarray:
        """Return `scores @ H⁻¹`: the first-order change in the estimates for each row of scores.

        H is the Hessian of the negative log-likelihood, inverted on its identified directions. If
        the rows have the covariance J, the results have the sandwich covariance H⁻¹ J H⁻¹.
        """
        return np.where(self.inverse.any(axis=0), scores, 0) @ self.inverse

    def effective_parameters(self, covariance: np.ndarray) -> float:
        """Return tr(J H⁻¹), the effective number of parameters in composite information criteria.

        H is the Hessian of the negative log-likelihood, and J is the variance of its gradient.
        `covariance` is the sandwich H⁻¹ J H⁻¹ of the estimates, from which J is recovered.
        """
        return float(np.trace(self.inverse @ self.hessian @ covariance @ self.hessian))

    def effective_parameters_error(self, draws: np.ndarray) -> float:
        """Return the Monte Carlo error of `effective_parameters`, from a simulated covariance.

        That covariance is the one of the rows of `draws`, so the trace is a mean over those rows.
        """
        scores = (draws - draws.mean(axis=0)) @ self.hessian
        return float((scores @ self.inverse * scores).sum(axis=1).std(ddof=1) / len(draws) ** 0.5)


def interval(domain: Domain, value: float, half_width: float) -> tuple[float, float]:
    """Return the Wald interval `value` ± `half_width`, clipped to the parameter's range.

    If the range is (0, ∞) or has lower > 0, the interval is formed on the log scale by the delta
    method, which gives value · exp(±half_width / value).

    The one parameter with kinks is the Erlang order κ, a mixture of two whole orders k. The counts'
    variance is about in proportion to E[1 / k], in which the likelihood is nearly smooth. So its
    interval is formed on the log of that. The error of κ itself jumps at each kink, by a factor of
    3 at κ = 2, so its own Wald interval would be much too short just below one.
    """
    if domain.kinked:
        whole = np.arange(domain.upper, domain.lower - 1, -1)
        ratio, k = np.interp(-value, -whole, 1 / whole), max(np.ceil(value) - 1, domain.lower)
        with np.errstate(over="ignore"):
            factor = np.exp(half_width / (k * (k + 1)) / ratio)
        low, high = np.interp([ratio * factor, ratio / factor], 1 / whole, whole)
    elif domain.logarithmic:
        with np.errstate(over="ignore"):
            factor = np.exp(half_width / value)
        low, high = value / factor, value * factor
    else:
        low, high = value - half_width, value + half_width
    return max(low, domain.lower), min(high, domain.upper)
