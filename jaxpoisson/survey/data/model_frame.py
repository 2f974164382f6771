"""The model frame: the user's table, cut down to the columns and rows that a model can use."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from jaxpoisson.arrays import ArrayInput
from jaxpoisson.messages import warn
from jaxpoisson.survey.data.column_types import widened
from jaxpoisson.survey.data.columns import column, label_for


class PolarsFrame(Protocol):
    """A Polars data frame, eager or lazy. Polars itself is not a dependency."""

    def lazy(self) -> object:
        """Return the frame as a lazy query, whose `collect` method gives the columns."""


# What a `table` argument takes. A GeoDataFrame is a pandas data frame.
Table: TypeAlias = pd.DataFrame | PolarsFrame | Mapping[str, ArrayInput]

_POINTS = ("geometry.x", "geometry.y")  # the names given to a GeoDataFrame's coordinates


@dataclass(frozen=True)
class ModelFrame:
    """A model frame holds the columns that a model uses, in the rows where none is missing.

    Attributes:
        table: Those rows and columns. A column has the name that the model uses for it, which may
            differ in case from the user's label.
        complete: For each row of the user's table, whether it was kept.
        coords: The names of the coordinate columns.
        crs: The coordinate reference system of a GeoDataFrame's points, as well-known text.
        in_degrees: Whether that system is one of longitude and latitude.
        legacy: Whether formulas are read as in the oldest saved fits (format 1), where ^ is an
            exclusive or, and arithmetic has the columns' own types.
        seasons: Whether the times are seasons such as 2003-04.
    """

    table: pd.DataFrame
    complete: np.ndarray
    coords: tuple[str, ...]
    crs: str | None = None
    in_degrees: bool = False
    legacy: bool = False
    seasons: bool = False

    @staticmethod
    def learn(
        table: Table, coords: object, roles: Mapping[str, object], variables: Sequence[str]
    ) -> "ModelFrame":
        """Cut a table down to the columns that a model uses, and drop incomplete rows.

        A row is incomplete if one of those columns has no value there. Dropping any gives a
        warning.

        Args:
            table: The user's table.
            coords: The names of one to three coordinate columns. None means a GeoDataFrame's
                points, or else "x" and "y".
            roles: The columns that must exist, keyed by who asks for each, as in
                {"exposure=": "area"}. A value of None is skipped.
            variables: The names that the formulas use. Those that are not columns are ignored.
        """
        frame, crs, in_degrees = as_table(table), None, False
        if coords is None and _has_points(frame):
            coords, crs = _POINTS, frame.crs and frame.crs.to_wkt()
            in_degrees, frame = bool(crs and frame.crs.is_geographic), _with_points(frame, None)
        names = _coordinate_names(("x", "y") if coords is None else coords)
        needed: dict[object, str] = dict.fromkeys(names, "coords=")
        for role, name in roles.items():
            if name is not None:
                if not isinstance(name, str | int):
                    column(frame, name, role)  # raises the error for a value that is not a name
                needed[name] = role
        used = _pick(frame, needed, variables)
        complete = _drop_missing(used, "were dropped", needs_rows=True)
        return ModelFrame(*complete, names, crs, in_degrees)

    def read(
        self, table: Table, variables: Sequence[str], optional: Collection[str] = ()
    ) -> tuple[pd.DataFrame, np.ndarray, pd.Index]:
        """Select the columns and complete rows of a new table, with a warning if rows are dropped.

        The columns are those named in `variables` that the fitted table had, and those named in
        `optional` that this table has. It is an error if one of the former is absent, unless it is
        also `optional`. A row is complete if none of these columns has a missing value there.

        Returns:
            The complete rows, of which there may be none; a boolean mask of those among all the
            table's rows; and the index of the whole table.
        """
        frame = as_table(table)
        if self.coords == _POINTS and _has_points(frame):
            frame = _with_points(frame, self.crs)
        needed = {name: "the fit" for name in self.table.columns if name in variables}
        needed = {name: role for name, role in needed.items() if name not in optional}
        used = _pick(frame, needed, sorted(optional))
        rows, complete = _drop_missing(used, "get no prediction")
        return rows, complete, frame.index


def as_table(table: object) -> pd.DataFrame:
    """Return a pandas or Polars frame, or a dict of columns, as a pandas data frame.

    Anything else raises a `ValueError`, and so does a table with no rows.
    """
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


def _from_columns(given: Mapping[str, pd.Series | np.ndarray]) -> pd.DataFrame:
    """Build a data frame from a dict of columns, which must be flat and of one length.

    Rows are matched by position, whatever index a column brings. A column may also be a list, or a
    scalar that is repeated in every row.
    """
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


def _from_polars(series: Any) -> pd.Categorical | np.ndarray:
    """Return a Polars column as a NumPy array, or an Enum as a categorical with the same levels."""
    if str(series.dtype).startswith("Enum"):
        return pd.Categorical(series.to_list(), list(series.dtype.categories))
    return series.to_numpy()


def _has_points(table: pd.DataFrame) -> bool:
    """Return whether a table is a GeoDataFrame with an active geometry column."""
    return hasattr(type(table), "to_crs") and table.active_geometry_name is not None


def _with_points(table: pd.DataFrame, crs: str | None) -> pd.DataFrame:
    """Return a GeoDataFrame as an ordinary frame, with new columns "geometry.x" and "geometry.y".

    The points are first projected to the reference system `crs`, if that is given and the table has
    one of its own. A geometry other than points is an error.
    """
    points = table.geometry.to_crs(crs) if crs and table.crs else table.geometry
    if other := set(points.geom_type.dropna()) - {"Point"}:
        raise ValueError(
            f"the geometry must be points, but it has a {other.pop()}. Take table.centroid, or "
            "name columns in coords=."
        )
    return pd.DataFrame(table).assign(**dict(zip(_POINTS, (points.x, points.y), strict=True)))


def _coordinate_names(coords: Any) -> tuple[str, ...]:
    """Return the `coords` option as a tuple, and raise unless it names 1 to 3 distinct columns."""
    names = tuple(coords) if np.iterable(coords) and not isinstance(coords, str) else (coords,)
    if not 1 <= len(names) <= 3 or not all(isinstance(name, str | int) for name in names):
        raise ValueError("coords takes one to three column names, such as coords=('x', 'y').")
    if len(set(names)) < len(names):
        raise ValueError(f"coords names a column twice: {names}.")
    return names


def _pick(
    table: pd.DataFrame, needed: Mapping[object, str], optional: Sequence[str]
) -> pd.DataFrame:
    """Return a copy of the `needed` columns, and of those `optional` ones that the table has.

    `needed` maps each name to who asks for it, for the error if it is absent. A name also finds a
    label that differs only in case or outer spaces, and the copy uses the name.
    """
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


def _missing_by_column(table: pd.DataFrame) -> str:
    """Return the number of missing values by column, as text such as "3 in 'depth', 1 in 'x'"."""
    return ", ".join(f"{n:,} in {name!r}" for name, n in table.isna().sum().items() if n)


def _drop_missing(
    table: pd.DataFrame, fate: str, needs_rows: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """Drop the rows that have a missing value, with a warning, and convert numbers to 64 bits.

    Args:
        table: The columns in use. It may be changed in place.
        fate: What the warning says of such rows, such as "were dropped".
        needs_rows: Whether it is an error if no row is complete.

    Returns:
        The complete rows, and a boolean mask of those among all the rows.
    """
    columns = dict(table.items())
    complete = ~np.any([np.zeros(len(table)), *(x.array.isna() for x in columns.values())], axis=0)
    if needs_rows and not complete.any():
        raise ValueError(
            f"every row has a missing value: {_missing_by_column(table)}. "
            "Fill in or leave out a column."
        )
    if not complete.all():
        message = f"{(~complete).sum():,} of {len(table):,} rows have missing values and {fate}"
        warn(f"{message}: {_missing_by_column(table)}.")
        table = table[complete].copy()
        columns = dict(table.items()) if len(table) else {}
    for name, values in columns.items():
        if (wide := widened(values)) is not values:
            table[name] = wide.array
    return table, complete
