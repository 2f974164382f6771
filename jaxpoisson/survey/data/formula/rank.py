"""Columns of a design matrix that the others already span."""

from typing import NamedTuple

import numpy as np

from jaxpoisson.messages import brief, listing

_COLLINEAR = 1e-10  # what is left of a unit column once those before it are taken out


def redundant_columns(matrix: np.ndarray) -> np.ndarray:
    """Which columns are linear combinations of those before them."""
    basis, found = np.empty((min(matrix.shape), len(matrix))), 0
    redundant = np.ones(matrix.shape[1], bool)
    for k, values in enumerate(matrix.T):
        rest = values
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - (basis[:found] @ rest) @ basis[:found]
        if found < len(basis) and np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(values):
            basis[found], redundant[k] = rest / np.linalg.norm(rest), False
            found += 1
    return redundant


class Aliases(NamedTuple):
    """How some redundant columns follow from the columns that were kept, in a survey's rows."""

    weights: np.ndarray

    @staticmethod
    def of(kept: np.ndarray, lost: np.ndarray) -> "Aliases":
        """Learn the relation from the survey."""
        return Aliases(np.linalg.lstsq(kept, lost)[0])

    def hold(self, kept: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """Which new rows have the same relation. The survey says nothing about the others."""
        size = np.abs(kept) @ np.abs(self.weights) + np.abs(lost)
        return (np.abs(kept @ self.weights - lost) <= 1e-7 * np.maximum(size, 1)).all(axis=1)


def too_many_coefficients(width: int, rows: int) -> ValueError:
    """The error for a formula that the table cannot support."""
    return ValueError(f"the formula has {width:,} coefficients for {rows:,} rows; use fewer terms.")


def require_full_rank(names: tuple[str, ...], matrix: np.ndarray) -> None:
    """Raise unless each term's effect can be told from the others'."""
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
    triangle = np.asarray(np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)
    if len(dependent):
        k = dependent[0]
        weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        partners = listing([names[j] for j in np.flatnonzero(weights > 1e-6 * weights.max())])
        raise ValueError(
            f"the covariates are collinear: {brief(names[k])} is a linear combination of "
            f"{partners}, so their effects cannot be told apart. Remove one of them from the "
            "formula."
        )
