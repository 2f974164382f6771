"""The estimates that a user sees of a group term: its parameters, and its levels' effects.

REML estimates the covariance matrix Σ of the coefficients of one level, which multiply standardised
covariates. Everything here is derived from Σ, and from the covariance of the estimates of its
entries.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from jaxpoisson.inference.penalties.penalty import LEAST_SD, MOST_SD, covariance_between
from jaxpoisson.survey.data.formula.blocks import Block
from jaxpoisson.survey.fitting.state import FitState

_NO_VARIATION = 0.01  # a group term with no more effective degrees of freedom than this has Σ = 0
_PERFECT = 1 - 1e-4  # a correlation beyond this size is on its bound


class GroupParameter(NamedTuple):
    """The estimate of a standard deviation or a correlation of a group term, with its error."""

    estimate: float
    std_error: float
    interval: tuple[float, float]  # the confidence limits
    remark: str  # what the summary prints beside it


class GroupTerm:
    """The fitted normal distribution of the effects of one level of the group term `block`.

    Attributes:
        factor: A lower triangular square root of Σ. It is 0 if the estimates are on their lower
            bound, or if the effects have at most 0.01 effective degrees of freedom.
    """

    def __init__(self, state: FitState, block: Block) -> None:
        self._block, self._reml = block, state.shrinkage[block.label]
        self._n_levels = len(block.penalised) // len(block.effects)
        prior, first_level = self._reml.prior, np.s_[:: self._n_levels]
        varies = self._reml.edf > _NO_VARIATION and prior.sd.max() > LEAST_SD
        self.factor = varies * block.form.factor(prior)[first_level, first_level].toarray()
        self._fixed = state.setup.parameters.fixed_sd.get(block.sd_names[0])
        if self._fixed is not None:
            self.factor = np.minimum(self._fixed / block.to_effects, MOST_SD)

    def variance(self, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return zᵀ Σ z for each row z of standardised `covariates`, and its standard error.

        That is the variance of what a level that is drawn at random adds to the linear predictor.
        """
        variance = ((covariates @ self.factor) ** 2).sum(axis=1)
        return variance, self._error(_by_moment(covariates, covariates))

    def parameters(self, level: float) -> dict[str, GroupParameter]:
        """Return the term's standard deviations and correlations, on the covariates' own scales.

        `level` is the confidence level of their intervals.
        """
        block, found = self._block, {}
        for name, variance, error in zip(
            block.sd_names, *self.variance(block.to_effects), strict=True
        ):
            found[name] = self._standard_deviation(variance, error, level)
        below = zip(*np.tril_indices(len(block.effects), -1), strict=True)
        for name, positions in zip(block.correlation_names, below, strict=True):
            found[name] = self._correlation(block.to_effects[list(positions)], level)
        return found

    def _standard_deviation(self, variance: float, error: float, level: float) -> GroupParameter:
        """Return an effect's standard deviation sd, from its `variance` and that one's `error`.

        The standard error is √(sd² + se(sd²)) − sd. That is close to the delta method's
        se(sd²) / (2 sd) for a large sd, but stays finite at 0.

        A variance from few levels is skewed, and is often 0, so a Wald interval suits it badly.
        The limits are those of a balanced one-way analysis of variance whose estimate of sd² has
        the same standard error. With ν = levels − 1, the variance of a level's observed mean there
        is τ = se(sd²) √(ν / 2), and its estimate is distributed as τ χ²(ν) / ν. So the limits are
        √max(0, sd² + τ (ν / q − 1)), where q is the quantile of χ²(ν) at (1 ± level) / 2.
        """
        sd, dof = np.sqrt(variance) if self._fixed is None else self._fixed, self._n_levels - 1
        quantiles = chdtri(dof, np.array([1 - level, 1 + level]) / 2)
        ends = np.sqrt(np.maximum(sd**2 + error * np.sqrt(dof / 2) * (dof / quantiles - 1), 0))
        remark = f"{self._n_levels:,} levels"
        return GroupParameter(sd, np.sqrt(sd**2 + error) - sd, (ends[0], ends[1]), remark)

    def _correlation(self, pair: np.ndarray, level: float) -> GroupParameter:
        """Return the correlation of the two effects that the rows of `pair` make of Σ's.

        Its error is the delta method's, and its interval is Wald's on Fisher's scale atanh(r). If
        it is ±1, or if the effects do not vary, the error is infinite and the interval is −1 to 1.
        """
        covariance = (root := pair @ self.factor) @ root.T
        if not (sd := np.sqrt(covariance.diagonal())).all():
            return GroupParameter(0.0, np.inf, (-1.0, 1.0), "the effects do not vary")
        if abs(r := covariance[0, 1] / sd.prod()) > _PERFECT and self._is_singular:
            return GroupParameter(np.sign(r), np.inf, (-1.0, 1.0), "on its bound")
        a, b = (pair / sd[:, None])[:, None]
        error = self._error(_by_moment(a, b) - r * (_by_moment(a, a) + _by_moment(b, b)) / 2)[0]
        ends = np.tanh(
            np.arctanh(r) + np.array([-1, 1]) * ndtri((1 + level) / 2) * error / (1 - r**2)
        )
        return GroupParameter(r, error, (ends[0], ends[1]), "")

    @property
    def _is_singular(self) -> bool:
        """Whether the standardised effects are collinear, whatever the covariates' origins."""
        sizes = np.linalg.svd(self.factor, compute_uv=False)
        return bool(sizes[-1] ** 2 < (1 - _PERFECT) * sizes[0] ** 2)

    def _error(self, gradients: np.ndarray) -> np.ndarray:
        """Return the standard errors of functions of Σ with these `gradients` in its entries."""
        return np.sqrt(np.maximum((gradients @ self._reml.covariance * gradients).sum(axis=1), 0))


def _by_moment(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the derivatives of aᵀ Σ b in Σ's variances and then its covariances, row by row."""
    i, j = np.tril_indices(a.shape[1], -1)
    return np.hstack([a * b, a[:, i] * b[:, j] + a[:, j] * b[:, i]])


def variance_of_summed_variances(
    state: FitState, covariates: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return, for each of some rows, the squared standard error of a sum of terms' variances.

    That sum is the variance that levels drawn at random add to the linear predictor. `covariates`
    has the rows z of each term by its label, as `GroupTerm.variance` takes them.
    """
    slopes = {label: _by_moment(z, z) for label, z in covariates.items()}
    parts = [
        (slopes[a] @ covariance_between(state.shrinkage, a, b) * slopes[b]).sum(axis=1)
        for a, b in product(slopes, repeat=2)
    ]
    return np.maximum(np.sum(parts, axis=0), 0)


def group_parameters(state: FitState, level: float = 0.95) -> dict[str, GroupParameter]:
    """Return the standard deviations and correlations of all of a fit's group terms, by name.

    `level` is the confidence level of their intervals.
    """
    terms = (GroupTerm(state, x) for x in state.setup.parameters.blocks if x.group is not None)
    return {name: found for term in terms for name, found in term.parameters(level).items()}


def group_effects(state: FitState) -> pd.DataFrame:
    """Return the predicted `effect`, and its `std_error`, of each level of each group term.

    The table is indexed by group and level. The slopes of depth among vessels have the group
    "vessel_depth", and a group of the excess zeros has the prefix "zero_". A fit with no group
    terms raises a ValueError.
    """
    parameters, parts = state.setup.parameters, []
    state.warn_without_errors("std_error is missing")
    for block in parameters.blocks:
        if block.levels is None:
            continue
        to_effects = np.kron(block.to_effects, np.eye(len(block.levels)))
        groups = [block.prefix + name.split("sd_", 1)[1] for name in block.sd_names]
        columns = {
            "group": np.repeat(groups, len(block.levels)),
            "level": np.tile(block.levels.to_numpy(object), len(groups)),
            "effect": to_effects @ [state.values[name] for name in block.penalised],
            "std_error": np.nan,
        }
        if state.errors is not None:
            positions = np.flatnonzero(np.isin(parameters.free, block.penalised))
            covariance = state.determined_covariance[np.ix_(positions, positions)]
            columns["std_error"] = np.sqrt((to_effects @ covariance * to_effects).sum(axis=1))
        parts.append(pd.DataFrame(columns))
    if not parts:
        raise ValueError("this fit has no group effects, which are written as (1 | group).")
    return pd.concat(parts).set_index(["group", "level"])
