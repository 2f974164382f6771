"""The maximum of a fit's objective."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.inference.penalties.penalty import Shrinkages
from jaxpoisson.inference.uncertainty.curvature import onto_bounds
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.task import FitTask


class Maximum(NamedTuple):
    """The result of one search for the maximum of a fit's objective, which may have failed."""

    task: FitTask  # the objective, with its counts and pairs
    solution: Solution  # where the optimiser stopped, and why
    shrinkage: Shrinkages = MappingProxyType({})  # REML's results for any terms of the excess zeros

    @property
    def setup(self) -> FitSetup:
        """The set-up that was fitted, in which any penalised coefficients are fixed."""
        return self.task.setup

    @property
    def estimates(self) -> np.ndarray:
        """The free parameters at which the search stopped, without any penalised coefficients."""
        return self.solution.params

    @property
    def penalty(self) -> float:
        """The amount that any penalty on the excess zeros has subtracted from the objective."""
        precision = self.task.precision
        return 0.0 if precision is None else float(self.estimates @ precision @ self.estimates) / 2

    @property
    def converged(self) -> bool:
        """Whether the search for the maximum ended with a gradient below the tolerance."""
        return self.solution.status == Status.CONVERGED

    def unsettled(self) -> "Maximum":
        """Return this maximum with the status that the iteration around it did not come to rest."""
        return self._replace(solution=self.solution._replace(status=Status.UNSETTLED))


def search(task: FitTask, near: Mapping[str, float] | None, rough: bool = False) -> Solution:
    """Maximise the task's objective, and round any estimate that is all but on a bound to it.

    The search starts from any parameters in `near`. A `rough` search has a looser tolerance, and
    tries other starts only if it fails.
    """
    parameters = task.setup.parameters
    found = task.solve(rough) if near is None else task.solve_near(parameters.estimates(near))
    return found._replace(params=onto_bounds(parameters.model.domains, found.params))
