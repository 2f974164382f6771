"""Encoding and decoding of single labels as JSON: factor levels, areas, and the names of rows."""

import datetime
import decimal
import re
import uuid
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson.survey.saving.archive import Damaged, Json
from jaxpoisson.survey.saving.zones import read_zone, write_zone

# A time as `Timestamp.isoformat` writes it.
_TIME = re.compile(r"NaT|-?\d+-\d\d-\d\dT[-+:.\d]{8,40}")


def write_label(value: object) -> Json:
    """Encode one label as a JSON value, or raise a ValueError if its type cannot be saved.

    Text, numbers and None stay as they are, and a tuple becomes a list. Dates, durations, intervals
    and the like become objects whose key names the type, such as {"uuid": "..."}.
    """
    match value:
        case datetime.date() | np.datetime64():
            time = pd.Timestamp(value)
            kind = "day" if type(value) is datetime.date else "time"
            zone = {} if time.tzinfo is None else {"zone": write_zone(time.tzinfo)}
            return {kind: time.isoformat()} | zone
        case datetime.timedelta() | np.timedelta64():
            span = pd.Timedelta(value).to_numpy()
            return {"duration": [int(span.view(np.int64)), np.datetime_data(span.dtype)[0]]}
        case datetime.time(tzinfo=None):
            return {"clock": value.isoformat()}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"interval": [write_label(value.left), write_label(value.right), value.closed]}
        case decimal.Decimal():
            return {"decimal": str(value)}
        case uuid.UUID():
            return {"uuid": value.hex}
        case bytes():
            return {"bytes": value.hex()}
        case tuple():
            return list(map(write_label, value))
        case _ if value is pd.NA:
            return {"missing": True}
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise ValueError(f"the label {value!r} cannot be saved; convert its column to text.")
    return value


def read_label(value: Any) -> Any:
    """Rebuild the label that `write_label` encoded, or raise `Damaged` if its kind is unknown."""
    match value:
        case {"day": str(text)} if _TIME.fullmatch(text):
            return pd.Timestamp(text).date()
        case {"time": str(text), "zone": str(zone)} if _TIME.fullmatch(text):
            return pd.Timestamp(text).tz_convert(read_zone(zone))
        case {"time": str(text)} if _TIME.fullmatch(text):
            return pd.Timestamp(text)
        case {"duration": [int(count), "s" | "ms" | "us" | "ns" as unit]}:
            return pd.Timedelta(np.int64(count).view(f"m8[{unit}]"))
        case {"clock": str(text)}:
            return datetime.time.fromisoformat(text)
        case {"period": [int(ordinal), str(span)]}:
            return pd.Period(ordinal=ordinal, freq=span)
        case {"interval": [left, right, str(closed)]}:
            left, right = read_label(left), read_label(right)
            if getattr(left, "tz", None):  # older files give each end its own offset
                right = right.tz_convert(left.tz)
            return pd.Interval(left, right, closed)
        case {"decimal": str(text)} if abs(decimal.Decimal(text).adjusted()) < 1000:
            return decimal.Decimal(text)
        case {"uuid": str(text)}:
            return uuid.UUID(text)
        case {"bytes": str(text)}:
            return bytes.fromhex(text)
        case {"missing": True}:
            return pd.NA
        case dict():
            raise Damaged("it has a label of an unknown kind")
        case list():
            return tuple(map(read_label, value))
    return value
