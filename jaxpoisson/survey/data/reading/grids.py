"""The steps from a file's bytes to a grid of text cells, and from there to named columns.

A grid is a data frame of text with every row of the file, the header and any titles included. Its
rows are numbered from 1, so that an error can name a line.
"""

import codecs
import csv
import io
import re
import threading
from itertools import islice

import numpy as np
import pandas as pd

from jaxpoisson.messages import warn
from jaxpoisson.survey.data.reading.cells import (
    AMBIGUOUS_NUMBER,
    LONGEST_VALUE,
    NUMBER_LIKE,
    is_missing,
    tidy_name,
)

_SAMPLE = 200  # rows in which the delimiter and the header are looked for
_DELIMITERS = ("\t", ";", "|", ",", " ")  # the first wins a tie
_LONGEST_NAME = 10_000  # characters in a column's name
_MANY_CELLS = 1000  # a row with more cells than this may have been split wrongly
_STRAY = "Look for a stray quote or delimiter there."  # the remedy for a malformed row
_CELL_LIMIT_LOCK = threading.Lock()  # held while the csv module's limit on a cell is raised
# A quoted cell under any of the delimiters, a list of numbers in brackets, or the end of a row.
_LANDMARKS = re.compile(
    r"""(?<![^\t;|, \n])"(?:[^"]++|"")*+"(?![^\t;|, \n])|[(\[][-+\d.,eE ]++[)\]]|\n+"""
)
# Byte order marks with their encodings. UTF-32's come first, as one starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, encoding: str | None, name: str) -> str:
    """Decode a file's bytes to text, and raise if they are damaged or not text at all.

    Without an `encoding`, UTF-16 and UTF-32 are recognised by a byte order mark, and UTF-16 also by
    its zero bytes. Anything else is read as UTF-8, or failing that as Windows-1252, with a warning
    that gives the file's `name`.
    """
    chosen = encoding or next(
        (code for mark, code in _BYTE_ORDER_MARKS if data.startswith(mark)), None
    )
    if chosen is None:
        even, odd = (data[k:400:2].count(0) for k in (0, 1))
        is_utf16 = max(even, odd) > len(data[:400]) / 4
        chosen = ("utf-16-le" if odd > even else "utf-16-be") if is_utf16 else "utf-8"
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        with_replacements = data.decode(chosen, errors="replace")
        # Accents that do read as UTF-8 show that the file is that, with a damaged byte.
        if (
            chosen != "utf-8"
            or encoding
            or len(re.findall("[^\0-\x7f]", with_replacements))
            > 2 * with_replacements.count("\ufffd")
        ):
            raise ValueError(
                f"line {line} is not in {chosen}. Correct it, or give encoding=."
            ) from None
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            near = text[max(error.start - 12, 0) : error.end + 12]
            warn(
                f"{name} is not Unicode, and was read as Windows-1252: line {line} has {near!r}. "
                "If those letters are wrong, give encoding=, such as 'cp1250'."
            )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line} has a zero byte, so this is not text, nor is it xlsx or Parquet. If it "
            "is compressed, unpack it."
        )
    return text


def split_text(text: str, delimiter: str | None) -> tuple[pd.DataFrame, str]:
    """Split delimited text into a grid of text cells, and return that grid and the delimiter.

    The lines "x;y" and "1;2" give the rows ["x", "y"] and ["1", "2"], numbered 1 and 2, and ";". If
    `delimiter` is None, it comes from a first line such as "sep=;", or else is the one that
    separates the most numbers.
    """
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if fenced := re.fullmatch(r"(?s)```\w*(\n.*\n)```\s*", text):  # pasted from Markdown
        text = fenced[1]
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    if not text.strip():
        raise ValueError("it is empty.")
    if delimiter is not None and len(delimiter := delimiter.replace("\\t", "\t")) != 1:
        raise ValueError(f"delimiter must be one character; got {delimiter!r}.")

    delimiter = delimiter or _likeliest_delimiter(_abridged(text))
    try:
        grid = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(_width(text, delimiter)),
            dtype="string",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        cause = str(error).rpartition("error: ")[2].strip()
        raise ValueError(f"{cause}. {_STRAY}") from None
    grid = grid.set_axis(pd.RangeIndex(1, len(grid) + 1))
    if '"' in text:
        _require_no_quoted_rows(grid, delimiter)
    return grid, delimiter


def _first_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return the first `_SAMPLE` rows that are not empty, each as (row number from 1, cells)."""
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    rows = enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1)
    with _CELL_LIMIT_LOCK:  # the limit belongs to the whole process
        limit = csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        try:
            return list(islice(((k, row) for k, row in rows if row), _SAMPLE))
        finally:
            csv.field_size_limit(limit)


def _abridged(text: str) -> str:
    """Return a text's first 200 rows or so, with "x" for each quoted cell or list of numbers.

    This hides the punctuation inside cells, such as a polygon's commas, from the search for the
    delimiter. Quoted numbers are kept: `1;"a, b";(2, 3);"4"` becomes `1;x;x;"4"`.
    """
    parts, start, rows = [], 0, 0
    for found in _LANDMARKS.finditer(text):
        ends_row = found[0].startswith("\n")
        kept = ends_row or (len(found[0]) <= LONGEST_VALUE and _is_number(found[0].strip('"')))
        parts += [text[start : found.start()], found[0] if kept else "x"]
        start, rows = found.end(), rows + ends_row
        if rows > _SAMPLE:
            return "".join(parts)
    return "".join(parts) + text[start:]


def _likeliest_delimiter(text: str) -> str:
    """Return the delimiter that splits the first 200 rows into the most cells that are numbers.

    A space is chosen only if no other delimiter gives a number. If none gives one, the result is
    the tab, semicolon, bar or comma that is commonest in the first line.
    """

    def count_numbers(mark: str) -> int:
        rows = (row[:_MANY_CELLS] for _, row in _first_rows(text, mark) if len(row) > 1)
        return sum(_is_number(cell) for row in rows for cell in row)

    best = max(_DELIMITERS[:-1], key=count_numbers)
    if count_numbers(best):
        return best
    top = text.lstrip().partition("\n")[0]
    return " " if count_numbers(" ") else max(_DELIMITERS[:-1], key=top.count)


def _is_number(cell: str) -> bool:
    """Return whether a cell looks like a number, with any decimal mark or thousands separator."""
    return re.fullmatch(NUMBER_LIKE, cell.strip()) is not None


def _width(text: str, delimiter: str) -> int:
    """Return the largest number of cells in any of the first 200 rows of a delimited text.

    Raises:
        ValueError: If a row of over 1,000 cells has a cell that opens a bracket and does not close
            it, and so seems to have been split inside a value.
    """
    rows = _first_rows(text, delimiter)
    for line, row in rows:
        # Each corner of a polygon that has lost its quotes would become a column.
        if len(row) > _MANY_CELLS and any("(" in cell and ")" not in cell for cell in row):
            raise ValueError(
                f"line {line} has {len(row):,} cells, some of them inside brackets. Put quotes "
                "around a value that holds the delimiter, or look for a stray quote there."
            )
    return max(len(row) for _, row in rows)


def _require_no_quoted_rows(grid: pd.DataFrame, delimiter: str) -> None:
    """Raise if a cell holds rows of the table, as it does between two stray quotes.

    That is so if most of the cell's inner lines split at `delimiter` into as many parts as the grid
    has columns, with two or more numbers among them.
    """
    for _, column in grid.items():
        for line, cell in column[column.str.contains("\n", regex=False, na=False)].items():
            if cell.rstrip().endswith((")", "]", "}")):  # a geometry, set out on several lines
                continue
            rows = [row.split(delimiter) for row in cell.split("\n", _SAMPLE)[1:-1] if row]
            alike = [len(row) == grid.shape[1] and sum(map(_is_number, row)) > 1 for row in rows]
            if sum(alike) > len(rows) / 2:
                raise ValueError(f"a quote in line {line} encloses the rows below it. {_STRAY}")


def from_sheet(values: pd.DataFrame) -> pd.DataFrame:
    """Return a worksheet's cells as a grid of text, to be read as those of a text file are.

    A number such as 1.234 is written "1.234e0", so that its point cannot be taken for a thousands
    separator. Rows are numbered from 1.
    """

    def as_text(value: object) -> str:
        text = "" if value is None else str(value)
        is_ambiguous = isinstance(value, float) and re.fullmatch(AMBIGUOUS_NUMBER, text)
        return f"{text}e0" if is_ambiguous else text

    return values.map(as_text).astype("string").set_axis(pd.RangeIndex(1, len(values) + 1))


def holds_numbers(grid: pd.DataFrame) -> bool:
    """Return whether a worksheet looks like data, and not like notes.

    That is so if at least three of its first 200 rows have two or more numbers each.
    """
    return bool((_numeric(grid[:_SAMPLE]).sum(axis=1) >= 2).sum() >= 3)


def under_header(grid: pd.DataFrame, strict: bool) -> pd.DataFrame:
    """Find a grid's header, and return the rows below it with the header's names as columns.

    Blank rows and columns, and repeats of the header, are dropped. A column with no name gets one
    such as "column_3". The cells stay text, and the rows keep their numbers.

    If `strict`, a cell beyond the last name is an error, as the row's other cells may have shifted
    too.
    """
    grid = grid.fillna("").apply(lambda column: column.str.strip())
    filled = (grid != "").to_numpy(bool)
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    if len(grid) < 2:
        raise ValueError("it has no rows of data.")
    header_row = _find_header(grid[:_SAMPLE])
    header, body = grid.iloc[header_row], grid.iloc[header_row + 1 :]
    if (longest := header.str.len().max()) > _LONGEST_NAME:
        raise ValueError(
            f"line {header.name} has a cell of {longest:,} characters, which is too long for a "
            "name. Put the columns' names above it, or look for a stray quote there."
        )
    body = body[(body != header).any(axis=1)]  # a header is repeated where files were joined
    body = body[~body.isin(["", "-"]).all(axis=1)]
    used = (header != "") | (body != "").any()
    header, body = header[used], body.loc[:, used]

    beyond = (body.iloc[:, np.flatnonzero(header != "")[-1] + 1 :] != "").any(axis=1)
    if strict and beyond.any():
        raise ValueError(
            f"line {beyond.idxmax()} has more cells than the header in line {header.name} has "
            "names. Name every column, and put quotes around a value that holds the delimiter."
        )
    return body.set_axis(
        [tidy_name(name) or f"column_{k}" for k, name in enumerate(header, 1)], axis=1
    )


def _numeric(grid: pd.DataFrame) -> np.ndarray:
    """Return a boolean array with the grid's shape that marks the cells that look like numbers."""
    columns = [column.str.strip().str.fullmatch(NUMBER_LIKE) for _, column in grid.items()]
    return np.array(columns, bool).reshape(grid.shape[::-1]).T


def _find_header(top: pd.DataFrame) -> int:
    """Return the position, from 0, of the header among the first rows of a grid.

    The data start at the first row with two numbers or marks such as NA, and over half the usual
    number of filled cells. One number is enough if the usual row has no more. "Usual" is the median
    over the lower half of `top`. Of the rows above the data, the header is the one with the most
    distinct cells. If no row is above the data, or none looks like data, the header is row 0, which
    must not be all numbers.
    """
    filled, numeric = (top != "").to_numpy(bool), _numeric(top)
    marked_missing = (
        np.array([is_missing(column, True) for _, column in top.items()], bool).T & filled
    )
    usual_width, usual_numbers = (
        np.median(x[len(top) // 2 :].sum(axis=1)) for x in (filled, numeric)
    )
    is_data = ((numeric | marked_missing).sum(axis=1) >= np.clip(usual_numbers, 1, 2)) & (
        filled.sum(axis=1) > usual_width / 2
    )
    first = int(is_data.argmax())
    if first == 0:
        if numeric[0].sum() == filled[0].sum():
            raise ValueError(f"line {top.index[0]} holds numbers. Put the columns' names above it.")
        return 0
    # Of equally full rows, one with repeats or brackets holds units, and an earlier one is a title.
    rank = [
        (len(set(row) - {""}), -row.str.match(r"[(\[]").sum(), k)
        for k, (_, row) in enumerate(top[:first].iterrows())
    ]
    return max(rank)[2]
