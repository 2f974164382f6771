"""The weak prior of a fit by Vecchia's likelihood, which keeps it off the likelihood's ridge.

A survey that holds only a few independent patches cannot tell a large mean, with a field that is
low everywhere, from a smaller mean. Along that ridge the scale and the margin's spread grow
together, and the mean is free to run away. The prior has one part for the scale and one for the
mean. docs/estimators.md states both.
"""

from dataclasses import dataclass

import numpy as np

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.survey.fitting.setup import FitSetup

# With z the log of the fitted means' sum over the counts' sum, the log prior has the term
# −log(1 + (z / LEEWAY)⁴). It is flat near 0, and its tails let strong evidence prevail.
LEEWAY = 0.3
_WIDTHS = 4.0  # the prior's most likely practical range, in units of the survey's radius


@dataclass(frozen=True)
class RangePrior:
    """Independent priors on a kernel's scales in space, each with the log-density ½ log r − ¼ r².

    Here r is the practical range, at which the correlation falls to 0.05, divided by four times the
    sites' root mean square distance from their centre. So a range much longer than the survey is
    ruled out, and a short one is hardly affected. Areas on a graph get no prior.
    """

    positions: np.ndarray  # the positions of the scales among the estimates
    modes: np.ndarray  # the values at which r is 1

    @staticmethod
    def of(setup: FitSetup) -> "RangePrior":
        """Return the prior of the free scales of a set-up's kernel."""
        sites, free, modes = setup.arrays.sites, setup.parameters.free, {}
        radius = 0 if isinstance(sites.metric, Graph) else sites.points().var(axis=0).sum() ** 0.5
        for name, x in setup.parameters.of_field.items():
            if name in free and isinstance(x.owner, Kernel) and not x.temporal and radius:
                reach = x.owner.practical_range_of(x.attribute, 0.05, precise=False)
                if reach and np.isfinite(reach):
                    modes[free.index(name)] = float(x.value) * _WIDTHS * radius / reach
        return RangePrior(np.array(list(modes), int), np.array(list(modes.values())))

    def __call__(self, estimates: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density, up to a constant, and its gradient in the `estimates`."""
        r, gradient = estimates[self.positions] / self.modes, np.zeros(len(estimates))
        gradient[self.positions] = (1 / r - r) / (2 * self.modes)
        return np.sum(np.log(r) / 2 - r**2 / 4), gradient
