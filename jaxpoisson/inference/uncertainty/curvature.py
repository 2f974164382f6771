"""From curvature and gradient variance to standard errors, minding bounds and flat directions."""

from dataclasses import dataclass

import numpy as np

from jaxpoisson.inference.uncertainty import information
from jaxpoisson.parameters import Domain

_ON_BOUND = 1e-4  # as a share of the range
_LEAST_CURVATURE = 0.02  # of the log-likelihood, for a change of one unit
_STEP, _LEAST_STEP = 1e-4, 1e-6  # of a substantial change in the parameter
_SHARE_OF_ROOM = 0.01  # curvature can change quickly near a bound, so steps shrink there


def on_bound(domain: Domain, value: float) -> bool:
    """Whether an estimate is at an end of its range."""
    return domain.closed and not _ON_BOUND < domain.share(value) < 1 - _ON_BOUND


def just_inside(domains: list[Domain], estimates: np.ndarray) -> np.ndarray:
    """The estimates, with any that is on a bound moved a hair's breadth into its range.

    A second derivative need not exist on the bound itself, as at a correlation of exactly 1.
    """
    return stencil(domains, estimates)[0]


def stencil(domains: list[Domain], estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the steps of differences that stay inside every parameter's range."""
    units = np.array([domain.unit(x) for domain, x in zip(domains, estimates, strict=True)])
    lower, upper = np.array([(domain.lower, domain.upper) for domain in domains]).T
    room = np.minimum(estimates - lower, upper - estimates)
    steps = np.clip(_SHARE_OF_ROOM * room, _LEAST_STEP * units, _STEP * units)
    return np.clip(estimates, lower + 2 * steps, upper - 2 * steps), steps


@dataclass(frozen=True)
class Curvature:
    """The Hessian, split into the directions that the data determine and those they do not."""

    inverse: np.ndarray  # of H on the determined directions
    hessian: np.ndarray
    flat: np.ndarray  # orthonormal columns, in units
    units: np.ndarray

    @staticmethod
    def split(
        hessian: np.ndarray, units: np.ndarray, bound: np.ndarray, noise: float
    ) -> "Curvature":
        """`noise` is the curvature that an optimiser leaves behind when it stops on a plateau."""
        scaled = hessian * np.outer(units, units)
        least = max(_LEAST_CURVATURE, noise)
        # The objective need not be concave across a bound. If it is not, the estimate is held.
        kept = np.isfinite(scaled.diagonal())
        kept &= ~bound | np.isfinite(scaled[:, kept]).all(axis=1)
        if np.linalg.eigvalsh(scaled[np.ix_(kept, kept)]).min(initial=np.inf) < least:
            kept &= ~bound
        axes, flat = information.whitening(hessian[np.ix_(kept, kept)], units[kept], least)
        identity = np.eye(len(units))
        axes, flat = (
            identity[:, kept] @ axes,
            np.hstack([identity[:, kept] @ flat, identity[:, ~kept]]),
        )
        inverse = axes @ axes.T
        return Curvature(inverse, np.where(np.outer(kept, kept), hessian, 0), flat, units)

    def undetermined(self, rows: np.ndarray) -> np.ndarray:
        """Which of the linear combinations `rows` of the estimates move along a flat direction."""
        return information.undetermined(rows * self.units, self.flat)

    def influence(self, scores: np.ndarray) -> np.ndarray:
        """What each row of scores moves the estimates by. Their covariance is H⁻¹ J H⁻¹."""
        return np.where(self.inverse.any(axis=0), scores, 0) @ self.inverse

    def effective_parameters(self, covariance: np.ndarray) -> float:
        """tr(J H⁻¹), the penalty of the composite information criteria."""
        return float(np.trace(self.inverse @ self.hessian @ covariance @ self.hessian))


def interval(domain: Domain, value: float, half_width: float) -> tuple[float, float]:
    """A Wald interval inside the range, formed on the log scale for a positive parameter."""
    if domain.logarithmic:
        with np.errstate(over="ignore"):
            factor = np.exp(half_width / value)
        low, high = value / factor, value * factor
    else:
        low, high = value - half_width, value + half_width
    return max(low, domain.lower), min(high, domain.upper)
