"""Which names a sync leaves alone, on both sides."""

import re
from collections.abc import Iterable

from fsspec.utils import glob_translate

from ecstore.errors import UsageError
from ecstore.transfer.local.walk import parents
from ecstore.util.local_names import canonical

_BRACES = re.compile(r"(?<!\{)\{([^{}]*,[^{}]*)\}")
_MOST_ALTERNATIVES = 1024


class Excludes:
    """Patterns as in `.gitignore`, without `!`. With `only`, every other name is excluded too."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self.only: str | None = None
        self._rules = [(_compile(pattern), pattern.endswith("/")) for pattern in patterns]

    def matches(self, name: str, *, folder: bool) -> bool:
        """Whether this very name is excluded, whatever holds for the folders above it."""
        name = canonical(name)
        if self.only is not None and name != canonical(self.only):
            return True
        return any(
            (folder or not for_folders) and rule.match(name) for rule, for_folders in self._rules
        )

    def covers(self, name: str, *, folder: bool = False) -> bool:
        return self.matches(name, folder=folder) or (
            bool(self._rules or self.only)
            and any(self.matches(parent, folder=True) for parent in parents(name))
        )


def alternatives(pattern: str) -> list[str]:
    """What a shell makes of `{a,b}`, which may be nested."""
    done, pending = [], [pattern]
    while pending:
        text = pending.pop()
        found = _BRACES.search(text) or re.search(r"(?<=\{)\{([^{}]*,[^{}]*)\}(?!\})", text)
        if found:
            pending += [
                text[: found.start()] + x + text[found.end() :] for x in found[1].split(",")
            ]
        else:
            done.append(text)
        if len(done) + len(pending) > _MOST_ALTERNATIVES:
            raise UsageError(f"the exclude {pattern!r} has too many alternatives; split it up")
    return list(dict.fromkeys(reversed(done)))


def _compile(pattern: str) -> re.Pattern[str]:
    parts = [part for part in canonical(pattern).split("/") if part not in ("", ".")]
    if not parts or ".." in parts:
        raise UsageError(f"the exclude {pattern!r} can match nothing inside the folder")
    anchored = "/" in pattern.rstrip("/")
    try:
        return re.compile(glob_translate("/".join(parts if anchored else ["**", *parts])))
    except (ValueError, re.error) as error:
        raise UsageError(f"the exclude {pattern!r} is not a pattern: {error}") from None
