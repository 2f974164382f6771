"""Columns, kernels and graphs as JSON values and plain arrays, and back."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson import kernels
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel

Arrays = dict[str, np.ndarray]

_GRAPH_ARRAYS = ("steps", "eigenvalues", "eigenvectors")


def put(arrays: Arrays, values: Any) -> str:
    """Add an array, and return the name that stands for it."""
    arrays[name := f"array_{len(arrays)}"] = np.asarray(values)
    return name


def write_label(value: Any) -> Any:
    """One label: a factor level, an area, or a row's or a column's name."""
    if isinstance(value, datetime.date | np.datetime64):
        kind = "day" if type(value) is datetime.date else "time"
        return {kind: pd.Timestamp(value).isoformat()}
    if isinstance(value, pd.Interval):
        return {"interval": [write_label(value.left), write_label(value.right), value.closed]}
    if isinstance(value, tuple):
        return list(map(write_label, value))
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise ValueError(f"the label {value!r} cannot be saved; convert its column to text.")
    return value


def read_label(value: Any) -> Any:
    """The inverse of `write_label`."""
    match value:
        case {"day": text}:
            return pd.Timestamp(text).date()
        case {"time": text}:
            return pd.Timestamp(text)
        case {"interval": [left, right, closed]}:
            return pd.Interval(read_label(left), read_label(right), closed)
        case list():
            return tuple(map(read_label, value))
    return value


def write_column(values: pd.Series | pd.Index, arrays: Arrays) -> dict[str, Any]:
    """A column or an index."""
    dtype, values = values.dtype, pd.Index(values)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = write_column(dtype.categories, arrays)
        return {
            "kind": "factor",
            "codes": put(arrays, values.codes),
            "levels": levels,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"kind": "zoned", "utc": put(arrays, values.tz_convert(None)), "zone": str(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {
            "kind": "period",
            "start": put(arrays, values.to_timestamp()),
            "span": values.freqstr,
        }
    if dtype.kind in "biufmM" and not values.hasnans:
        plain = values.to_numpy(getattr(dtype, "numpy_dtype", None))
        return {"kind": "plain", "values": put(arrays, plain)}
    codes, levels = pd.factorize(values.to_numpy(object), use_na_sentinel=False)
    return {"kind": "labels", "codes": put(arrays, codes), "levels": list(map(write_label, levels))}


def read_column(entry: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> pd.Index:
    """The inverse of `write_column`."""
    match entry["kind"]:
        case "factor":
            levels = read_column(entry["levels"], arrays)
            return pd.Index(
                pd.Categorical.from_codes(arrays[entry["codes"]], levels, entry["ordered"])
            )
        case "zoned":
            return pd.DatetimeIndex(arrays[entry["utc"]], tz="UTC").tz_convert(entry["zone"])
        case "period":
            return pd.DatetimeIndex(arrays[entry["start"]]).to_period(entry["span"])
        case "plain":
            return pd.Index(arrays[entry["values"]])
    return pd.Index(list(map(read_label, entry["levels"])))[arrays[entry["codes"]]]


def write_kernel(kernel: Any) -> Any:
    """A kernel's class and attributes. Of a class that is not ours, only the name is kept."""
    if not isinstance(kernel, Kernel):
        return write_label(kernel if isinstance(kernel, str | None) else np.asarray(kernel).item())
    name = type(kernel).__name__
    if getattr(kernels, name, None) is not type(kernel):
        return {"custom": name}
    attributes = {f.name: write_kernel(getattr(kernel, f.name)) for f in dataclasses.fields(kernel)}
    return {"class": name, "attributes": attributes}


def read_kernel(entry: Any) -> Any:
    """The inverse of `write_kernel`."""
    if not isinstance(entry, dict):
        return entry
    if "custom" in entry:
        raise ValueError(
            f"it was fitted with a kernel class of your own, {entry['custom']}, whose code a file "
            "cannot hold. Pass the same kernel again: load(path, kernel=...)."
        )
    built = getattr(kernels, entry["class"]) if entry["class"] in kernels.__all__ else None
    if not isinstance(built, type) or not issubclass(built, Kernel):
        raise ValueError(f"it names an unknown kernel, {entry['class']!r}.")
    return built(**{name: read_kernel(value) for name, value in entry["attributes"].items()})


def write_metric(metric: str | Graph, arrays: Arrays) -> Any:
    """The name of a metric, or a graph."""
    if not isinstance(metric, Graph):
        return metric
    parts = {name: put(arrays, getattr(metric, name)) for name in _GRAPH_ARRAYS}
    return parts | {"labels": write_label(metric.labels)}


def read_metric(entry: Any, arrays: Mapping[str, np.ndarray]) -> str | Graph:
    """The inverse of `write_metric`."""
    if isinstance(entry, str):
        return entry
    graph = object.__new__(Graph)
    vars(graph).update({name: arrays[entry[name]] for name in _GRAPH_ARRAYS})
    graph.labels = read_label(entry["labels"])
    return graph
