"""How predicted totals change with the parameters, from which their estimation error follows.

Each change of the parameters needs the prediction again. A total's change is a sum of small terms
that vary smoothly over the region, so on a large grid a sample of the cells is enough.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.arrays import take
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.prediction.predictive.forecast import distribution
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.places import LatentSites, latent_of
from jaxpoisson.prediction.predictive.posterior import Posterior

_STEP = 0.002  # the change in a linear predictor, such as the log rate, in a finite difference
_SAMPLED = 2000  # about the most cells of one total that are predicted again


class PlotPredictions(NamedTuple):
    """The predicted count of one plot in each cell, and its linearisation in the Gaussian fields.

    All arrays but the last have shape (fields, cells).
    """

    field_mean: np.ndarray  # the posterior mean of each Gaussian field
    field_variance: np.ndarray  # its posterior variance at a typical plot of the cell
    by_mean: np.ndarray  # the derivative of the predicted count in that mean
    by_variance: np.ndarray  # its derivative in that variance
    mean: np.ndarray  # the predicted count, with shape (cells,)

    def change_under(self, model: FieldAtSites) -> np.ndarray:
        """Return the change in each predicted count if the cells' model becomes `model`.

        The Gaussian fields' posterior is held fixed.
        """
        latent = latent_of(model.field, np.broadcast_to(model.rate, len(self.mean)))
        return distribution(latent, self.field_mean, self.field_variance)[1][0] - self.mean

    def by_log_rate(self, model: FieldAtSites) -> np.ndarray:
        """Return the derivative of each predicted count in its log rate, for the cells' `model`."""
        return self.change_under(replace(model, rate=model.rate * np.exp(_STEP))) / _STEP


class Sensitivity:
    """The first-order change of predicted totals under a small change of the parameters.

    Args:
        posterior: The posterior of the Gaussian fields, given the survey.
        new: The field, the rate of one plot in each cell, and the cells' centres.
        groups: The number of each cell's total, from 0.
        units: The number of plots in each cell.
        plots: The prediction of one plot in each cell.
    """

    def __init__(
        self,
        posterior: Posterior,
        new: FieldAtSites,
        groups: np.ndarray,
        units: np.ndarray,
        plots: PlotPredictions,
    ) -> None:
        self._rows, chance = _sample(new.sites.points(), groups, units * plots.mean)
        self._posterior, self._new = posterior, new.select(self._rows)
        self._groups, self._n_groups = groups[self._rows], groups.max() + 1
        self._units, self._plots = units[self._rows] / chance, take(plots, np.s_[..., self._rows])

    def change(self, observed: FieldAtSites, new: FieldAtSites) -> np.ndarray:
        """Return the change in each predicted total under nearby parameters.

        `observed` and `new` are the models of the survey and of all the cells under those
        parameters. The change includes the effect of the change in the Gaussian fields' posterior.
        """
        new, plots = new.select(self._rows), self._plots
        places = LatentSites.of(new.field, new.rate, new.sites)
        before = self._present
        after = LatentMoments.joined(self._posterior.moved(observed, places, self._chunks))
        by_fields = plots.by_mean * (after.mean - before.mean)
        by_fields += plots.by_variance * (after.variance - before.variance)
        change = self._direct_change(new) + by_fields.sum(axis=0)
        return np.bincount(self._groups, self._units * change, self._n_groups)

    @cached_property
    def _chunks(self) -> list[LatentMoments]:
        """The Gaussian fields' posterior at the sampled cells, under the present parameters."""
        new = self._new
        return list(self._posterior.at(LatentSites.of(new.field, new.rate, new.sites)))

    @cached_property
    def _present(self) -> LatentMoments:
        """The posterior in `_chunks`, joined into one array of the sampled cells."""
        return LatentMoments.joined(self._chunks)

    @cached_property
    def _predictor_slopes(self) -> list[np.ndarray]:
        """The derivatives of a plot's predicted count with respect to each linear predictor.

        The list has an array over the sampled cells for the log rate, and then one for each other
        attribute of the field that has a formula, such as `zero_probit`. They are forward
        differences, with the Gaussian fields' posterior held fixed.
        """
        model, slopes = self._new, [self._plots.by_log_rate(self._new)]
        for name in model.field.regressors.values():
            field = replace(model.field, **{name: getattr(model.field, name) + _STEP})
            slopes.append(self._plots.change_under(replace(model, field=field)) / _STEP)
        return slopes

    def _direct_change(self, new: FieldAtSites) -> np.ndarray:
        """Return the change in a plot's predicted count in each cell, if the model becomes `new`.

        The Gaussian fields' posterior is held fixed. The linear predictors act through their
        slopes, and any other parameter of the margin through a new evaluation.
        """
        old, names = self._new, list(self._new.field.regressors.values())
        shifts = [a - b for a, b in zip(new.by_site, old.by_site, strict=True)]
        shifts[0] = np.log1p(shifts[0] / np.maximum(old.rate, 1e-300))
        each = zip(self._predictor_slopes, shifts, strict=True)
        change = np.sum([slope * shift for slope, shift in each], axis=0)
        field = replace(new.field, **{name: getattr(old.field, name) for name in names})
        if np.any(margin_moments(field, old.rate) != margin_moments(old.field, old.rate)):
            change += self._plots.change_under(replace(old, field=field))
        return change


def rows_by_group(groups: np.ndarray) -> list[np.ndarray]:
    """Return for each group 0, 1, ... the positions in `groups` that hold its number."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def _sample(
    points: np.ndarray, groups: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of a systematic sample of the cells, and the chance that each one had.

    A group of up to 2,000 cells is kept whole. In a larger one the chances are in proportion to
    `sizes`, and the cells are taken along a path that keeps near `points` together.
    """
    chance, is_kept = np.ones(len(groups)), np.ones(len(groups), bool)
    for rows in rows_by_group(groups):
        if len(rows) > _SAMPLED and (total := sizes[rows].sum()) > 0:
            rows = rows[cKDTree(points[rows]).indices]
            chance[rows] = np.minimum(_SAMPLED * sizes[rows] / total, 1)
            is_kept[rows] = np.diff(np.floor(chance[rows].cumsum() + 0.5), prepend=0) > 0
    return np.flatnonzero(is_kept), chance[is_kept]
