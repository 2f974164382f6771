"""The user's table, whatever its kind, cut down to the columns and rows that a model can use."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxpoisson.arrays import ArrayInput
from jaxpoisson.survey.data.columns import column, label_for
from jaxpoisson.survey.data.kinds import widened


class PolarsFrame(Protocol):
    """A Polars data frame, eager or lazy. Polars itself is not a dependency."""

    def lazy(self) -> object: ...


# What a `table` argument takes. A GeoDataFrame is a pandas data frame.
Table = pd.DataFrame | PolarsFrame | Mapping[str, ArrayInput]

_POINTS = ("geometry.x", "geometry.y")


@dataclass(frozen=True)
class ModelFrame:
    """The complete rows of the columns in use, under the names that the model has for them."""

    table: pd.DataFrame
    complete: np.ndarray  # which of the user's rows those are
    coords: tuple[str, ...]
    crs: str | None = None  # of a GeoDataFrame's points
    in_degrees: bool = False
    legacy: bool = False  # whether formulas read the columns as they did in format 1
    seasons: bool = False  # whether the times are seasons such as 2003-04

    @staticmethod
    def learn(
        table: Any, coords: Any, roles: Mapping[str, Any], variables: Sequence[str]
    ) -> "ModelFrame":
        """`roles` names columns that must be there. `variables` may also name other things."""
        table, crs, in_degrees = as_table(table), None, False
        if coords is None and _has_points(table):
            coords, crs = _POINTS, table.crs and table.crs.to_wkt()
            in_degrees, table = bool(crs and table.crs.is_geographic), _with_points(table, None)
        names = _coordinate_names(("x", "y") if coords is None else coords)
        needed = dict.fromkeys(names, "coords=")
        for role, name in roles.items():
            if name is not None:
                if not isinstance(name, str | int):
                    column(table, name, role)
                needed[name] = role
        used = _pick(table, needed, variables)
        return ModelFrame(
            *_drop_missing(used, "were dropped", stacklevel=5, needs_rows=True),
            names,
            crs,
            in_degrees,
        )

    def read(
        self, table: Any, variables: Sequence[str], optional: Collection[str] = ()
    ) -> tuple[pd.DataFrame, np.ndarray, pd.Index]:
        """The complete rows of a new table, which of its rows those are, and its whole index.

        Those of `variables` that were columns in the fit must be columns here, unless they are
        `optional`. There may be no complete row.
        """
        table = as_table(table)
        if self.coords == _POINTS and _has_points(table):
            table = _with_points(table, self.crs)
        needed = {name: "the fit" for name in self.table.columns if name in variables}
        needed = {name: role for name, role in needed.items() if name not in optional}
        used = _pick(table, needed, sorted(optional))
        rows, complete = _drop_missing(used, "get no prediction", stacklevel=7)
        return rows, complete, table.index


def as_table(table: Any) -> pd.DataFrame:
    """A pandas data frame with at least one row."""
    if type(table).__module__.startswith("polars") and hasattr(table, "lazy"):
        table = {series.name: _from_polars(series) for series in table.lazy().collect()}
    if isinstance(table, Mapping):
        table = _from_columns(table)
    if not isinstance(table, pd.DataFrame):
        hint = " Read a file with read_survey first." * isinstance(table, str | PathLike)
        raise ValueError(
            f"the table must be a DataFrame or a dict of columns; got {type(table).__name__}.{hint}"
        )
    if not len(table):
        raise ValueError("the table has no rows.")
    return table


def _from_columns(given: Mapping[Any, Any]) -> pd.DataFrame:
    """Columns are matched by position, whatever index they bring. A scalar fills its column."""
    columns = {}
    for name, values in given.items():
        values = getattr(values, "array", values)
        has_type = isinstance(values, pd.api.extensions.ExtensionArray | list | tuple)
        columns[name] = values if has_type or np.isscalar(values) else np.asarray(values)[()]
    shapes = {np.shape(values) for values in columns.values()} - {()}
    if [len(shape) for shape in shapes] != [1]:
        found = ", ".join(f"{name!r} {np.shape(values)}" for name, values in columns.items())
        raise ValueError(f"the columns must be flat and of one length; their shapes are {found}.")
    return pd.DataFrame(columns)


def _from_polars(series: Any) -> Any:
    if str(series.dtype).startswith("Enum"):
        return pd.Categorical(series.to_list(), list(series.dtype.categories))
    return series.to_numpy()


def _has_points(table: pd.DataFrame) -> bool:
    return hasattr(type(table), "to_crs") and table.active_geometry_name is not None


def _with_points(table: Any, crs: str | None) -> pd.DataFrame:
    """The table with its points as two columns, in the given reference system."""
    points = table.geometry.to_crs(crs) if crs and table.crs else table.geometry
    if other := set(points.geom_type.dropna()) - {"Point"}:
        raise ValueError(
            f"the geometry must be points, but it has a {other.pop()}. Take table.centroid, or "
            "name columns in coords=."
        )
    return pd.DataFrame(table).assign(**dict(zip(_POINTS, (points.x, points.y), strict=True)))


def _coordinate_names(coords: Any) -> tuple[str, ...]:
    names = tuple(coords) if np.iterable(coords) and not isinstance(coords, str) else (coords,)
    if not 1 <= len(names) <= 3 or not all(isinstance(name, str | int) for name in names):
        raise ValueError("coords takes one to three column names, such as coords=('x', 'y').")
    if len(set(names)) < len(names):
        raise ValueError(f"coords names a column twice: {names}.")
    return names


def _pick(table: pd.DataFrame, needed: Mapping[Any, str], optional: Sequence[str]) -> pd.DataFrame:
    """A copy of the named columns."""
    labels, chosen = list(table.columns), {}
    for name in dict.fromkeys([*optional, *needed]):
        label = label_for(table, name)
        # In C(treatment, Treatment), the second is no column.
        if name in needed or name in labels or (label in labels and label not in optional):
            chosen[name] = column(table, label, needed.get(name, "the formula")).array.copy()
    used = pd.DataFrame(chosen, table.index, copy=False)
    if not set(optional) <= set(chosen):  # perhaps misspelt, and then the error lists them all
        used.attrs["all_columns"] = labels
    return used


def _gaps(table: pd.DataFrame) -> str:
    return ", ".join(f"{n:,} in {name!r}" for name, n in table.isna().sum().items() if n)


def _drop_missing(
    table: pd.DataFrame, fate: str, stacklevel: int, needs_rows: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """The complete rows, in plain types."""
    columns = dict(table.items())
    complete = ~np.any([np.zeros(len(table)), *(x.array.isna() for x in columns.values())], axis=0)
    if needs_rows and not complete.any():
        raise ValueError(
            f"every row has a missing value: {_gaps(table)}. Fill in or leave out a column."
        )
    if not complete.all():
        message = f"{(~complete).sum():,} of {len(table):,} rows have missing values and {fate}"
        warnings.warn(f"{message}: {_gaps(table)}.", stacklevel=stacklevel)
        table = table[complete].copy()
        columns = dict(table.items()) if len(table) else {}
    for name, values in columns.items():
        if (wide := widened(values)) is not values:
            table[name] = wide.array
    return table, complete
