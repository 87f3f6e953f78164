"""Reads the points in time that people type, and spells them."""

import re
from datetime import UTC, date, datetime, time, timedelta

from ecstore.util.units import parse_duration

When = str | datetime | date | timedelta | float
"""Text, a date or time, a duration before now, or POSIX seconds."""

_EPOCH = datetime.fromtimestamp(0, UTC)
_MICROSECOND = timedelta(microseconds=1)
_DATE = re.compile(r"[0-9]{4}-?[0-9]{2}-?[0-9]{2}([T ]|\Z)")
_EXPECTED = "a time such as 2026-03-01, 2026-03-01T14:30, 2026-03-01T14:30Z, or 3d for 3 days ago"


def parse_time(value: When, now_ns: int) -> int:
    """POSIX nanoseconds, in whole microseconds and not after now. With no zone, it is local."""
    try:
        time_ns = (_as_datetime(value, now_ns) - _EPOCH) // _MICROSECOND * 1000
    except (ValueError, OverflowError, OSError):
        raise ValueError(f"{value!r} is not {_EXPECTED}") from None
    if time_ns > now_ns:
        raise ValueError(f"{value!r} is in the future: it is {local_text(now_ns)} here")
    return time_ns


def exact_text(time_ns: int) -> str:
    """Text that means the same to `parse_time` in every zone."""
    return _from_ns(time_ns).isoformat()


def local_text(time_ns: int) -> str:
    try:
        return _from_ns(time_ns).astimezone().isoformat(timespec="seconds")
    except (ValueError, OverflowError, OSError):  # before 1970 on Windows
        return exact_text(time_ns)


def _from_ns(time_ns: int) -> datetime:
    return _EPOCH + time_ns // 1000 * _MICROSECOND


def _as_datetime(value: object, now_ns: int) -> datetime:
    if isinstance(value, str):
        text = value.strip().upper()
        if not _DATE.match(text):
            ago = parse_duration(text.removesuffix(" AGO"))
            return _from_ns(now_ns) - timedelta(seconds=ago)
        value = datetime.fromisoformat(re.sub(r" ?UTC\Z", "Z", text))
    if isinstance(value, datetime):
        return value.astimezone(UTC)
    if isinstance(value, date):
        return datetime.combine(value, time()).astimezone(UTC)
    if isinstance(value, timedelta):
        return _from_ns(now_ns) - value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return datetime.fromtimestamp(value, UTC)
    raise ValueError
