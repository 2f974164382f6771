"""What a method of estimation returns for one vector of counts."""

from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.penalties.penalty import Shrinkages
from jaxpoisson.survey.fitting.standard_errors import StandardErrors


class Outcome(NamedTuple):
    """The estimates of one fit, with their errors. `FitState` describes each attribute."""

    estimates: np.ndarray
    loglik: float
    status: Status
    steps: int
    errors: StandardErrors | None
    shrinkage: Shrinkages = MappingProxyType({})
