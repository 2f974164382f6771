"""The conversion of a file's text cells to numbers, dates, booleans and labels."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import pandas as pd

from jaxpoisson.messages import warn
from jaxpoisson.survey.data.dates import parse_dates

LONGEST_VALUE = 400  # characters; a longer cell is neither a number nor a date
_SPACES = " '’\u00a0\u202f"  # spaces and apostrophes, which may separate thousands
# Matches a number under any convention, such as 1,234.5 or 1 234,5.
NUMBER_LIKE = rf"[-+−]?[.,]?\d[\d.,{_SPACES}]*([eE][-+]?\d+)?"
# Matches a number such as 1,234, whose mark may be decimal or may separate thousands.
AMBIGUOUS_NUMBER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
# Matches text that is worth trying as a date, such as 30/06/2024 or 30 June 2024.
_DATE_LIKE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b.*|(\d\w*[-/. ]+)?[A-Za-z]{3,9}[-/., ]+\d.*\d"

# Spellings of a missing value in any column, in lower case.
_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#na", "<na>", "nat", "\\n"}
# These are missing only among numbers or dates. Among labels, "none" may be a treatment.
_MISSING_NUMBER = {"none", "nil", "missing", "-", "--", "–", "—", ".", "..", "?", "nd", "n.d."}
_MISSING_NUMBER |= {"#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}
_TOTAL = r"(?:grand )?(?:totals?|sum):?"  # the label of a row of totals
_SUSPECT_CODES = (-999, -9999, -99999)  # numbers that often stand for a missing value


class ReadOptions(TypedDict):
    """The keyword arguments of `read_survey`, which settle what a file leaves open."""

    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    missing: str | float | Sequence[str | float]


def tidy_name(name: object) -> str:
    """Return a column name with single spaces, none at its ends, and no zero-width spaces."""
    name = unicodedata.normalize("NFC", str(name))
    return " ".join(name.replace("\ufeff", "").replace("\u200b", "").split())


def is_missing(text: pd.Series, among_numbers: bool) -> pd.Series:
    """Return which cells hold a usual spelling of a missing value, such as "", "NA" or "null".

    If `among_numbers`, words that could otherwise be labels also count, such as "none" and "-", and
    so do a spreadsheet's errors, such as "#DIV/0!".
    """
    return text.str.lower().isin(_MISSING | _MISSING_NUMBER if among_numbers else _MISSING)


def convert(
    body: pd.DataFrame, delimiter: str | None, options: ReadOptions, numbers: bool = True
) -> pd.DataFrame:
    """Convert each column of text to numbers, dates or booleans, if all of its cells allow that.

    For example, ["1,5", "2,25", "NA"] becomes [1.5, 2.25, NaN]. Other columns stay text.

    Args:
        body: The cells below the header, as text.
        delimiter: The file's delimiter, if it has one, which is a hint to its decimal mark.
        options: The user's options, of which `decimal`, `dayfirst` and `missing` are used.
        numbers: If false, no column is converted to numbers.
    """
    codes = [str(code).strip() for code in np.ravel(np.array(options["missing"], object))]
    texts = [column.str.strip() for _, column in body.items()]
    texts = [text.mask(text.isin(codes), "") for text in texts]
    readings = [_numbers_by_mark(text) if numbers and _is_short(text) else None for text in texts]
    file_marks = {mark for reading in readings if reading for mark in _required_marks(reading)}
    columns = []
    for text, reading in zip(texts, readings, strict=True):
        if reading is None:
            columns.append(_labels_or_dates(text, options["dayfirst"]))
            continue
        mark = options["decimal"] or _decimal_mark(text, reading, file_marks, delimiter)
        values = reading[mark].fillna(reading["," if mark == "." else "."])
        columns.append(_mask_missing_codes(text, values, codes))
    return pd.DataFrame(dict(enumerate(columns)), body.index).set_axis(body.columns, axis=1)


def ends_in_totals(table: pd.DataFrame, written: pd.DataFrame) -> bool:
    """Return whether a table's last row holds the totals of the rows above it.

    That row must have a label such as "Total", which the row before it lacks, and must hold the
    non-zero sum of at least one column. `written` has the cells of `table` as text.
    """
    labels = written.iloc[-2:].apply(
        lambda row: row.str.fullmatch(_TOTAL, case=False).any(), axis=1
    )
    if labels.tolist() != [False, True]:
        return False
    numbers = table.select_dtypes("number").to_numpy(float)
    sums = np.nansum(numbers[:-1], axis=0)
    return bool((np.isclose(numbers[-1], sums, rtol=1e-9, atol=0) & (sums != 0)).any())


def _is_short(text: pd.Series) -> bool:
    """Return whether every cell is short enough for a number or a date: 400 characters at most."""
    return not (text.str.len() > LONGEST_VALUE).any()


def _numbers_by_mark(text: pd.Series) -> dict[str, pd.Series] | None:
    """Parse a column as numbers twice, with "." and with "," as the decimal mark.

    The result is keyed by the mark, and has NaN where a cell is missing or not valid under that
    mark: ["1,234", "2,5"] gives {".": [1234, NaN], ",": [1.234, 2.5]}. It is None if some cell is
    neither missing nor a number under either mark.
    """
    absent = is_missing(text, True)
    plain = text.mask(absent, "").str.normalize("NFKC").str.replace("−", "-")
    plain = plain.str.replace(r"^\((.+)\)$|^(.+)-$", r"-\1\2", regex=True)  # as accountants write
    if not (absent | plain.str.fullmatch(NUMBER_LIKE)).all():
        return None
    found = {}
    for mark, other in (".,", ",."):
        whole = rf"(\d*|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)"
        valid = plain.str.fullmatch(rf"[-+]?{whole}([{mark}]\d*)?([eE][-+]?\d+)?") & ~absent
        digits = plain.str.replace(f"[{other}{_SPACES}]", "", regex=True).str.replace(mark, ".")
        found[mark] = pd.Series(np.where(valid, digits, "nan").astype(float), text.index)
    return found if (found["."].notna() | found[","].notna() | absent).all() else None


def _required_marks(reading: Mapping[str, pd.Series]) -> set[str]:
    """Return each decimal mark that some cell needs, since it is no number under the other mark.

    `reading` has a column's numbers under "." and under ",", with NaN where a cell is not valid.
    """
    return {a for a, b in (".,", ",.") if (reading[a].notna() & reading[b].isna()).any()}


def _decimal_mark(
    text: pd.Series, reading: Mapping[str, pd.Series], file_marks: set[str], delimiter: str | None
) -> str:
    """Choose a column's decimal mark, "." or ",".

    The column's own cells decide if they can, and then the file's other columns. If neither does,
    "1,234" is a decimal in a file with semicolons and an error in any other. "1.234" is a decimal,
    with a warning in a file with semicolons.

    Args:
        text: The column's cells.
        reading: The column's numbers under each of the two marks.
        file_marks: The marks that some cell in the file needs, to be a number at all.
        delimiter: The file's delimiter, if it has one.
    """
    ambiguous = text[(reading["."] - reading[","]).abs() > 0]
    for marks in (_required_marks(reading), file_marks):
        if len(marks) == 1:
            return next(iter(marks))
    commas = ambiguous.str.contains(",").any()
    if delimiter == ";" and commas:  # a decimal comma is what the semicolons are for
        return ","
    if not len(ambiguous) or (delimiter != ";" and not commas):
        return "."
    row = ambiguous.index[0]
    doubt = (
        f"column {text.name!r} has {ambiguous[row]!r} in line {row}, which may be "
        f"{reading['.'][row]:g} or {reading[','][row]:g}, and no other cell tells which"
    )
    if commas:
        raise ValueError(f"{doubt}. Give decimal=',' if that mark is decimal, or else decimal='.'")
    warn(f"{doubt}. It was read as the first; decimal=',' gives the second.")
    return "."


def _mask_missing_codes(text: pd.Series, values: pd.Series, codes: list[str]) -> pd.Series:
    """Return a column's numbers `values`, with NaN for the user's missing-value `codes`.

    The result has an integer type if every cell of `text` is written as an integer and none is
    missing. A minimum of −999, −9999 or −99999, which looks like an undeclared code, gives a
    warning.
    """
    values = values.mask(values.isin(pd.to_numeric(pd.Series(codes), errors="coerce")))
    if values.min() in _SUSPECT_CODES:
        warn(
            f"column {text.name!r} has {values.min():g} in line {values.idxmin()}. If that is a "
            f"code for a missing value, give missing={values.min():g}."
        )
    whole = text.str.fullmatch(r"[-+]?\d{1,15}").all() and values.notna().all()
    return values.astype(np.int64) if whole else values


def _labels_or_dates(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Convert a column of text to dates or booleans if every cell allows that, or else to labels.

    Dates and labels may have missing values. `dayfirst` says whether 01/02/2024 is in February. If
    it is None and no cell settles the order, such dates stay text.
    """
    present = text.mask(is_missing(text, True))
    may_be_dates = present.notna().any() and _is_short(text)
    if may_be_dates and present.str.fullmatch(_DATE_LIKE).fillna(True).all():
        try:
            dates = parse_dates(present, dayfirst)
        except ValueError:  # they read in two ways, which matters only if they are used as times
            dates = present[:0]
        if dates.count() == present.count():
            return dates
    if text.str.lower().isin(["true", "false"]).all():
        return (text.str.lower() == "true").astype(bool)
    text = text.str.normalize("NFC").str.replace("\u00a0", " ")
    return text.astype(object).mask(is_missing(text, False)).infer_objects()
