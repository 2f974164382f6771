"""How predicted totals change with the parameters, from which their estimation error follows.

Each change of the parameters needs the prediction again. A total's change is a sum of small terms
that vary smoothly over the region, so on a large grid a sample of the cells is enough.
"""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.arrays import take
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import latent_of
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.gaussian.propagation import Cavity
from jaxpoisson.prediction.predictive.forecast import distribution
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.total import PlotPredictions, Totals, rows_by_group

_STEP = 0.002  # the change in a linear predictor, such as the log rate, in a finite difference
_SAMPLED = 2000  # about the most cells of one total that are predicted again


class Sensitivity:
    """The first-order change of predicted totals under a small change of the parameters.

    Args:
        totals: The predicted totals.
        new: The field, the rate of one plot in each cell, and the cells' centres.
    """

    def __init__(self, totals: Totals, new: FieldAtSites) -> None:
        groups, plots, self._whole = totals.groups, totals.plots, (totals.plots, new)
        self._rows, chance = _sample(new.sites.points(), groups, plots.units * plots.mean)
        self._posterior, self._new = totals.posterior, new.select(self._rows)
        self._groups, self._n_groups = groups[self._rows], groups.max() + 1
        self._units = plots.units[self._rows] / chance
        self._plots = take(plots, np.s_[..., self._rows])

    @property
    def by_log_rate(self) -> np.ndarray:
        """The derivative of each cell's predicted sum of counts with respect to its log rate."""
        return self._whole[0].units * _by_log_rate(*self._whole)

    def change(self, observed: FieldAtSites, new: FieldAtSites) -> np.ndarray:
        """Return the change in each predicted total under nearby parameters.

        `observed` and `new` are the models of the survey and of all the cells under those
        parameters. The change includes the effect of the change in the Gaussian fields' posterior.
        """
        new, plots, (before, near, start) = new.select(self._rows), self._plots, self._present
        old, places = observed.places(), new.places()
        moved = self._posterior.moved(observed.field.kernel, old)
        after = LatentMoments.joined(moved.at(places, near=near, start=start))
        by_fields = plots.by_mean * (after.mean - before.mean)
        by_fields += plots.by_variance * (after.variance - before.variance)
        change = self._direct_change(new) + by_fields.sum(axis=0)
        return np.bincount(self._groups, self._units * change, self._n_groups)

    @cached_property
    def _present(self) -> tuple[LatentMoments, np.ndarray | None, Cavity | None]:
        """The Gaussian fields' posterior at the sampled cells, under the present parameters.

        For the local method, it comes with the cells' neighbours and their cavity distributions.
        """
        new, is_local = self._new, self._posterior.solution is None
        chunks = list(self._posterior.at(new.places(), is_local))
        if not is_local:
            return LatentMoments.joined(chunks), None, None
        order = np.argsort(np.concatenate([chunk.index for chunk in chunks]))
        sets = [(x.kriging.near, x.kriging.cavity) for x in chunks if x.kriging]
        near, start = jax.tree.map(lambda *x: np.concatenate(x, axis=-2)[..., order, :], *sets)
        return LatentMoments.joined(chunks), near, start

    @cached_property
    def _predictor_slopes(self) -> list[np.ndarray]:
        """The derivatives of a plot's predicted count with respect to each linear predictor.

        The list has an array over the sampled cells for the log rate, and then one for each other
        attribute of the field that has a formula, such as `zero_probit`. They are forward
        differences, with the Gaussian fields' posterior held fixed.
        """
        model, slopes = self._new, [_by_log_rate(self._plots, self._new)]
        for name in model.field.regressors.values():
            field = replace(model.field, **{name: getattr(model.field, name) + _STEP})
            slopes.append(_change_under(self._plots, replace(model, field=field)) / _STEP)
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
            change += _change_under(self._plots, replace(old, field=field))
        return change


def _change_under(plots: PlotPredictions, model: FieldAtSites) -> np.ndarray:
    """Return the change in each of the `plots`' predicted counts if their model becomes `model`.

    The Gaussian fields' posterior is held fixed.
    """
    latent = latent_of(model.field, np.broadcast_to(model.rate, len(plots.mean)))
    return distribution(latent, plots.field_mean, plots.field_variance)[1][0] - plots.mean


def _by_log_rate(plots: PlotPredictions, model: FieldAtSites) -> np.ndarray:
    """Return the derivative of each predicted count in its log rate, for the plots' `model`."""
    return _change_under(plots, replace(model, rate=model.rate * np.exp(_STEP))) / _STEP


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
