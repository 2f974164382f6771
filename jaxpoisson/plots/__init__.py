"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from jaxpoisson.plots.checks import diagnostics, residuals, rootogram, variogram
from jaxpoisson.plots.effects import effect, index
from jaxpoisson.plots.maps import data, prediction, uncertainty
from jaxpoisson.plots.models import bivariate, correlation

__all__ = [
    "bivariate",
    "correlation",
    "data",
    "diagnostics",
    "effect",
    "index",
    "prediction",
    "residuals",
    "rootogram",
    "uncertainty",
    "variogram",
]
