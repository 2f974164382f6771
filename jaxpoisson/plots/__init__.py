"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from jaxpoisson.plots.checks import diagnostics, residuals, rootogram, variogram
from jaxpoisson.plots.maps import data, prediction, uncertainty
from jaxpoisson.plots.models import bivariate, correlation

__all__ = [
    "bivariate",
    "correlation",
    "data",
    "diagnostics",
    "prediction",
    "residuals",
    "rootogram",
    "uncertainty",
    "variogram",
]
