"""Prediction of the sum of the counts over a table, or over groups of its rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri, stdtrit

from jaxpoisson.arrays import choose, require_level
from jaxpoisson.fields.expectations import Factors, conditional_factors
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.messages import brief, listing
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.total import Totals
from jaxpoisson.runtime.threads import in_parallel
from jaxpoisson.survey.data.column_types import level_codes
from jaxpoisson.survey.data.columns import find_column, numbers, require_complete
from jaxpoisson.survey.data.model_frame import Table, as_table
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import DeltaMethod
from jaxpoisson.survey.results.kinds import Kind, warn_if_truncated
from jaxpoisson.survey.results.new_rows import calibrated_at, read_new
from jaxpoisson.survey.results.prediction import dispersion_of, posterior_of
from jaxpoisson.survey.results.unseen_levels import UnseenLevels, averaged


def predict_total(
    state: FitState,
    table: Table,
    level: float,
    by: str | Sequence[str] | None,
    units: str | None,
    relative_to: Hashable | None,
    kind: str,
    method: str,
    neighbors: int,
) -> pd.Series | pd.DataFrame:
    """Predict the sum of new counts over the rows of `table`, or over each group of them.

    The mean squared prediction error, `mse`, has three parts: the variance given the parameters,
    the variance from their estimation by the delta method, and the variance from the effects of
    unseen groups. A fit by Vecchia's likelihood has the first multiplied by `dispersion_of`.

    Args:
        state: The fit.
        table: The rows to sum over, all of which must be complete.
        level: The probability of the prediction interval.
        by: The column or columns whose values name the groups, or None for one total.
        units: The column with the number of samples, each of the row's exposure, that each row
            stands for, or None for one each.
        relative_to: What names the totals to divide by, as for `Fit.predict_total`, or None.
        kind: "mean", or for a truncated family "rate".
        method, neighbors: As for `Fit.predict`.

    Returns:
        The `mean`, `mse`, `lower` and `upper`: a series, or with `by` a row for each group.
    """
    require_level(level)
    choose("kind", kind, dict.fromkeys(("mean", "rate")))
    table, chosen = as_table(table), Kind(state, kind)
    new = read_new(state, table, all_rows_for="a total").arrays
    assert new is not None
    groups, labels = groups_of(table, by)
    references = None if relative_to is None else _references(labels, relative_to)
    plots = plots_of(table, units)
    state.warn_without_errors("the total's error leaves out that of the estimates")
    warn_if_truncated(state, kind)

    unseen = UnseenLevels(state, new)
    model = averaged(chosen.model(calibrated_at(state, new)), unseen.variance, "mean")
    posterior, delta = posterior_of(state, method, neighbors), DeltaMethod(state, state.calibrated)
    totals = Totals(posterior, model.latent_sites(), groups, plots)
    mean, gradients = totals.mean, _gradients(state, totals, delta, model, new)
    by_log_rate = np.zeros(len(plots))
    if unseen:
        factors = _factors(totals, model, np.arange(len(plots)))
        by_log_rate = totals.plots.units * (factors.partials[0] * factors.others).sum(axis=0)
    dispersion = dispersion_of(state, posterior)
    errors = _Errors(
        state, totals, dispersion, by_log_rate, delta, gradients, unseen, groups, plots
    )
    if references is not None:
        result = pd.DataFrame(_ratios(mean, errors, references, level), labels)
        return result.rename_axis(columns=f"relative to {relative_to}")
    mse, from_groups = errors.of_totals()
    is_lognormal = from_groups > np.maximum(mse, mean**2)
    mse += from_groups
    ends = _interval(mean, mse, is_lognormal, level)
    figures = {"mean": mean, "mse": mse, "lower": np.floor(ends[0]), "upper": np.ceil(ends[1])}
    result = pd.DataFrame(figures, labels)
    return result.iloc[0].rename("total") if by is None else result


def _gradients(
    state: FitState, totals: Totals, delta: DeltaMethod, model: FieldAtSites, new: ModelArrays
) -> np.ndarray:
    """Return the gradient of each total in the free parameters, from a sample of its cells.

    `model` and `new` describe all the cells.
    """
    (rows, chance), observed = totals.sample(), calibrated_at(state, state.setup.arrays)
    sampled, gradients = model.select(rows), np.zeros((len(totals.mean), len(delta.root)))
    sensitivity = delta.sensitivity(totals.posterior, observed, sampled, new.select(rows))

    def of_cells(chunk: LatentMoments) -> tuple[np.ndarray, np.ndarray]:
        factors = _factors(totals, model, cells := rows[chunk.index])
        weights = factors.others * totals.plots.units[cells] / chance[chunk.index]
        return cells, np.einsum("fc,fcp->cp", weights, sensitivity.of_factors(chunk, factors))

    chunks = totals.posterior.at(sampled.latent_sites(), weights=True)
    for cells, found in in_parallel(of_cells, map(sensitivity.prepared, chunks)):
        np.add.at(gradients, totals.groups[cells], found)
    return gradients


def _factors(totals: Totals, model: FieldAtSites, cells: np.ndarray) -> Factors:
    """Return the predicted count of one plot in each of some `cells`, with its derivatives."""
    moments = totals.plots.field_mean[:, cells], totals.plots.field_variance[:, cells]
    return conditional_factors(model.select(cells), *moments, "mean")


@dataclass(frozen=True)
class _Errors:
    """The sources of the error of some predicted totals, and of weighted sums of them."""

    state: FitState
    totals: Totals
    dispersion: float  # a factor on their variances given the parameters
    by_log_rate: np.ndarray  # the derivative of each row's sum of counts in its log rate
    delta: DeltaMethod
    gradients: np.ndarray  # of the totals, with shape (totals, free parameters)
    unseen: UnseenLevels
    groups: np.ndarray  # the number of each row's total
    plots: np.ndarray  # the number of samples that each row stands for

    def of_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each total's mean squared error but for unseen groups, and what those add."""
        given = np.array([self.totals.mse({k: 1}) for k in range(len(self.totals.mean))])
        of_sds, of_effects = self._from_unseen(1.0, self.groups)
        return self.dispersion * given + self.delta.variance(self.gradients) + of_sds, of_effects

    def of_sum(self, weights: np.ndarray) -> float:
        """Return the whole mean squared error of the sum of the totals with these `weights`."""
        given = self.dispersion * self.totals.mse(
            {int(k): weights[k] for k in np.flatnonzero(weights)}
        )
        unseen = self._from_unseen(weights[self.groups], 0 * self.groups)
        return given + self.delta.variance(weights @ self.gradients) + np.sum(unseen)

    def degrees_of_freedom(self, weights: np.ndarray, mse: float) -> float:
        """Return Satterthwaite's degrees of freedom for `mse`, the result of `of_sum(weights)`.

        Only the part that comes from the standard errors is taken as estimated.
        """
        estimated = self.delta.variance(weights @ self.gradients)
        if self.state.errors is None or estimated == 0:
            return np.inf
        return self.state.errors.degrees_of_freedom * (mse / estimated) ** 2

    def _from_unseen(self, factors: np.ndarray | float, sums: np.ndarray) -> np.ndarray:
        """Return two rows: what the errors of unseen groups' sds, and their effects, add to sums.

        Each row of the table enters the sum whose number is in `sums`, with the weight `factors`.
        """
        found = np.zeros((2, sums.max() + 1))
        if self.unseen:
            slopes = factors * self.by_log_rate
            if self.state.errors is not None:
                found[0] = np.bincount(sums, self.unseen.error_of_population**0.5 * slopes) ** 2
            found[1] = self.unseen.variance_of_sums(slopes, sums, self.plots)
        return found


def _ratios(
    mean: np.ndarray, errors: _Errors, references: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """Return the columns of the totals' ratios, each to the total numbered in `references`.

    `mean` has the predicted totals. To first order, the log of the ratio of totals A and B has the
    error of A / mean(A) − B / mean(B). The interval is normal on that scale, or Student's if the
    standard errors come from a few windows.
    """
    if not (mean > 0).all():
        raise ValueError("relative_to= needs totals above 0, and one of these is predicted as 0.")
    variance, dof = np.zeros(len(mean)), np.full(len(mean), np.inf)
    for k in np.flatnonzero(references != np.arange(len(mean))):
        weights, reference = np.zeros(len(mean)), references[k]
        weights[k], weights[reference] = 1 / mean[k], -1 / mean[reference]
        variance[k] = errors.of_sum(weights)
        dof[k] = errors.degrees_of_freedom(weights, variance[k])
    ratio = mean / mean[references]
    factor = np.exp(stdtrit(np.minimum(dof, 1e12), (1 + level) / 2) * np.sqrt(variance))
    return {
        "mean": ratio,
        "mse": ratio**2 * variance,
        "lower": ratio / factor,
        "upper": ratio * factor,
    }


def _references(labels: pd.Index | None, label: Hashable) -> np.ndarray:
    """Return, for each of the groups' `labels`, the position of the group to divide its total by.

    The `label` of relative_to= names one group for all, or a value of the first column of by= that
    has it. Each group's reference then has that value, and its own in the other columns. A value
    matches in any type, so that 2015, 2015.0 and "2015" name the same year.
    """
    if labels is None:
        raise ValueError("relative_to= names one of the groups of by=; give that too.")
    columns = [labels.get_level_values(k) for k in range(labels.nlevels)]
    is_named = np.array([",".join(map(str, x)) == label for x in zip(*columns, strict=True)])
    if isinstance(label, tuple) and len(label) == len(columns):
        is_named = np.all([matches(*x) for x in zip(columns, label, strict=True)], axis=0)
    if is_named.any():
        return np.full(len(labels), is_named.argmax())
    for k, values in enumerate(columns):
        if (is_named := matches(values, label)).any():
            strata = [(*x[:k], *x[k + 1 :]) for x in zip(*columns, strict=True)]
            positions = {strata[n]: n for n in np.flatnonzero(is_named)}
            if lacking := [x[0] if len(x) == 1 else x for x in strata if x not in positions]:
                raise ValueError(
                    f"relative_to={brief(label)} needs rows with that {values.name} in each "
                    f"stratum, and {brief(lacking[0])} has none. Add them, or drop that stratum."
                )
            return np.array([positions[x] for x in strata])
    raise ValueError(f"relative_to= must be one of {listing(labels)}; got {brief(label)}.")


def matches(values: pd.Index, label: object) -> np.ndarray:
    """Return a mask of the `values` that `label` names, whether as itself or in another type."""
    codes, levels = values.factorize()
    found = level_codes(pd.Series([label], dtype=object), levels)[0]
    return codes == found if found >= 0 else np.array([str(x) == label for x in values])


def _interval(
    mean: np.ndarray, mse: np.ndarray, is_lognormal: np.ndarray, level: float
) -> np.ndarray:
    """Return prediction limits for sums of counts, as an array of shape (2, sums).

    They are the quantiles at (1 ∓ level) / 2 of the gamma distribution with this `mean` and the
    variance `mse`, or of the log-normal one where `is_lognormal`. That is for sums that the random
    effects of unseen groups make so uncertain that a gamma distribution would have nearly all of
    its probability at 0. If `mean` or `mse` is 0, both limits are the mean.
    """
    ends, varies = np.array([mean, mean]), (mse > 0) & (mean > 0)
    mean, tails = mean[varies], np.array([[1 - level], [1 + level]]) / 2
    scale = mse[varies] / mean
    log_variance = np.log1p(scale / mean)
    lognormal = mean * np.exp(ndtri(tails) * np.sqrt(log_variance) - log_variance / 2)
    gamma = gammaincinv(mean / scale, tails) * scale
    ends[:, varies] = np.where(is_lognormal[varies], lognormal, gamma)
    return ends


def groups_of(
    table: pd.DataFrame, by: str | Sequence[str] | None
) -> tuple[np.ndarray, pd.Index | None]:
    """Group a table's rows by the columns `by`. Return each row's group number, and the labels.

    The groups are numbered from 0 in the order of their sorted labels. With `by=None`, every row is
    in group 0 and the labels are None.
    """
    if by is None:
        return np.zeros(len(table), int), None
    names: Sequence[object] = list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        raise ValueError("by= takes the name of a column, or a list of at least one.")
    keys = [find_column(table, name, "by=") for name in names]
    for key in keys:
        require_complete(key)
    keys = [key.reset_index(drop=True) for key in keys]
    grouped = keys[0].groupby(keys, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def plots_of(table: pd.DataFrame, units: str | None) -> np.ndarray:
    """Return the checked column `units`, with the number of plots in each row's cell, or ones."""
    if units is None:
        return np.ones(len(table))
    rule, remedy = "numbers from 0 up", "It is a cell's area over that of a sample."
    return numbers(find_column(table, units, "units="), _is_size, rule, remedy)


def _is_size(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are finite and at least 0."""
    return np.isfinite(values) & (values >= 0)
