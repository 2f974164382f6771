"""Second derivatives of an objective, by forward differences of its exact gradient.

Automatic differentiation of Vecchia's likelihood a second time would cost as much to run, and far
more to compile. The same evaluations also give the gradient of each of the likelihood's terms.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.uncertainty.curvature import stencil
from jaxpoisson.parameters import Domain

_SHORTER = 0.02  # the steps of forward differences, as a share of those of central ones


class Terms(NamedTuple):
    """An objective's value and gradient at one point, with each count's term of the likelihood."""

    value: np.floating
    gradient: np.ndarray
    terms: np.ndarray


Objective = Callable[[np.ndarray], Terms]


class Differences(NamedTuple):
    """Forward differences at a point, in some of its entries."""

    centre: np.ndarray  # the point, moved if need be to just inside any bound
    steps: np.ndarray  # for each entry
    varied: np.ndarray  # the positions of the entries that are varied

    @staticmethod
    def at(
        point: np.ndarray, domains: list[Domain], varied: Sequence[int] | np.ndarray
    ) -> "Differences":
        """Return the differences in the entries `varied`, with steps that suit their `domains`."""
        centre, steps = stencil(domains, point)
        return Differences(centre, _SHORTER * steps, np.asarray(varied, int))

    def of(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return an array function at the centre, and its derivatives along a new last axis."""
        value = function(self.centre)
        slopes = np.zeros((*value.shape, len(self.varied)))
        for k, m in enumerate(self.varied):
            moved = self.centre.copy()
            moved[m] += self.steps[m]
            slopes[..., k] = (function(moved) - value) / (moved[m] - self.centre[m])
        return value, slopes

    def expansion(
        self, objective: Objective, of_others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return an objective's gradient, minus its Hessian, and the gradients of its terms.

        `of_others` is the block of the second result for the entries that are not varied. The third
        has a row for each term, and a column for each entry that is varied.
        """
        size, varied = len(self.centre), self.varied
        values, slopes = self.of(lambda point: np.append(*objective(point)[1:]))
        hessian, others = np.zeros((size, size)), np.delete(np.arange(size), varied)
        hessian[np.ix_(others, others)] = of_others
        hessian[:, varied], hessian[varied] = -slopes[:size], -slopes[:size].T
        hessian[np.ix_(varied, varied)] = -(slopes[varied] + slopes[varied].T) / 2
        return values[:size], hessian, slopes[size:]
