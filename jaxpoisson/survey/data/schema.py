"""The roles of a table's columns, and the sites, design matrices and offsets read from them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxpoisson.arrays import choose
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import METRICS, Chordal, Euclidean, Metric
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.survey.data.column_types import conform_column, level_codes
from jaxpoisson.survey.data.columns import (
    column,
    numbers,
    read_exposure,
    read_time,
    read_trials,
    require_complete,
)
from jaxpoisson.survey.data.formula.design import Design, predictor_design
from jaxpoisson.survey.data.formula.groups import ANY_LEVEL
from jaxpoisson.survey.data.formula.syntax import Formula

# Matches a column name that suggests longitude or latitude, such as "lon" or "start_lat".
_DEGREE_NAME = re.compile(r"(?i)(^|[^a-z])(lon|long|lng|lat)($|[^a-z])|longitude|latitude")


@dataclass(frozen=True)
class ModelArrays:
    """The arrays of a model hold a table's sites, design matrices, offsets and group levels.

    A linear predictor is keyed by the prefix of its coefficients' names, which is "" for the mean
    count.

    Attributes:
        sites: The location, and any time, of each row.
        matrices: The design matrix of each linear predictor, with shape (rows, coefficients).
        offsets: The offset of each predictor that has one, with shape (rows,). The mean's includes
            the log exposure. That of "trials_" is the number of binomial trials.
        levels: For each group term, by a label such as "(1 | vessel)" or "zero_(1 | vessel)", the
            index of each row's level. It is −1 if the level is not given, and beyond the fitted
            levels' indices if the level is new.
        group_covariates: For each group term, what its level's coefficients multiply in each row,
            with shape (rows, effects). A random intercept has a column of ones.
    """

    sites: Sites
    matrices: Mapping[str, np.ndarray]
    offsets: Mapping[str, np.ndarray]
    levels: Mapping[str, np.ndarray]
    group_covariates: Mapping[str, np.ndarray]

    @property
    def covariates(self) -> list[np.ndarray]:
        """Return every offset and every column of the design matrices, each with shape (rows,)."""
        return [*self.offsets.values(), *(x for m in self.matrices.values() for x in m.T)]

    @property
    def effort(self) -> np.ndarray:
        """Return each row's exposure, with any offset of the log rate, or else its trials or 1."""
        effort = self.offsets.get("trials_", np.exp(self.offsets.get("", 0.0)))
        return np.broadcast_to(effort, len(self.sites))

    def order(self) -> np.ndarray:
        """Return row numbers that sort by time and location, with ties broken by covariates.

        The sorted sites and covariates do not depend on the order of the table's rows.
        """
        return self.sites.order(*self.covariates)

    def select(self, rows: np.ndarray) -> "ModelArrays":
        """Return the sites, design matrices, offsets and group levels of the given rows only."""
        return ModelArrays(
            self.sites.select(rows),
            {prefix: matrix[rows] for prefix, matrix in self.matrices.items()},
            {prefix: offset[rows] for prefix, offset in self.offsets.items()},
            {label: codes[rows] for label, codes in self.levels.items()},
            {label: values[rows] for label, values in self.group_covariates.items()},
        )


@dataclass(frozen=True)
class TableSchema:
    """A schema records how the fitted table was read, so that new ones are read alike.

    Attributes:
        coords: The names of the coordinate columns.
        metric: How the distance between two sites is measured.
        time: The name of the time column, if there is one.
        dates: Whether the times were dates or durations, which are counted in days.
        seasons: Whether the times were seasons such as 2003-04.
        exposure: The name of the exposure column, if there is one.
        trials: The name of the column of binomial trials, if there is one.
        formulas: The formula of each linear predictor, keyed by the prefix of its coefficients'
            names, which is "" for the mean count.
        designs: What builds each predictor's design matrix, under the same keys.
        covariates: The fitted table's columns that the right sides of the formulas read, by name.
    """

    coords: tuple[str, ...]
    metric: Metric
    time: str | None
    dates: bool
    seasons: bool
    exposure: str | None
    trials: str | None
    formulas: Mapping[str, Formula]
    designs: Mapping[str, Design]
    covariates: Mapping[str, pd.Series]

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
        trials: str | None = None,
    ) -> tuple["TableSchema", ModelArrays]:
        """Return the schema of a table to be fitted, and its sites, design matrices and offsets.

        `coords`, `time`, `exposure` and `trials` name columns, and `metric` measures distance.
        `formulas` is keyed by the prefix of its coefficients' names, "" for the mean count.
        `most_columns` limits the width of each design matrix. `seasons` says that the times are
        such as 2003-04.
        """
        metric = metric if isinstance(metric, Metric) else choose("metric", metric, METRICS)
        designs = {p: predictor_design(f.right, table, most_columns) for p, f in formulas.items()}
        times, dates = None, False
        if time is not None:
            times, dates = read_time(column(table, time, "time="), seasons)
        used = (name for formula in formulas.values() for name in formula.right.columns)
        covariates = {name: table[name] for name in used if name in table.columns}
        schema = TableSchema(
            coords, metric, time, dates, seasons, exposure, trials, formulas, designs, covariates
        )
        predictors = {prefix: design.in_survey for prefix, design in designs.items()}
        return schema, schema._arrays(table, table, predictors, times)

    @property
    def site_columns(self) -> list[str]:
        """Return the names of the coordinate columns, followed by that of any time column."""
        return [*self.coords, *([] if self.time is None else [self.time])]

    @property
    def mean_columns(self) -> list[str]:
        """Return the names of the columns that the mean depends on: covariates and any effort."""
        return [*self.covariates, *(x for x in (self.exposure, self.trials) if x is not None)]

    @property
    def group_columns(self) -> set[str]:
        """Return the names of the columns that are used only in group terms such as (1 | vessel).

        A new table may leave these out.
        """
        read = {name for formula in self.formulas.values() for name in formula.right.covariates}
        return set(self.covariates) - read - {self.exposure, self.trials}

    def conform(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a new table's covariates, converted to the types and levels of the fit.

        Columns that only name groups are left as they are, since they may have new levels.
        """
        groups = self.group_columns
        columns = {
            name: (table[name] if name in groups else conform_column(table[name], old)).array
            for name, old in self.covariates.items()
            if name in table.columns
        }
        return pd.DataFrame(columns, table.index)

    def read(self, table: pd.DataFrame, sites: Sites | None = None) -> ModelArrays:
        """Return the sites, design matrices, offsets and group levels of a new table.

        If `sites` are given, they are used, and the table needs no coordinates or times.
        """
        times = None
        if self.time is not None and sites is None:
            times, dates = read_time(column(table, self.time, "time="), self.seasons)
            if dates != self.dates:
                kind = "dates" if self.dates else "numbers"
                raise ValueError(f"column {self.time!r} must hold {kind}, as it did in the fit.")
        covariates = self.conform(table)
        predictors = {prefix: design(covariates) for prefix, design in self.designs.items()}
        return self._arrays(table, covariates, predictors, times, sites)

    def for_population(self, arrays: ModelArrays, groups: Collection[str]) -> ModelArrays:
        """Return the arrays for population-level prediction, which ignores some group effects.

        `groups` has the labels of those terms, such as "(1 | vessel)". Their columns of the design
        matrices become 0 and their level indices −1 (`ANY_LEVEL`), as if the table did not name the
        groups.
        """
        matrices = {
            prefix: arrays.matrices[prefix] * [prefix + term not in groups for term in design.terms]
            for prefix, design in self.designs.items()
        }
        levels = {label: np.full(len(arrays.sites), ANY_LEVEL) for label in groups}
        return replace(arrays, matrices=matrices, levels={**arrays.levels, **levels})

    def looks_like_degrees(self, sites: Sites) -> bool:
        """Return whether coordinates that are treated as planar seem to be longitude and latitude.

        There must be two coordinates, both within ±360 and one within ±90. Then either a name
        suggests degrees, as "lon" does, or the values are far from the origin and are not all
        multiples of 0.5. Far means that both axes stay over 2 from zero, and one stays further from
        it than the longer side of the sites' bounding box.
        """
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
        self,
        table: pd.DataFrame,
        covariates: pd.DataFrame,
        predictors: Mapping[str, tuple[np.ndarray, np.ndarray | None]],
        times: np.ndarray | None,
        sites: Sites | None = None,
    ) -> ModelArrays:
        """Assemble a table's `ModelArrays`, and add the log exposure to the mean's offset.

        `covariates` has the table's covariates in the types of the fit. `predictors` has each
        linear predictor's design matrix, and its offset or None. Unless `sites` are given, they are
        built from the table's coordinates and `times`.
        """
        matrices = {prefix: matrix for prefix, (matrix, _) in predictors.items()}
        offsets = {prefix: x for prefix, (_, x) in predictors.items() if x is not None}
        if self.exposure is not None:
            exposure = read_exposure(column(table, self.exposure, "exposure="))
            offsets[""] = offsets.get("", 0.0) + np.log(exposure)
        if "trials_" in predictors:
            given = None if self.trials is None else column(table, self.trials, "trials=")
            offsets["trials_"] = np.ones(len(table)) if given is None else read_trials(given)
        if sites is None:
            sites = Sites(self._positions(table), times, self.metric)
        levels, of_groups = dict[str, np.ndarray](), dict[str, np.ndarray]()
        for prefix, design in self.designs.items():
            levels |= {prefix + k: x for k, x in design.levels(table).items()}
            of_groups |= {prefix + k: x for k, x in design.group_covariates(covariates).items()}
        return ModelArrays(sites, matrices, offsets, levels, of_groups)

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        """Return a table's checked coordinates, with shape (rows, axes).

        On a graph, return each row's area label instead, spelt as the graph spells it.
        """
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
