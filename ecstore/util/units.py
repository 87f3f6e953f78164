"""Reads the durations and sizes that people type."""

import re
from collections.abc import Mapping
from datetime import timedelta

_DAY = 86400
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": _DAY} | {
    "w": 7 * _DAY,
    "mo": 30 * _DAY,
    "y": 365 * _DAY,
}
_SPELLED = {"day": _DAY, "hour": 3600, "minute": 60, "second": 1}
_MOST_MONTHS = 24
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: 1024**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix in ("", "b", "ib")
}
_QUANTITY = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]+)?)\s*([a-z]*)\s*")


def parse_duration(value: str | float | timedelta) -> int:
    """Whole seconds. Text needs a unit: a bare 30 could as well mean days."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, str) and value.strip() == "0":
        return 0
    return _parse(value, _SECONDS, "a duration such as 30d, 12h or 90s, or 6mo for months")


def spell_duration(seconds: int) -> str:
    """Exactly, in the largest unit that can."""
    word, unit = next(each for each in _SPELLED.items() if seconds % each[1] == 0)
    return f"{seconds // unit:,} {word}{'' if seconds == unit else 's'}"


def doubt_about_duration(value: object) -> str | None:
    """A warning if minutes may stand for months: rclone writes those `6M`, and restic `6m`."""
    match = _QUANTITY.fullmatch(value.lower()) if isinstance(value, str) else None
    if not match or match[2] != "m" or not (count := float(match[1])):
        return None
    if count > _MOST_MONTHS and "M" not in str(value):
        return None
    return (
        f"{value!r} means {spell_duration(parse_duration(str(value)))}, NOT months; "
        f"write {match[1]}mo for months, or {match[1]}min for minutes"
    )


def parse_size(value: str | float) -> int:
    """Bytes. K, M, G and T are powers of 1024."""
    return _parse(value, _BYTES, "a size such as 500K, 50M or 2G")


def _parse(value: str | float, units: Mapping[str, int], expected: str) -> int:
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(value.lower())
        amount = float(match[1]) * units[match[2]] if match and match[2] in units else -1
    else:
        amount = value if type(value) in (int, float) else -1
    if not (amount == 0 or 1 <= amount < 2**62):
        raise ValueError(f"{value!r} is not {expected}")
    return int(amount)
