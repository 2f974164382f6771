"""The check that a hurdle's zeros do not depend on a term that `zero_formula` lacks.

In a hurdle family the main formula describes the positive counts alone. So a year, or an exposure,
that changes how often nothing is found has no effect on the fitted zeros unless `zero_formula` has
it too. Each such term gets a score test in the probit regression of the zeros.

Dependence raises the statistic's mean by a factor (Rao and Scott 1981). The fitted field would
overstate that, since it has taken up some of the missing term, so the factor is measured from the
residuals that remain with the term. The statistic over that factor is referred to an F distribution
that allows for the factor's own noise. The level is only nominal for a covariate which is smooth in
space, where patches of zeros can pass for its effect.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, fdtrc, ndtr

from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.messages import listing
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.state import FitState

_CLEAR = 1e-3  # the p-value below which the zeros clearly depend on a term
_MOST_PROBIT = 5.0  # a fitted probit is limited to this size, so that every zero has some variance
_SITES = 1500  # the most rows from which the dependence of the zeros is measured
_NEAREST = (
    4  # the first class of pairs has this many for each row, and each later one as all before
)
_ROUNDING = 1e-7  # a column with less than this share of its length left is spanned by the others


def hurdle_remarks(state: FitState, only_clear: bool = False) -> list[str]:
    """Return a remark if the zeros of a hurdle clearly depend on terms that `zero_formula` lacks.

    Under `method="gee"` a weaker dependence biases the rate's coefficients too. So unless
    `only_clear`, such a fit has a remark whenever `zero_formula` lacks a term of the formula.
    """
    if state.setup.family.zeros != "hurdle":
        return []
    p_values, is_gee = _p_values(state), state.setup.estimator.refines_coefficients
    if clear := [term for term, p in p_values.items() if p < _CLEAR]:
        harm = "the expected counts, maps and totals miss that change"
        if is_gee:
            harm = "method='gee' puts that change into the coefficients of the positive counts"
        return [
            f"The zeros of {state.response} depend on {listing(clear)}, which zero_formula lacks. "
            f"In a hurdle the main formula describes only the positive counts, so {harm}. Add "
            f"{'them' if len(clear) > 1 else 'it'} to zero_formula."
        ]
    if only_clear or not (is_gee and p_values):
        return []
    return [
        "The estimating equation fits the mean of all counts, zeros included. So its coefficients "
        f"describe the positive counts only if the zeros do not depend on {listing(list(p_values))}"
        ", which zero_formula lacks."
    ]


def _p_values(state: FitState) -> dict[str, float]:
    """Return a p-value for each term of the rate that the terms of the zeros do not span.

    It is that of Rao's score test for adding the term to the probit of a zero, with the statistic
    divided by the factor by which dependence raises its mean (Rao and Scott 1981). That factor is
    estimated, so the ratio has an F distribution.
    """
    setup = state.setup
    field = state.field_and_rate(setup.arrays)[0]
    probit = np.broadcast_to(getattr(field, field.regressors["zero_"]), setup.n_sites)
    if not np.isfinite(probit).all():  # the search has failed, and says so
        return {}
    probit = np.clip(probit, -_MOST_PROBIT, _MOST_PROBIT)
    sd = np.sqrt(ndtr(probit) * ndtr(-probit))
    weights = (np.exp(-(probit**2) / 2) / sd)[:, None]
    known = _basis(weights * setup.arrays.matrices["zero_"])
    residuals = ((state.counts == 0) - ndtr(probit)) / sd
    residuals -= known @ (residuals @ known)

    found, dependence = {}, None
    for term, columns in _rate_terms(setup):
        added = _basis(weights * columns)
        vectors, sizes, _ = np.linalg.svd(added - known @ (known.T @ added), full_matrices=False)
        added = vectors[:, sizes > _ROUNDING]
        if dof := added.shape[1]:
            scores = residuals @ added
            found[term] = float(chdtrc(dof, scores @ scores))
            if found[term] < _CLEAR:  # dependence can only make it larger
                dependence = dependence or _PairClasses(state)
                inflation, of_inflation = dependence.inflation(added, residuals - added @ scores)
                found[term] = float(fdtrc(dof, of_inflation, scores @ scores / (dof * inflation)))
    return found


def _rate_terms(setup: FitSetup) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the label and the design columns of each term of the rate, and of any offset."""
    labels = np.array(setup.schema.designs[""].terms, object)
    for label in filter(None, dict.fromkeys(labels)):
        yield label, setup.arrays.matrices[""][:, labels == label]
    if (offset := setup.arrays.offsets.get("")) is not None:
        exposure = setup.schema.exposure
        yield "the offset" if exposure is None else f"log({exposure})", offset[:, None]


def _basis(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the given ones, whatever their lengths are."""
    lengths = np.linalg.norm(columns, axis=0)
    return orth(columns[:, lengths > 0] / lengths[lengths > 0]) if lengths.any() else columns[:, :0]


class _PairClasses:
    """All pairs of a sample of a fit's rows, in classes from the most correlated to the least."""

    def __init__(self, state: FitState) -> None:
        n = state.setup.n_sites
        self._rows = np.sort(np.random.default_rng(0).permutation(n)[:_SITES])
        sites, m = state.setup.arrays.sites.select(self._rows), len(self._rows)
        i, j = np.triu_indices(m, 1)
        kernel = correlations(state.field.kernel, Lag(sites.select(i), sites.select(j)))
        order = np.argsort(-kernel, kind="stable")
        self._i, self._j = i[order], j[order]
        self._starts = np.append(0, _NEAREST * m * 2 ** np.arange(m.bit_length()))
        self._starts = self._starts[self._starts < len(i)]
        self._pairs_for_each = n * (n - 1) / (m * (m - 1))

    def inflation(self, basis: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
        """Return the factor, from 1 up, by which dependence raises the variance of some scores.

        The scores are sums of the zeros' `residuals` times the orthonormal columns of `basis`. The
        residuals' correlation is measured in each class of pairs, up to the first in which it is
        not positive. The fitted field does not serve for that, because it has taken
        up some of any term that is missing.

        The second result is the factor's degrees of freedom. The part of it that is due to
        dependence has one for each patch as large as those classes reach.
        """
        basis, residuals, i, j = basis[self._rows], residuals[self._rows], self._i, self._j
        sizes = np.diff(self._starts, append=len(i))
        covariances = np.add.reduceat(residuals[i] * residuals[j], self._starts) / sizes
        covariances *= np.logical_and.accumulate(covariances > 0)
        overlaps = np.add.reduceat((basis @ basis.T)[i, j], self._starts) * self._pairs_for_each
        variance = max(np.mean(residuals**2), _ROUNDING)
        factor = max(1 + 2 * covariances @ overlaps / (variance * basis.shape[1]), 1)
        patches = len(basis) / (1 + 2 * sizes[covariances > 0].sum() / len(basis))
        return factor, patches / max(1 - 1 / factor, 1e-3) ** 2
