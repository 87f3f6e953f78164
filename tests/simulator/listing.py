"""A node whose listings promise no more than `Node.list` does."""

from typing import NamedTuple

from ecstore.nodes.base import Listed
from tests.support.memory import MemoryNode


class _Cursor(NamedTuple):
    rest: tuple
    known: frozenset
    """The keys that are in `rest`, or were in an earlier page."""


class ForgetfulNode(MemoryNode):
    """A listing leaves out the keys that are written or deleted between its pages.

    In place of a deleted key it shows only those that sort after it in its folder.
    """

    async def list(self, prefix, *, recursive=True, details=False, cursor=None, limit=None):
        options = {"recursive": recursive, "details": details, "limit": limit}
        if cursor is None:
            page = await super().list(prefix, **options)
            known = page.cursor and frozenset(self.values)
        else:
            rest, known = self._catch_up(cursor, details)
            page = await super().list(prefix, cursor=rest, **options)
        return page._replace(cursor=page.cursor and _Cursor(page.cursor, known))

    def _catch_up(self, cursor, details):
        rest, known = [], set(cursor.known)
        for entry in cursor.rest:
            if not isinstance(entry, Listed) or entry.key in self.values:
                rest.append(entry)
                continue
            for later in self._scan(entry.key.rpartition("/")[0] + "/", False, details):
                if isinstance(later, Listed) and later.key > entry.key and later.key not in known:
                    rest.append(later)
                    known.add(later.key)
        return tuple(rest), frozenset(known)
