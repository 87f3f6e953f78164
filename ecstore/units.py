"""Reads the durations and sizes that people type."""

import re
from collections.abc import Mapping
from datetime import timedelta

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}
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
    return _parse(value, _SECONDS, "a duration such as 30d, 12h or 90s")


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
