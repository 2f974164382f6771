"""Which columns of a table mean what, and the arrays read through that."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson.arrays import choose
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import METRICS, Chordal, Euclidean, Metric
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.survey.data.columns import (
    column,
    numbers,
    read_exposure,
    read_time,
    require_complete,
)
from jaxpoisson.survey.data.formula.design import Design, predictor_design
from jaxpoisson.survey.data.formula.penalised import ANY_LEVEL
from jaxpoisson.survey.data.formula.syntax import Formula
from jaxpoisson.survey.data.kinds import level_codes, like

_DEGREE_NAME = re.compile(r"(?i)(^|[^a-z])(lon|long|lng|lat)($|[^a-z])|longitude|latitude")


@dataclass(frozen=True)
class ModelArrays:
    """A table's sites and covariates. Each predictor is keyed by its coefficients' prefix."""

    sites: Sites
    matrices: Mapping[str, np.ndarray]
    offsets: Mapping[str, np.ndarray]  # of the predictors that have one, the log exposure included
    levels: Mapping[str, np.ndarray]  # of each group term, as numbers

    @property
    def covariates(self) -> list[np.ndarray]:
        """Each offset and each column of a matrix."""
        return [*self.offsets.values(), *(x for m in self.matrices.values() for x in m.T)]

    def order(self) -> np.ndarray:
        """An order of the rows that does not depend on the table's."""
        return self.sites.order(*self.covariates)

    def select(self, rows: np.ndarray) -> "ModelArrays":
        """The given rows."""
        return ModelArrays(
            self.sites.select(rows),
            {prefix: matrix[rows] for prefix, matrix in self.matrices.items()},
            {prefix: offset[rows] for prefix, offset in self.offsets.items()},
            {label: codes[rows] for label, codes in self.levels.items()},
        )


@dataclass(frozen=True)
class TableSchema:
    """Reads new tables as the fitted one was read."""

    coords: tuple[str, ...]
    metric: Metric
    time: str | None
    dates: bool
    seasons: bool
    exposure: str | None
    formulas: Mapping[str, Formula]
    designs: Mapping[str, Design]
    covariates: Mapping[str, pd.Series]  # the survey's columns that the designs read

    @staticmethod
    def learn(
        table: pd.DataFrame,
        formulas: Mapping[str, Formula],
        coords: tuple[str, ...],
        metric: str | Metric,
        time: str | None,
        exposure: str | None,
        most_columns: int | None = None,
        seasons: bool = False,
    ) -> tuple["TableSchema", ModelArrays]:
        """The schema of `table`, and what it reads there."""
        metric = metric if isinstance(metric, Metric) else choose("metric", metric, METRICS)
        designs = {p: predictor_design(f.right, table, most_columns) for p, f in formulas.items()}
        times, dates = None, False
        if time is not None:
            times, dates = read_time(column(table, time, "time="), seasons)
        used = (name for formula in formulas.values() for name in formula.right.columns)
        covariates = {name: table[name] for name in used if name in table.columns}
        schema = TableSchema(
            coords, metric, time, dates, seasons, exposure, formulas, designs, covariates
        )
        predictors = {prefix: design.in_survey for prefix, design in designs.items()}
        return schema, schema._arrays(table, predictors, times)

    @property
    def site_columns(self) -> list[Any]:
        """The columns that say where and when a count was made."""
        return [*self.coords, *([] if self.time is None else [self.time])]

    @property
    def mean_columns(self) -> list[Any]:
        """The columns that the mean count depends on."""
        return [*self.covariates, *([] if self.exposure is None else [self.exposure])]

    @property
    def group_columns(self) -> set[str]:
        """The columns that the mean needs only to name groups. A new table may leave them out."""
        read = {name for formula in self.formulas.values() for name in formula.right.covariates}
        return set(self.covariates) - read - {self.exposure}

    def conform(self, table: pd.DataFrame) -> pd.DataFrame:
        """A new table's covariates, each of the kind that it was in the survey."""
        groups = self.group_columns  # which may have new levels
        columns = {
            name: (table[name] if name in groups else like(table[name], old)).array
            for name, old in self.covariates.items()
            if name in table.columns
        }
        return pd.DataFrame(columns, table.index)

    def read(self, table: pd.DataFrame, sites: Sites | None = None) -> ModelArrays:
        """The arrays for another table. Its coordinates are not needed if `sites` are given."""
        times = None
        if self.time is not None and sites is None:
            times, dates = read_time(column(table, self.time, "time="), self.seasons)
            if dates != self.dates:
                kind = "dates" if self.dates else "numbers"
                raise ValueError(f"column {self.time!r} must hold {kind}, as it did in the fit.")
        covariates = self.conform(table)
        predictors = {prefix: design(covariates) for prefix, design in self.designs.items()}
        return self._arrays(table, predictors, times, sites)

    def for_population(self, arrays: ModelArrays, groups: Collection[str]) -> ModelArrays:
        """The arrays as they would be if the table had no columns for these group terms."""
        kept = ~np.isin(self.designs[""].terms, list(groups))
        levels = {label: np.full(len(arrays.sites), ANY_LEVEL) for label in groups}
        return replace(
            arrays,
            matrices={**arrays.matrices, "": arrays.matrices[""] * kept},
            levels={**arrays.levels, **levels},
        )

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

    def _arrays(
        self, table: pd.DataFrame, predictors: Mapping[str, Any], times: np.ndarray | None,
        sites: Sites | None = None,
    ) -> ModelArrays:  # fmt: skip
        matrices = {prefix: matrix for prefix, (matrix, _) in predictors.items()}
        offsets = {prefix: x for prefix, (_, x) in predictors.items() if x is not None}
        if self.exposure is not None:
            exposure = read_exposure(column(table, self.exposure, "exposure="))
            offsets[""] = offsets.get("", 0.0) + np.log(exposure)
        if sites is None:
            sites = Sites(self._positions(table), times, self.metric)
        return ModelArrays(sites, matrices, offsets, self.designs[""].levels(table))

    def _positions(self, table: pd.DataFrame) -> Any:
        if isinstance(self.metric, Graph) and len(self.coords) != 1:
            raise ValueError(
                "on a graph, coords names the one column that holds the areas' labels."
            )
        columns = [column(table, name, "coords=") for name in self.coords]
        if isinstance(self.metric, Graph):
            require_complete(columns[0])
            labels = pd.Index(self.metric.labels, object, tupleize_cols=False)
            codes = level_codes(columns[0], labels)
            return np.where(codes < 0, columns[0].to_numpy(object), labels.to_numpy()[codes])
        if isinstance(self.metric, Chordal) and len(columns) == 2:
            remedy = "Give coords as (longitude, latitude), in degrees."
            numbers(columns[0], lambda x: np.abs(x) <= 360, "longitudes from -360 to 360", remedy)
            numbers(columns[1], lambda x: np.abs(x) <= 90, "latitudes from -90 to 90", remedy)
        return np.array([numbers(values) for values in columns]).T
