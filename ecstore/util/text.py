"""Names in messages: safe to show in a terminal or a log, and hints for misspelt ones."""

import difflib
import re
from collections.abc import Iterable

# Control characters, line separators, and marks that reorder the text around them.
CONTROLS = r"\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069"
_UNSAFE = re.compile(rf"[{CONTROLS}\ud800-\udfff]")


def plain(text: str) -> str:
    """Spell out, as `\\n` or `\\x1b`, whatever a terminal would act on or cannot show."""
    return _UNSAFE.sub(spell, text)


def spell(match: re.Match[str]) -> str:
    point = ord(match[0])
    return f"\\x{point - 0xDC00:02x}" if 0xDC80 <= point <= 0xDCFF else ascii(match[0])[1:-1]


def did_you_mean(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """The question that names the closest of `known`, or "" if none is close."""
    spellings = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), spellings, n=1, cutoff=cutoff)
    return f"did you mean {spellings[close[0]]!r}?" if close else ""
