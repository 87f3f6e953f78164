"""What a vote showed of part of the tree: loose names, joined with rows as those are read."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self

from ecstore.format import names
from ecstore.format.rows import Span, sort_key, span_of, span_under
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.namespace.rows import Rows
from ecstore.store.namespace.versions import PathVersions
from ecstore.util.threads import blocking

_MOST_PAGES = 16
_NAMES_AT_A_TIME = 4096


class Scope(NamedTuple):
    """Where some paths' versions lie. Hashed names may bring other paths with them."""

    prefixes: Sequence[str]
    spans: Sequence[Span]

    @classmethod
    def of_tree(cls, path: str) -> Self:
        """A path's own versions and everything under it."""
        everything = names.tree_of(path).everything
        if not path:
            return cls([everything], [span_under(path)])
        own = names.folder_of(path)
        prefixes = [everything] if own.startswith(everything) else [everything, own]
        return cls(prefixes, [span_of(path), span_under(path)])

    @classmethod
    def of_name(cls, prefix: str, path: str | None = None) -> Self:
        """`path` may be a guess. Without it, a hashed name is sought in all that it could be in."""
        if not (path and names.folder_of(path) == prefix):
            path = names.path_of(prefix)
        if path is not None:
            return cls([prefix], [span_of(path)])
        tree = prefix.rpartition(names.FILES)[0]
        return cls([prefix], [span_under("" if tree == names.NAMES else names.directory_of(tree))])


class Cursor:
    """A place in a span. Its first steps are short, since many callers need only a few names."""

    def __init__(self, span: Span) -> None:
        self.low, self._high = span
        self._pages = 1

    @property
    def at_end(self) -> bool:
        return self.low >= self._high

    async def advance(self, rows: Rows) -> dict[str, PathVersions]:
        found, self.low = await rows.step(Span(self.low, self._high), self._pages)
        self._pages = min(8 * self._pages, _MOST_PAGES)
        return found


@dataclass
class Scan:
    scope: Scope
    loose: Mapping[str, PathVersions]
    """By prefix. They lack their rows: judge a name only as `names` gives it."""
    rows: Rows
    voters: list[NodeClient]
    folders: Sequence[str] = ()
    complete: bool = True
    """False if a listing was cut off. An entry may then be stale: confirm it with a lookup."""

    def __post_init__(self) -> None:
        self._by_key: dict[str, PathVersions] | None = None
        self._in_memory = isinstance(self.loose, dict)  # or else they are read from a file

    async def names(self) -> AsyncGenerator[list[PathVersions], None]:
        """Every name once, a few thousand at a time, in no order."""
        joined: set[str] = set()
        for span in self.scope.spans if self.rows.holders else ():
            cursor = Cursor(span)
            while not cursor.at_end:
                found = await cursor.advance(self.rows)
                joined.update(
                    self.join(found) if self._in_memory else await blocking(self.join, found)
                )
                yield list(found.values())
        rest = (name for prefix, name in self.loose.items() if prefix not in joined)

        def take() -> list[PathVersions]:
            return list(islice(rest, _NAMES_AT_A_TIME))

        while chunk := take() if self._in_memory else await blocking(take):
            yield chunk

    async def all_names(self) -> list[PathVersions]:
        return [name async for chunk in self.names() for name in chunk]

    async def name(self, prefix: str) -> PathVersions:
        """For a scope of one name."""
        if self.rows.holders:
            async with aclosing(self.names()) as chunks:
                async for found in chunks:
                    if name := next((each for each in found if each.prefix == prefix), None):
                        return name
        return self.loose.get(prefix) or PathVersions(prefix)

    async def join_all(self) -> None:
        """Give the loose names their rows, for a caller that wants no other names."""
        self.loose = loose = dict(self.loose.items())
        for name in list(loose.values()) if self.rows.holders else ():
            spans = Scope.of_name(name.prefix, name.path).spans
            scan = Scan(Scope((), spans), {name.prefix: name}, self.rows, self.voters)
            loose[name.prefix] = await scan.name(name.prefix)

    def join(self, found: dict[str, PathVersions]) -> list[str]:
        """Add their loose versions to names that have rows. Returns the prefixes of those."""
        if self._by_key is None:  # which spares working out each row's prefix
            at_hand = self.loose.values() if self._in_memory else ()
            self._by_key = {sort_key(n.path): n for n in at_hand if n.path is not None}
        by_key, joined = self._in_memory and len(self._by_key) == len(self.loose), []
        for key, name in found.items() if self.loose else ():
            if loose := self._by_key.get(key) if by_key else self.loose.get(name.prefix):
                name.add_loose(loose)
                joined.append(loose.prefix)
        return joined
