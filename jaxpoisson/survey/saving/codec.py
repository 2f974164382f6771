"""Encoding and decoding of columns, kernels and graphs, as JSON values and plain arrays.

Each writer returns an entry of the header, in which names stand for the arrays that it added to
`arrays`. The readers take entries that have passed the rules of `header.py`.
"""

import dataclasses
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson import kernels
from jaxpoisson.arrays import ArrayInput
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import METRICS, Metric
from jaxpoisson.kernels import Kernel
from jaxpoisson.survey.saving.archive import Damaged, Json
from jaxpoisson.survey.saving.labels import read_label, write_label
from jaxpoisson.survey.saving.zones import read_zone, write_zone

Arrays = dict[str, np.ndarray]  # the arrays of a file, by name

_GRAPH_ARRAYS = ("steps", "eigenvalues", "eigenvectors")
_TEXT_BYTES = 2**25  # the labels of any column, written out row by row, may be this long in all
_TEXT_BYTES_A_ROW = 1000  # and this much longer for each row
# The pandas types that are saved by name, since the values alone do not tell them. Another type
# comes back as the nearest plain one.
_DTYPES = re.compile(
    r"object|string|boolean|U?Int(8|16|32|64)|Float(32|64)|arrow (bool|u?int(8|16|32|64)|float|"
    r"double|(large_)?(string|binary)|date32\[day\]|date64\[ms\]|(timestamp|duration)\[[mun]?s\]|"
    r"zoned)"
)


def put(arrays: Arrays, values: ArrayInput) -> str:
    """Add `values` to `arrays` under a new name, and return that name for the header to hold."""
    arrays[name := f"array_{len(arrays)}"] = np.asarray(values)
    return name


def write_column(values: pd.Series | pd.Index, arrays: Arrays) -> dict[str, Json]:
    """Return the header's entry for a column or an index, and add its values to `arrays`.

    The entry is a dict for the saved fit's JSON header, which says how the values are encoded and
    names their arrays. It also records a nullable or Arrow type, and the frequency of an index of
    times.
    """
    dtype, name = values.dtype, str(values.dtype)
    if isinstance(values, pd.Series):  # an index cannot hold half precision
        values = pd.Index(values, dtype=np.float32 if name == "float16" else dtype)
    if isinstance(dtype, pd.ArrowDtype):
        name = f"arrow {dtype.pyarrow_dtype}"
        if zone := getattr(dtype.pyarrow_dtype, "tz", None):
            zoned = pd.DatetimeTZDtype(dtype.pyarrow_dtype.unit, zone)
            name, values = "arrow zoned", values.astype(zoned)
    entry = _write_values(values, arrays)
    if _DTYPES.fullmatch(name) and not isinstance(values, pd.MultiIndex):
        entry["dtype"] = name
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex) and re.fullmatch(
        r"-?\d{0,4}[A-Za-z-]{1,12}", values.freqstr or ""
    ):
        entry["step"] = values.freqstr
    return entry


def _write_values(values: pd.Index, arrays: Arrays) -> dict[str, Json]:
    """Return the entry for a column's values, without its pandas type, and add them to `arrays`.

    Its "kind" is "factor" for a categorical, "zoned" for times with a time zone, "period", "plain"
    for what a NumPy array of numbers or times holds, or else "labels": codes into a list of the
    distinct values.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = write_column(dtype.categories, arrays)
        codes = put(arrays, values.codes)
        return {"kind": "factor", "codes": codes, "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = put(arrays, values.tz_convert(None))
        return {"kind": "zoned", "utc": utc, "zone": write_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        start = put(arrays, values.to_timestamp())
        return {"kind": "period", "start": start, "span": values.freqstr}
    if dtype.kind in "biufmM" and (isinstance(dtype, np.dtype) or not values.hasnans):
        plain = values.to_numpy(getattr(dtype, "numpy_dtype", None))
        return {"kind": "plain", "values": put(arrays, plain)}

    # Labels are told apart as they are written: pandas takes None for NaN, and 1 for True.
    items = values.to_numpy(object)
    keys = [repr(x) if type(x) is str else json.dumps(write_label(x)) for x in items]
    codes = pd.factorize(np.array(keys, object))[0]
    labels = list(map(write_label, items[np.unique(codes, return_index=True)[1]]))
    entry: dict[str, Json] = {"kind": "labels", "codes": put(arrays, codes), "levels": labels}
    if isinstance(values, pd.MultiIndex):
        used = values.remove_unused_levels()
        entry["parts"] = [
            {"codes": put(arrays, codes), "levels": write_column(levels, arrays)}
            for codes, levels in zip(used.codes, used.levels, strict=True)
        ]
    elif isinstance(values, pd.IntervalIndex):
        entry["ends"] = [write_column(end, arrays) for end in (values.left, values.right)]
        entry["closed"] = values.closed
    return entry


def read_column(
    entry: Mapping[str, Any], arrays: Mapping[str, np.ndarray], flat: bool = False
) -> pd.Index:
    """Rebuild, as an index, the column whose `entry` and `arrays` came from `write_column`.

    With `flat`, labels that are tuples stay tuples, and are not made into a `MultiIndex`.
    """
    values, name = _read_values(entry, arrays, flat), entry.get("dtype")
    if name is not None:
        if not _DTYPES.fullmatch(name):
            raise Damaged("it has a column of an unknown type")
        if name.startswith("arrow "):
            import pyarrow as pa  # type: ignore[import-untyped]

            name = name.removeprefix("arrow ")
            kind = pa.timestamp(values.unit, values.tz) if name == "zoned" else None
            name = pd.ArrowDtype(kind or pa.type_for_alias(name))
        values = values.astype(name)
    if "step" in entry and isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        with suppress(ValueError):  # pandas renames these from time to time
            values = type(values)(values, freq=entry["step"])
    return values


def _read_values(
    entry: Mapping[str, Any], arrays: Mapping[str, np.ndarray], flat: bool
) -> pd.Index:
    """Decode the values of a column's `entry` by its "kind", before its pandas type is restored.

    With `flat`, labels that are tuples stay tuples, and are not made into a `MultiIndex`.
    """
    match entry:
        case {"kind": "factor"}:
            levels = read_column(entry["levels"], arrays)
            codes = _codes(arrays[entry["codes"]], -1, len(levels))
            return pd.Index(pd.Categorical.from_codes(codes, levels, entry["ordered"]))
        case {"kind": "zoned"}:
            utc = pd.DatetimeIndex(arrays[entry["utc"]], tz="UTC")
            return utc.tz_convert(read_zone(entry["zone"]))
        case {"kind": "period"}:
            return pd.DatetimeIndex(arrays[entry["start"]]).to_period(entry["span"])
        case {"kind": "plain"}:
            return pd.Index(arrays[entry["values"]])
        case {"ends": ends, "closed": closed}:
            left, right = (read_column(end, arrays) for end in ends)
            return pd.IntervalIndex.from_arrays(left, right, closed)
        case {"parts": parts}:
            return pd.MultiIndex(
                [read_column(part["levels"], arrays, flat=True) for part in parts],
                [arrays[part["codes"]] for part in parts],
            )
    codes = _codes(arrays[entry["codes"]], 0, len(entry["levels"]))
    lengths = np.array([len(str(label)) for label in entry["levels"]], np.int64)
    if lengths[codes].sum() > _TEXT_BYTES + _TEXT_BYTES_A_ROW * len(codes):
        raise Damaged("it has labels that are far too long")
    labels = list(map(read_label, entry["levels"]))
    if "dtype" not in entry:
        even = len({len(label) if isinstance(label, tuple) else 0 for label in labels}) == 1
        with suppress(TypeError):  # older files can hold intervals of times with several offsets
            found = pd.Index(labels, tupleize_cols=even and not flat)
            # Numbers with none missing were saved as labels because they were objects, which a
            # formula takes for a factor. They must come back as objects.
            if found.dtype.kind == "O" or found.hasnans:
                return found[codes]
    return pd.Index(labels, dtype=object, tupleize_cols=False)[codes]


def _codes(codes: np.ndarray, least: int, levels: int) -> np.ndarray:
    """Return `codes` unchanged, or raise `Damaged` unless all are from `least` to `levels` − 1."""
    if not ((codes >= least) & (codes < levels)).all():
        raise Damaged("it has a code that stands for no level")
    return codes


def read_index(
    entry: Mapping[str, Json], names: list[Json], arrays: Mapping[str, np.ndarray]
) -> pd.Index:
    """Rebuild a table's index from its `entry`, and name its levels by the encoded `names`.

    `entry` is what `write_column` put in a saved fit's header, and names some of the `arrays`.
    """
    return read_column(entry, arrays, len(names) == 1).set_names(list(map(read_label, names)))


def write_kernel(kernel: object) -> Json:
    """Encode a kernel as its class name and its attributes, which are encoded recursively.

    One that holds the user's own code becomes {"custom": name}. A value that is not a kernel, such
    as a kernel's name or a parameter, becomes a plain JSON value.
    """
    if not isinstance(kernel, Kernel):
        return write_label(kernel if isinstance(kernel, str | None) else np.asarray(kernel).item())
    name = type(kernel).__name__
    if getattr(kernels, name, None) is not type(kernel) or isinstance(kernel, kernels.Warped):
        return {"custom": name}
    attributes = {f.name: write_kernel(getattr(kernel, f.name)) for f in dataclasses.fields(kernel)}
    return {"class": name, "attributes": attributes}


def is_custom(entry: Json) -> bool:
    """Return whether an encoded kernel, or any part of it, is of a class of the user's own."""
    return isinstance(entry, dict) and ("custom" in entry or any(map(is_custom, entry.values())))


def read_kernel(entry: Any) -> Any:
    """Rebuild the kernel, kernel's name or attribute that `write_kernel` encoded as `entry`.

    Raise a ValueError for a class of the user's own, which must be passed to `load`.
    """
    if not isinstance(entry, dict):
        return entry
    if "custom" in entry:
        raise ValueError(
            f"it was fitted with a kernel of your own, {entry['custom']}, whose code a file "
            "cannot hold. Pass the same kernel again: load(path, kernel=...)."
        )
    built, attributes = getattr(kernels, entry["class"]), entry["attributes"]
    return built(**{f.name: read_kernel(attributes[f.name]) for f in dataclasses.fields(built)})


def write_metric(metric: str | Metric, arrays: Arrays) -> Json:
    """Encode a metric as its name, or a graph as its labels and the names of three new `arrays`.

    Those arrays are the graph's distances in steps, its eigenvalues and its eigenvectors. Raise a
    ValueError for a metric of the user's own.
    """
    if isinstance(metric, Graph):
        parts = {name: put(arrays, getattr(metric, name)) for name in _GRAPH_ARRAYS}
        return parts | {"labels": write_label(metric.labels)}
    if isinstance(metric, str):
        return metric
    if type(metric) not in map(type, METRICS.values()):
        raise ValueError(f"its metric, {type(metric).__name__}, is code, which a file cannot hold.")
    return metric.name


def read_metric(entry: str | Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str | Graph:
    """Return the metric's name that `entry` holds, or rebuild its graph from the saved arrays."""
    if isinstance(entry, str):
        return entry
    graph = object.__new__(Graph)
    vars(graph).update({name: arrays[entry[name]] for name in _GRAPH_ARRAYS})
    graph.labels = read_label(entry["labels"])
    return graph
