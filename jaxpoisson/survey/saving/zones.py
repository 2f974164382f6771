"""Encoding and decoding of time zones as text.

A name from a file is looked up in the time zone database, and never used as a path.
"""

import datetime
import re
import zoneinfo
from functools import cache

from dateutil import tz  # type: ignore[import-untyped]

from jaxpoisson.messages import warn

_known = cache(zoneinfo.available_timezones)


def write_zone(zone: datetime.tzinfo) -> str:
    """Return the text that stands for a time zone. Raise a ValueError if it has no such name."""
    if isinstance(zone, datetime.timezone):  # its own name, such as CET, may be another zone's
        zone = datetime.timezone(zone.utcoffset(None))
    text = _without_path(str(zone))
    if _find(text) is None:
        raise ValueError(
            f"the time zone {text} has no name that a file can keep. Convert the times with "
            "tz_convert('UTC'), or to a zone such as 'Europe/Oslo'."
        )
    return text


def read_zone(text: str) -> datetime.tzinfo:
    """Return the time zone that `text` names, or UTC with a warning if it is unknown.

    The text is from `write_zone`, or is `str(zone)` in older files.
    """
    if (zone := _find(_without_path(text))) is not None:
        return zone
    warn(f"the time zone {text[:80]!a} is unknown; its times are in UTC.")
    return datetime.UTC


def _without_path(text: str) -> str:
    """Replace dateutil's "tzfile('<path>')" by a name with no path, and return other text as it is.

    The name is "dateutil/<key>", or "tzlocal()" for the machine's own zone.
    """
    if text == "tzfile('/etc/localtime')":
        return "tzlocal()"
    if found := re.fullmatch(r"tzfile\('(.{1,500})'\)", text):
        key = re.sub(r"\\+", "/", found[1]).rpartition("zoneinfo/")[2]
        return f"dateutil/{key.removeprefix('posix/')}"
    return text


def _find(text: str) -> datetime.tzinfo | None:
    """Return the time zone for UTC, local time, a fixed offset or a database key, or else None."""
    if text in ("UTC", "tzutc()", "tzlocal()"):
        return {"UTC": datetime.UTC, "tzutc()": tz.tzutc(), "tzlocal()": tz.tzlocal()}[text]
    if found := re.fullmatch(r"UTC([-+])(\d\d):(\d\d)(?::(\d\d))?", text):
        hours, minutes, seconds = (int(found[1] + n) for n in found.groups("0")[1:])
        return datetime.timezone(datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d{1,4})\)", text):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    if found := re.fullmatch(r"tzoffset\((?:None|'([ -~]*)'), (-?\d{1,5})\)", text):
        return tz.tzoffset(found[1], int(found[2])) if abs(int(found[2])) < 86400 else None
    if (key := text.removeprefix("dateutil/")) in _known():
        return zoneinfo.ZoneInfo(key) if key == text else tz.gettz(key)
    return None
