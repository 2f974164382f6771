"""Factor levels whose counts are all zero, which are called zero levels here.

The likelihood keeps rising as such a level's rate falls to 0, so the estimates would predict
certain absence. Predictions give the level half a count instead, with the variance 2 on the log
scale. Those are the mean and the squared coefficient of variation of a Poisson rate after no
events, under Jeffreys' prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.start_values import poisson_regression

_PRIOR_COUNT = 0.5  # the expected count that predictions give a level with only zeros
_ROUNDING = 1e-7  # in orthonormal columns, anything smaller than this counts as zero


@dataclass(frozen=True)
class _FreeDirections:
    """The changes of one predictor's coefficients that affect only levels with all-zero counts."""

    names: list[str]  # the predictor's free, unpenalised coefficients
    directions: np.ndarray  # (coefficients, directions): each column is a change of those
    # (rows in zero levels, directions): the predictor's changes, which are orthonormal.
    moves: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """A mask over the rows of all-zero levels, true where the changes move the predictor."""
        return np.linalg.norm(self.moves, axis=1) > _ROUNDING


class ZeroLevels:
    """The factor levels, and cells of interactions, whose counts are all zero.

    A level is included only if the free, unpenalised coefficients can move its predictor and no
    other row's, so that its estimate diverges. The object is true if there is any such level.

    Attributes:
        names: A description of each such level, such as "C(year) = 2019". A cell within a level
            that is named is left out.
    """

    def __init__(self, setup: FitSetup, counts: np.ndarray) -> None:
        """Find the levels that have only zeros among `counts`, which are in the set-up's order."""
        self._setup, self.names = setup, list[str]()
        self._columns = setup.parameters.unpenalised_columns
        self._is_hurdle = setup.family.zeros == "hurdle"
        members: list[np.ndarray] = []
        for prefix, design in setup.schema.designs.items():
            basis = None
            for cells in design.cells():
                rows = setup.frame_rows
                codes = cells.codes[rows]
                for code in np.setdiff1d(codes, codes[counts > 0]):
                    inside = codes == code
                    if basis is None:
                        basis = np.linalg.qr(self._columns(prefix, setup.arrays)[1])[0]
                    if np.abs(basis @ (inside @ basis) - inside).max() < _ROUNDING:
                        if not any(other[inside].all() for other in members):
                            self.names.append(cells.name(rows[inside.argmax()]))
                        members.append(inside)
        self._directions_of: dict[str, _FreeDirections] = {}
        if members:
            self._rows = np.any(members, axis=0)
            # Rows that belong to just the same zero levels make up one cell.
            membership = np.transpose(members)[self._rows]
            self._cell = np.unique(membership, axis=0, return_inverse=True)[1]
            self._directions_of = {
                prefix: self._free_directions(prefix) for prefix in setup.schema.designs
            }

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def in_predictions(self) -> str:
        """A sentence that tells the user how the all-zero levels are predicted."""
        if not self._is_hurdle:
            return "Predictions allow half a count for all of the survey's rows in such a level."
        return (
            "Predictions give such a level a typical rate, and half a positive count in all of the "
            "survey's rows if zero_formula has the level too."
        )

    @property
    def coefficients(self) -> list[str]:
        """The names of the coefficients that diverge as the all-zero levels' means fall to 0."""
        found = []
        for prefix, unidentified in self._directions_of.items():
            size = np.linalg.norm(self._columns(prefix, self._setup.arrays)[1], axis=0)
            loading = np.linalg.norm(unidentified.directions, axis=1) * size
            found += [n for n, x in zip(unidentified.names, loading, strict=True) if x > _ROUNDING]
        return found

    @property
    def directions(self) -> np.ndarray:
        """The changes of the free parameters that affect only the levels with all-zero counts.

        The matrix has the shape (free parameters, directions).
        """
        free, diverging = self._setup.parameters.free, self.coefficients
        columns = [np.zeros((len(free), 0))]
        for unidentified in self._directions_of.values():
            columns.append(np.zeros((len(free), unidentified.directions.shape[1])))
            for name, row in zip(unidentified.names, unidentified.directions, strict=True):
                columns[-1][free.index(name)] = row * (name in diverging)
        return np.hstack(columns)

    def contain(self, arrays: ModelArrays) -> np.ndarray:
        """Return a mask of the rows of `arrays`, old or new, that lie in an all-zero level."""
        inside = np.zeros(len(arrays.sites), bool)
        for prefix, unidentified in self._directions_of.items():
            moves = self._columns(prefix, arrays)[1] @ unidentified.directions
            inside |= np.linalg.norm(moves, axis=1) > 1000 * _ROUNDING / np.sqrt(len(self._cell))
        return inside

    def for_prediction(self, values: Mapping[str, float]) -> tuple[dict[str, float], np.ndarray]:
        """Return parameters that give each all-zero cell half a count, and their covariance.

        A cell is a set of rows that lie in just the same all-zero factor levels, and their expected
        counts are made to sum to 1/2. The first result is `values` with the diverging coefficients
        made finite. The second is the uncertainty of those new values, to be added to the
        covariance of the free parameters. It is the inverse Fisher information of the half counts,
        with shape (free parameters, free parameters).
        """
        values, free = dict(values), self._setup.parameters.free
        covariance = np.zeros((len(free), len(free)))
        for prefix, unidentified in self._directions_of.items():
            if not unidentified.moves.size or prefix not in ("", "zero_"):
                continue
            current = self._predictor(prefix, values)[self._rows]
            target, weights = (self._probits if prefix else self._log_rates)(
                prefix, values, current
            )
            change = unidentified.directions @ (unidentified.moves.T @ (target - current))
            values |= {n: values[n] + x for n, x in zip(unidentified.names, change, strict=True)}
            inverse_information = np.linalg.pinv(
                unidentified.moves.T * weights @ unidentified.moves, hermitian=True
            )
            place = [free.index(name) for name in unidentified.names]
            covariance[np.ix_(place, place)] = (
                unidentified.directions @ inverse_information @ unidentified.directions.T
            )
        return values, covariance

    def _log_rates(
        self, prefix: str, values: Mapping[str, float], current: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log rates that fit half a count in each all-zero cell, and their weights.

        `current` and both results have one value for each row of the all-zero levels. The log rates
        come from a Poisson regression within the directions that affect only those rows. The
        weights are its Fisher weights, the fitted rates. A row that cannot be moved keeps its value
        and has weight 0.

        In a hurdle family the zeros say nothing about the rate. The rows then get the median rate
        of the others, for their exposure, and the weight of half a count.
        """
        unidentified = self._directions_of[prefix]
        moves, rows = unidentified.moves[unidentified.rows], unidentified.rows
        # Within a cell, the half count is shared in proportion to any exposure.
        offsets = self._setup.arrays.offsets.get(prefix, np.zeros(len(self._rows)))
        offset = offsets[self._rows]
        exposure = np.exp(offset - offset.max())
        halves = _PRIOR_COUNT * exposure / np.bincount(self._cell, exposure)[self._cell]
        if self._is_hurdle:
            usual = np.median((self._predictor(prefix, values) - offsets)[~self._rows])
            return np.where(rows, usual + offset, current), rows * halves
        if "trials_" in self._setup.arrays.offsets:  # each trial has a share of the half count
            trials = self._setup.arrays.effort[self._rows]
            odds = _PRIOR_COUNT / np.bincount(self._cell, trials)[self._cell]
            return np.where(rows, np.log(odds), current), rows * odds * trials
        held = current[rows] - moves @ (moves.T @ (current - offset)[rows])
        target = current.copy()
        target[rows] = poisson_regression(moves.T * np.sqrt(len(moves)), held, halves[rows], 1e-16)
        return target, np.where(rows, np.exp(target), 0)

    def _probits(
        self, prefix: str, values: Mapping[str, float], current: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the probits of an excess zero for the rows of all-zero levels, and their weights.

        A row whose zeros a coefficient of the rate can explain, by diverging, gets the median
        probit of the survey's other rows, with weight 0. In any other, the probability of an excess
        zero is set so that its cell expects half a positive count, but is at least 1/2. Its weight
        is its share of that half count's Fisher information about the probit.
        """
        rate = np.exp(self._predictor("", values)[self._rows])
        positive = np.ones(len(rate)) if self._is_hurdle else -np.expm1(-rate)
        expected_positives = np.bincount(self._cell, positive)[self._cell]
        probit = -ndtri(np.minimum(_PRIOR_COUNT / expected_positives, 0.5))
        hazard = np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / ndtr(-probit)
        weights = _PRIOR_COUNT * hazard**2 / np.bincount(self._cell)[self._cell]
        explained = self._directions_of[""].rows & (not self._is_hurdle)
        usual = np.median(self._predictor(prefix, values)[~self._rows])
        return np.where(explained, usual, probit), np.where(explained, 0, weights)

    def _predictor(self, prefix: str, values: Mapping[str, float]) -> np.ndarray:
        """Return the linear predictor named by `prefix` at each site, for these parameters."""
        setup = self._setup
        coefficients = [values[name] for name in setup.parameters.coefficients[prefix]]
        return setup.arrays.matrices[prefix] @ coefficients + setup.arrays.offsets.get(prefix, 0.0)

    def _free_directions(self, prefix: str) -> _FreeDirections:
        """Return the changes of a predictor's coefficients that affect only the all-zero levels.

        They span the null space of the design matrix's other rows.
        """
        names, matrix = self._columns(prefix, self._setup.arrays)
        basis, triangle = np.linalg.qr(matrix)
        null_vectors = null_space(np.linalg.qr(basis[~self._rows], mode="r"), _ROUNDING)
        return _FreeDirections(
            names, np.linalg.solve(triangle, null_vectors), basis[self._rows] @ null_vectors
        )
