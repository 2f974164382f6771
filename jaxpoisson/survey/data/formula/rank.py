"""Checks for collinearity: columns of a design matrix that the others already span."""

from typing import NamedTuple

import numpy as np

from jaxpoisson.messages import brief, listing

# A column of norm 1 is collinear if its residual on the columns before it has a smaller norm.
_COLLINEAR = 1e-10


def redundant_columns(matrix: np.ndarray) -> np.ndarray:
    """Return a boolean for each column: whether it is a linear combination of those before it.

    The method is Gram–Schmidt orthogonalisation from left to right. A column is redundant if its
    residual has at most 1e-10 of its norm, and so is a column of zeros.
    """
    basis, rank = np.empty((min(matrix.shape), len(matrix))), 0
    redundant = np.ones(matrix.shape[1], bool)
    for k, values in enumerate(matrix.T):
        residual = values
        for _ in range(2):  # the second pass removes the rounding of the first
            residual = residual - (basis[:rank] @ residual) @ basis[:rank]
        if rank < len(basis) and np.linalg.norm(residual) > _COLLINEAR * np.linalg.norm(values):
            basis[rank], redundant[k] = residual / np.linalg.norm(residual), False
            rank += 1
    return redundant


class Aliases(NamedTuple):
    """The aliases of a design say how its dropped columns follow from the kept ones.

    With `lost` the dropped columns, and `weights` of shape (kept columns, dropped columns),

        lost = kept @ weights.
    """

    weights: np.ndarray

    @staticmethod
    def of(kept: np.ndarray, lost: np.ndarray) -> "Aliases":
        """Regress the survey's dropped columns, `lost`, on its `kept` ones by least squares."""
        return Aliases(np.linalg.lstsq(kept, lost)[0])

    def hold(self, kept: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """Return for each new row whether lost = kept @ weights holds, up to rounding.

        `kept` and `lost` are the rows' entries in the design columns that the fit kept and dropped.
        Only in such rows can the linear predictor be estimated from the survey.
        """
        size = np.abs(kept) @ np.abs(self.weights) + np.abs(lost)
        return (np.abs(kept @ self.weights - lost) <= 1e-7 * np.maximum(size, 1)).all(axis=1)


def too_many_coefficients(width: int, rows: int) -> ValueError:
    """Return the error for a formula with `width` coefficients, too many for `rows` rows."""
    return ValueError(f"the formula has {width:,} coefficients for {rows:,} rows; use fewer terms.")


def require_full_rank(names: tuple[str, ...], matrix: np.ndarray) -> None:
    """Raise unless a design matrix has full column rank. `names` has its columns' names.

    The error names the first column that is zero or is a linear combination of earlier ones, and
    says which those are. The check uses the QR decomposition of the columns scaled to norm 1.
    """
    rows, width = matrix.shape
    if width > rows:
        raise too_many_coefficients(width, rows)
    if names in ((), ("Intercept",)):
        return
    largest = np.abs(matrix).max(axis=0)
    if not largest.all():
        raise ValueError(
            f"the term {brief(names[int(np.argmin(largest))])} is zero in every row. Remove it "
            "from the formula, or drop the unused factor level."
        )
    scaled = matrix / largest
    r_factor = np.asarray(np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(r_factor.diagonal()) < _COLLINEAR)
    if len(dependent):
        k = dependent[0]
        weights = np.abs(np.linalg.solve(r_factor[:k, :k], r_factor[:k, k]))
        partners = listing([names[j] for j in np.flatnonzero(weights > 1e-6 * weights.max())])
        raise ValueError(
            f"the covariates are collinear: {brief(names[k])} is a linear combination of "
            f"{partners}, so their effects cannot be told apart. Remove one of them from the "
            "formula."
        )
