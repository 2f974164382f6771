"""What a method of estimation may start from, and what it returns for one vector of counts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.penalties.penalty import Shrinkages
from jaxpoisson.survey.fitting.standard_errors import StandardErrors


class Similar(NamedTuple):
    """The results of a fit to similar counts, from which a search can start."""

    values: Mapping[str, float]  # every parameter, by name
    shrinkage: Shrinkages  # the results of REML for any smooths and groups


class Outcome(NamedTuple):
    """The estimates of one fit, with their errors. `FitState` describes each attribute."""

    estimates: np.ndarray
    loglik: float
    status: Status
    steps: int
    errors: StandardErrors | None
    shrinkage: Shrinkages
