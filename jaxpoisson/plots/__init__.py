"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns those axes."""

# The source has one file for each kind of plot. Read `maps.py` first.
#
# - `maps.py`: maps of the counts, the predictions and their errors.
# - `drawing.py`: how any map is drawn, with its colour scale and its panels.
# - `effects.py`: a covariate's effect as a curve or a surface, with its uncertainty.
# - `totals.py`: an index of abundance.
# - `checks.py`: variograms, residuals and rootograms, which check a fit.
# - `models.py`: a field's correlation and joint probabilities, which need no data.
# - `style.py`: the colours, axes and labels that all plots share.

from jaxpoisson.plots.checks import diagnostics, residuals, rootogram, variogram
from jaxpoisson.plots.effects import effect
from jaxpoisson.plots.maps import data, prediction, uncertainty
from jaxpoisson.plots.models import bivariate, correlation
from jaxpoisson.plots.totals import index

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
