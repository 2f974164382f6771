"""Which columns of a table mean what, and the arrays read through that."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson.arrays import choose
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import METRICS, Chordal, Euclidean, Metric
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.survey.columns import column, numbers, read_exposure, read_time, require_complete
from jaxpoisson.survey.formula import Design, parse

_DEGREE_NAME = re.compile(r"(?i)(^|[^a-z])(lon|long|lng|lat)($|[^a-z])|longitude|latitude")


@dataclass(frozen=True)
class Survey:
    """A table's sites and covariates. Each matrix is keyed by its coefficients' prefix."""

    sites: Sites
    matrices: Mapping[str, np.ndarray]
    log_exposure: np.ndarray | None

    def order(self) -> np.ndarray:
        """An order of the rows that does not depend on the table's."""
        exposure = () if self.log_exposure is None else (self.log_exposure,)
        return self.sites.order(*exposure, *(x for m in self.matrices.values() for x in m.T))

    def select(self, rows: np.ndarray) -> "Survey":
        """The given rows."""
        return Survey(
            self.sites.select(rows),
            {prefix: matrix[rows] for prefix, matrix in self.matrices.items()},
            None if self.log_exposure is None else self.log_exposure[rows],
        )


@dataclass(frozen=True)
class Layout:
    """Reads new tables as the fitted one was read."""

    coords: tuple[str, ...]
    metric: Metric
    time: str | None
    dates: bool
    exposure: str | None
    designs: Mapping[str, Design]

    @staticmethod
    def learn(
        table: pd.DataFrame,
        formulas: Mapping[str, str],
        coords: tuple[str, ...],
        metric: str | Metric,
        time: str | None,
        exposure: str | None,
    ) -> tuple["Layout", Survey]:
        """The layout of `table`, and what it reads there."""
        metric = metric if isinstance(metric, Metric) else choose("metric", metric, METRICS)
        learnt = {prefix: Design.learn(parse(text)[1], table) for prefix, text in formulas.items()}
        times, dates = (None, False) if time is None else read_time(column(table, time, "time="))
        designs = {prefix: design for prefix, (design, _) in learnt.items()}
        layout = Layout(coords, metric, time, dates, exposure, designs)
        matrices = {prefix: matrix for prefix, (_, matrix) in learnt.items()}
        return layout, layout._survey(table, matrices, times)

    def read(self, table: pd.DataFrame) -> Survey:
        """The arrays for another table."""
        times = None
        if self.time is not None:
            times, dates = read_time(column(table, self.time, "time="))
            if dates != self.dates:
                kind = "dates" if self.dates else "numbers"
                raise ValueError(f"column {self.time!r} must hold {kind}, as it did in the fit.")
        matrices = {prefix: design.apply(table) for prefix, design in self.designs.items()}
        return self._survey(table, matrices, times)

    def looks_like_degrees(self, sites: Sites) -> bool:
        """Whether longitudes and latitudes seem to be taken for planar coordinates."""
        if not isinstance(self.metric, Euclidean) or len(self.coords) != 2:
            return False
        low, high = np.array([(axis.min(), axis.max()) for axis in sites.axes]).T
        size = np.maximum(-low, high)
        if size.max() > 360 or size.min() > 90:
            return False
        if any(_DEGREE_NAME.search(str(name)) for name in self.coords):
            return True
        # Local coordinates start near their origin, or are whole numbers.
        offset = np.maximum(np.maximum(low, -high), 0)
        whole = all((axis % 0.5 == 0).all() for axis in sites.axes)
        return not whole and offset.min() > 2 and offset.max() > (high - low).max()

    def _survey(
        self, table: pd.DataFrame, matrices: Mapping[str, np.ndarray], times: np.ndarray | None
    ) -> Survey:
        log_exposure = None
        if self.exposure is not None:
            log_exposure = np.log(read_exposure(column(table, self.exposure, "exposure=")))
        return Survey(Sites(self._positions(table), times, self.metric), matrices, log_exposure)

    def _positions(self, table: pd.DataFrame) -> Any:
        if isinstance(self.metric, Graph) and len(self.coords) != 1:
            raise ValueError(
                "on a graph, coords names the one column that holds the areas' labels."
            )
        columns = [column(table, name, "coords=") for name in self.coords]
        if isinstance(self.metric, Graph):
            require_complete(columns[0])
            return columns[0].to_numpy(object)
        if isinstance(self.metric, Chordal) and len(columns) == 2:
            remedy = "Give coords as (longitude, latitude), in degrees."
            numbers(columns[0], lambda x: np.abs(x) <= 360, "longitudes from -360 to 360", remedy)
            numbers(columns[1], lambda x: np.abs(x) <= 90, "latitudes from -90 to 90", remedy)
        return np.array([numbers(values) for values in columns]).T
