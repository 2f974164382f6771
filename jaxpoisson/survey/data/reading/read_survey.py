"""`read_survey`, which recognises a file's format and reads it into a data frame."""

import zipfile
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Unpack

import pandas as pd

from jaxpoisson.messages import warn
from jaxpoisson.silence import warnings_ignored
from jaxpoisson.survey.data.reading import cells, grids

MOST_BYTES = 2**30  # the largest file that is read, and the largest workbook once unpacked


def read_survey(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file into a table for `fit`.

    The format, encoding, delimiter, header row, decimal mark, dates and missing values are
    recognised. Where a file is ambiguous, an error or a warning names the option that settles it.

    Args:
        path: A file of up to 1 GiB.
        sheet: The name of a worksheet, or its number from 0.
        encoding: The encoding of a text file that is not Unicode, such as "cp1250".
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        missing: Further codes for a missing value, such as -999.

    Returns:
        A data frame with numbers and dates in their own types.

    Example:
        >>> jp.datasets.lansing().to_csv("trees.csv", sep=";", decimal=",", index=False)
        >>> jp.read_survey("trees.csv").shape
        (256, 8)
    """
    table, _ = read_lines(
        path,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
        missing=missing,
    )
    return table.reset_index(drop=True)


def read_lines(
    path: str | PathLike[str], **options: Unpack[cells.ReadOptions]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read a survey file, and return its converted table and the same cells as text.

    Both are indexed by the file's own row numbers, from 1. A Parquet file has no text form, so its
    table is returned twice. All the keyword arguments of `read_survey` must be given. A last row of
    totals in a text file or a workbook is dropped, with a warning.
    """
    path = Path(path)
    if options["decimal"] not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {options['decimal']!r}.")
    if not path.is_file():
        raise FileNotFoundError(f"{path} is {'not a file' if path.exists() else 'not there'}.")
    _require_size(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(8)
    try:
        if start.startswith(b"PAR1"):  # Parquet
            table = _parquet(path)
            text = [name for name in table if pd.api.types.is_string_dtype(table[name].dropna())]
            typed = cells.convert(
                table[text].astype("string").fillna(""), None, options, numbers=False
            )
            table = table.assign(
                **{name: typed[name] for name in text if table[name].dtype != "category"}
            )
            return table, table
        if start.startswith(b"\xd0\xcf\x11\xe0"):  # the container of xls and of encrypted xlsx
            raise ValueError(
                "it is an old or a password-protected workbook. Save it as xlsx or CSV."
            )
        if start.startswith(b"PK\x03\x04"):  # a zip archive, as xlsx is
            grid, delimiter = _workbook(path, options["sheet"]), None
        else:
            content = grids.decode(path.read_bytes(), options["encoding"], path.name)
            grid, delimiter = grids.split_text(content, options["delimiter"])
        body = grids.under_header(grid, strict=delimiter is not None)
        table = cells.convert(body, delimiter, options)
        if cells.ends_in_totals(table, body):
            warn(
                f"line {body.index[-1]} of {path.name} holds the totals of the rows above it, and "
                "was left out."
            )
            body = body.iloc[:-1]
            with warnings_ignored():  # they have been given once
                table = cells.convert(body, delimiter, options)
        return table, body
    except ValueError as error:
        raise ValueError(f"cannot read {path.name}: {error}") from None


def _require_size(path: Path, size: int) -> None:
    """Raise if `size`, the bytes in the file at `path` or in its unpacked form, is over 1 GiB."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{path.name} holds {size / 2**30:,.1f} GiB, and the limit is 1 GiB. Leave out the "
            "columns that the model does not use, or read it yourself and pass the table to fit."
        )


def _parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file, with tidied column names and rows numbered from 1.

    An index that has a name becomes a column.
    """
    try:
        table = pd.read_parquet(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"the Parquet file is damaged or cut short ({error}).") from None
    table = table.reset_index(drop=not any(table.index.names))
    return table.rename(columns=cells.tidy_name).set_axis(pd.RangeIndex(1, len(table) + 1))


def _workbook(path: Path, sheet: str | int | None) -> pd.DataFrame:
    """Return one worksheet of an xlsx file as a grid of text cells.

    `sheet` is a name, or a number from 0. If it is None, the one sheet that looks like data is
    chosen, or the first if none does. It is an error if several do. A sheet looks like data if
    three of its first 200 rows have two or more numbers each.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError("the workbook is damaged or cut short. Save it again.") from None
    _require_size(path, size)
    try:
        with path.open("rb") as file, warnings_ignored():  # about styles
            sheets = pd.read_excel(
                file, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
    except Exception as error:  # openpyxl has no exception of its own for a malformed part
        raise ValueError(f"it is not an xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    found = {name: grids.from_sheet(values) for name, values in sheets.items()}
    names = ", ".join(map(repr, found))
    if sheet is not None:
        by_number = dict(enumerate(found.values())) | {
            str(k): g for k, g in enumerate(found.values())
        }
        if sheet not in by_number | found:
            raise ValueError(f"it has no sheet {sheet!r}, only {names}.")
        return (by_number | found)[sheet]
    tables = [grid for grid in found.values() if grids.holds_numbers(grid)]
    if len(tables) > 1:
        raise ValueError(f"several of its sheets hold data. Choose one of {names} with sheet=.")
    return tables[0] if tables else next(iter(found.values()))
