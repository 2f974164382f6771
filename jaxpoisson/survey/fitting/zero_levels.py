"""Factor levels whose counts are all zero.

The likelihood rises without end as such a level's rate falls to 0, so the estimates would predict
certain absence. Predictions give the level half a count instead, with the variance 2 on the log
scale: those are the moments of a Poisson rate after no events, under Jeffreys' prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.start_values import poisson_regression

_PRIOR_COUNT = 0.5
_ROUNDING = 1e-7


@dataclass(frozen=True)
class _Freedom:
    """The changes of one predictor's coefficients that move the zero levels and nothing else."""

    names: list[str]
    directions: np.ndarray  # a column each
    moves: np.ndarray  # of the predictor in the zero levels' rows: orthonormal columns

    @property
    def rows(self) -> np.ndarray:
        """Which of those rows it moves."""
        return np.linalg.norm(self.moves, axis=1) > _ROUNDING


class ZeroLevels:
    """The levels, and cells of interactions, that have only zeros and a coefficient to match.

    Attributes:
        names: Such as "C(year) = 2019". A cell within a level that is named is left out.
    """

    def __init__(self, setup: FitSetup, counts: np.ndarray) -> None:
        """`counts` are in the set-up's order."""
        self._setup, self.names = setup, list[str]()
        self._columns = setup.parameters.plain_columns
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
        self._freedoms: dict[str, _Freedom] = {}
        if members:
            self._rows = np.any(members, axis=0)
            self._cell = np.unique(np.transpose(members)[self._rows], axis=0, return_inverse=True)[
                1
            ]
            self._freedoms = {prefix: self._freedom(prefix) for prefix in setup.schema.designs}

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def coefficients(self) -> list[str]:
        """Those that run off to infinity with the levels' rates."""
        found = []
        for prefix, freedom in self._freedoms.items():
            size = np.linalg.norm(self._columns(prefix, self._setup.arrays)[1], axis=0)
            loading = np.linalg.norm(freedom.directions, axis=1) * size
            found += [n for n, x in zip(freedom.names, loading, strict=True) if x > _ROUNDING]
        return found

    @property
    def directions(self) -> np.ndarray:
        """The changes of the free parameters that move only those levels, a column each."""
        free, endless = self._setup.parameters.free, self.coefficients
        columns = [np.zeros((len(free), 0))]
        for freedom in self._freedoms.values():
            columns.append(np.zeros((len(free), freedom.directions.shape[1])))
            for name, row in zip(freedom.names, freedom.directions, strict=True):
                columns[-1][free.index(name)] = row * (name in endless)
        return np.hstack(columns)

    def contain(self, arrays: ModelArrays) -> np.ndarray:
        """Which rows of any survey belong to them."""
        inside = np.zeros(len(arrays.sites), bool)
        for prefix, freedom in self._freedoms.items():
            moves = self._columns(prefix, arrays)[1] @ freedom.directions
            inside |= np.linalg.norm(moves, axis=1) > 1000 * _ROUNDING / np.sqrt(len(self._cell))
        return inside

    def for_prediction(self, values: Mapping[str, float]) -> tuple[dict[str, float], np.ndarray]:
        """The parameters with half a count in each cell, and what that adds to their covariance."""
        values, free = dict(values), self._setup.parameters.free
        covariance = np.zeros((len(free), len(free)))
        for prefix, freedom in self._freedoms.items():
            if not freedom.moves.size:
                continue
            now = self._predictor(prefix, values)[self._rows]
            wanted, weights = (self._probits if prefix else self._log_rates)(prefix, values, now)
            change = freedom.directions @ (freedom.moves.T @ (wanted - now))
            values |= {n: values[n] + x for n, x in zip(freedom.names, change, strict=True)}
            spread = np.linalg.pinv(freedom.moves.T * weights @ freedom.moves, hermitian=True)
            place = [free.index(name) for name in freedom.names]
            covariance[np.ix_(place, place)] = freedom.directions @ spread @ freedom.directions.T
        return values, covariance

    def _log_rates(
        self, prefix: str, values: Mapping[str, float], now: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A Poisson regression of the half counts, and its weights."""
        freedom = self._freedoms[prefix]
        moves, rows = freedom.moves[freedom.rows], freedom.rows
        # Within a cell, the half count is shared in proportion to any exposure.
        offset = self._setup.arrays.offsets.get(prefix, np.zeros(len(self._rows)))[self._rows]
        exposure = np.exp(offset - offset.max())
        halves = _PRIOR_COUNT * exposure / np.bincount(self._cell, exposure)[self._cell]
        held = now[rows] - moves @ (moves.T @ (now - offset)[rows])
        wanted = now.copy()
        wanted[rows] = poisson_regression(moves.T * np.sqrt(len(moves)), held, halves[rows], 1e-16)
        return wanted, np.where(rows, np.exp(wanted), 0)

    def _probits(
        self, prefix: str, values: Mapping[str, float], now: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The survey's usual share of excess zeros, unless the share alone explains the level."""
        rate = np.exp(self._predictor("", values)[self._rows])
        chances = np.bincount(self._cell, -np.expm1(-rate))[self._cell]
        probit = -ndtri(np.minimum(_PRIOR_COUNT / chances, 0.5))
        hazard = np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / ndtr(-probit)
        weights = _PRIOR_COUNT * hazard**2 / np.bincount(self._cell)[self._cell]
        explained = self._freedoms[""].rows
        usual = np.median(self._predictor(prefix, values)[~self._rows])
        return np.where(explained, usual, probit), np.where(explained, 0, weights)

    def _predictor(self, prefix: str, values: Mapping[str, float]) -> np.ndarray:
        setup = self._setup
        coefficients = [values[name] for name in setup.parameters.coefficients[prefix]]
        return setup.arrays.matrices[prefix] @ coefficients + setup.arrays.offsets.get(prefix, 0.0)

    def _freedom(self, prefix: str) -> _Freedom:
        names, matrix = self._columns(prefix, self._setup.arrays)
        basis, triangle = np.linalg.qr(matrix)
        unseen = null_space(np.linalg.qr(basis[~self._rows], mode="r"), _ROUNDING)
        return _Freedom(names, np.linalg.solve(triangle, unseen), basis[self._rows] @ unseen)
