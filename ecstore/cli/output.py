"""Everything that is printed goes through here, and comes out as plain text on whole lines."""

import json
import os
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import TextIO

from ecstore.util.local_names import to_local
from ecstore.util.text import CONTROLS, plain, spell

_UNSAFE_IN_PIPE = re.compile(rf"[{CONTROLS}\ud800-\udc7f\udd00-\udfff]")

_MOST_LISTED = 20

_USER_INFO = re.compile(r"://(?:[^\s/]*:\S*|[^\s/]*)@")
_SECRET_OPTION = re.compile(
    r"([?&][\w.-]*(?:key|secret|token|pass|credential|sig|auth)[\w.-]*=)[^\s&'\"]+", re.IGNORECASE
)


def without_secrets(text: str) -> str:
    return _SECRET_OPTION.sub(r"\1***", _USER_INFO.sub("://***@", text))


def say(line: str = "") -> None:
    """A line of results."""
    _write(sys.stdout, plain(line))


def tell(line: str) -> None:
    """A line for stderr. It may repeat a URL as it was typed."""
    _write(sys.stderr, plain(without_secrets(line)))


def warn(message: str) -> None:
    tell(f"warning: {message}")


def _write(stream: TextIO, line: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n")


def say_names(lines: Iterable[str], *, null: bool = False) -> None:
    """Lines for scripts: in a pipe, a name keeps its bytes. With `null`, its controls as well."""
    if sys.stdout.isatty():
        for line in lines:
            say(to_local(line))
        return
    sys.stdout.flush()
    for line in lines:
        text = f"{line}\0" if null else _UNSAFE_IN_PIPE.sub(spell, line) + "\n"
        try:
            sys.stdout.buffer.write(os.fsencode(to_local(text)))
        except UnicodeEncodeError:  # no argument could name it either
            sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))


def say_some(state: str, paths: Sequence[str]) -> None:
    """The first few paths of a report's list."""
    for path in paths[:_MOST_LISTED]:
        say(f"{state:<9} ecstore://{path}")
    if len(paths) > _MOST_LISTED:
        say(f"{state:<9} and {len(paths) - _MOST_LISTED:,} more; --json lists them all")


def say_json(value: object) -> None:
    """ASCII, so that every name survives exactly."""
    sys.stdout.write(json.dumps(value, indent=2) + "\n")


def say_table(rows: Sequence[Sequence[object]], indent: str = "") -> None:
    """Columns as wide as they need to be: a path is never cut or wrapped."""
    cells = [[plain(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def size(count: float) -> str:
    if count < 1024:
        return f"{count:.0f} B"
    power = next((power for power in range(1, 6) if count < 1023.95 * 1024**power), 6)
    return f"{count / 1024**power:.1f} {'KMGTPE'[power - 1]}iB"


def moment(seconds: float) -> str:
    try:
        return datetime.fromtimestamp(seconds).isoformat(" ", "seconds")
    except (ValueError, OverflowError, OSError):  # before the year 1, or 1970 on Windows
        return f"@{seconds:.0f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
