"""Which names a sync leaves alone, on both sides."""

import re
from collections.abc import Iterable, Iterator

from fsspec.utils import glob_translate

from ecstore.errors import UsageError


class Excludes:
    """Patterns as in `.gitignore`, without `!`. With `only`, every other name is excluded too."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self.only: str | None = None
        self._rules = [(_compile(pattern), pattern.endswith("/")) for pattern in patterns]

    def matches(self, name: str, *, folder: bool) -> bool:
        """Whether this very name is excluded, whatever holds for the folders above it."""
        if self.only is not None and name != self.only:
            return True
        return any(
            (folder or not for_folders) and rule.match(name) for rule, for_folders in self._rules
        )

    def covers(self, file: str) -> bool:
        return self.matches(file, folder=False) or any(
            self.matches(parent, folder=True) for parent in parents(file)
        )


def parents(name: str) -> Iterator[str]:
    """The folders above a relative name, nearest first."""
    while name := name.rpartition("/")[0]:
        yield name


def _compile(pattern: str) -> re.Pattern[str]:
    parts = [part for part in pattern.split("/") if part not in ("", ".")]
    if not parts or ".." in parts:
        raise UsageError(f"the exclude {pattern!r} can match nothing inside the folder")
    anchored = "/" in pattern.rstrip("/")
    try:
        return re.compile(glob_translate("/".join(parts if anchored else ["**", *parts])))
    except (ValueError, re.error) as error:
        raise UsageError(f"the exclude {pattern!r} is not a pattern: {error}") from None
