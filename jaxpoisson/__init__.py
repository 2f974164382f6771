"""Poisson random fields for counts in space and time.

The public names are those of `__all__` here and in `kernels` and `datasets`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxpoisson import kernels
from jaxpoisson.fields.bivariate import bivariate_logpmf
from jaxpoisson.fields.copula import CopulaField
from jaxpoisson.fields.covariance import covariance
from jaxpoisson.fields.exponential import ExponentialField
from jaxpoisson.fields.log_gaussian import LogGaussianField
from jaxpoisson.fields.negbin import NegativeBinomialField
from jaxpoisson.fields.poisson import PoissonField
from jaxpoisson.fields.poisson_covariance import count_correlation
from jaxpoisson.fields.renewal import RenewalField
from jaxpoisson.fields.simulation import simulate
from jaxpoisson.fields.zero_inflated import ZeroInflatedField
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.pairs import find_pairs
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.objectives import pairwise_loglik
from jaxpoisson.prediction.kriging import krige

if TYPE_CHECKING:
    from jaxpoisson import datasets
    from jaxpoisson.survey.fitting import fit
    from jaxpoisson.survey.many import fit_many
    from jaxpoisson.survey.result import Fit

__version__ = "0.1.0"

__all__ = [
    "CopulaField",
    "ExponentialField",
    "Fit",
    "Graph",
    "LogGaussianField",
    "NegativeBinomialField",
    "PoissonField",
    "RenewalField",
    "Sites",
    "ZeroInflatedField",
    "bivariate_logpmf",
    "count_correlation",
    "covariance",
    "datasets",
    "find_pairs",
    "fit",
    "fit_many",
    "kernels",
    "krige",
    "pairwise_loglik",
    "simulate",
]

# These need pandas, formulaic and optax, which load on first use.
_LAZY = {"fit": "survey.fitting", "fit_many": "survey.many", "Fit": "survey.result"}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("jaxpoisson.datasets")
    if name in _LAZY:
        return getattr(import_module(f"jaxpoisson.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'jaxpoisson' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
