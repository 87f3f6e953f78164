"""What a client remembers of its reads. No change and no maintenance may rest on any of it."""

from collections.abc import Awaitable, Callable, Collection
from typing import Any, TypeVar, cast

from ecstore.format.records import Manifest
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.runtime import Runtime

T = TypeVar("T")

Question = Callable[[Catalog, str], Awaitable[T]]
"""Something to ask about a path, or about the files under it."""

_MOST_PATHS = 10_000
_MOST_MANIFESTS = 256


class Recent:
    def __init__(self, catalog: Catalog, runtime: Runtime, seconds: float) -> None:
        self.manifests: dict[str, Manifest] = {}
        """By path, the version that was last read. Only a lookup shows if it is still current."""
        self._catalog = catalog
        self._runtime = runtime
        self._seconds = seconds
        self._answers: dict[str, dict[Question[Any], tuple[float, Any]]] = {}
        self._changes = 0

    async def ask(self, question: Question[T], path: str) -> T:
        """An answer up to `listings_expiry_time` old. It is shared, so it must not be altered."""
        started, changes = self._runtime.steady(), self._changes
        if (kept := self._answers.get(path, {}).get(question)) and started < kept[0]:
            return cast(T, kept[1])
        answer = await question(self._catalog, path)
        if self._seconds > 0 and changes == self._changes:  # or it may be from before that change
            self._remember(question, {path: answer}, started)
        return answer

    async def lookups(self, paths: Collection[str]) -> dict[str, PathVersions]:
        """As asking for a lookup of each, with one vote for all that have no recent answer."""
        started, changes = self._runtime.steady(), self._changes
        kept = ((path, self._answers.get(path, {}).get(Catalog.lookup)) for path in paths)
        found = {path: answer[1] for path, answer in kept if answer and started < answer[0]}
        if rest := [path for path in paths if path not in found]:
            names, _ = await self._catalog.lookup_many(rest)
            fresh = {path: names[path] for path in rest}
            if self._seconds > 0 and changes == self._changes:
                self._remember(Catalog.lookup, fresh, started)
            found |= fresh
        return found

    def _remember(self, question: Question[T], by_path: dict[str, T], started: float) -> None:
        for path, answer in by_path.items():
            new = {question: (started + self._seconds, answer)}
            _keep(self._answers, path, self._answers.get(path, {}) | new, _MOST_PATHS)

    def note(self, manifest: Manifest) -> None:
        # An inline manifest is the content, and a read must show whether the nodes still have that.
        if manifest.striping or self._seconds > 0:
            _keep(self.manifests, manifest.path, manifest, _MOST_MANIFESTS)

    def forget(self, path: str) -> None:
        """The file has changed, or may have, and with it each directory above it."""
        self._changes += 1
        self.manifests.pop(path, None)
        while self._answers:
            self._answers.pop(path, None)
            if not path:
                break
            path = path.rpartition("/")[0]

    def clear(self) -> None:
        """Any thread may call this."""
        self._changes += 1
        self._answers = {}


def _keep(kept: dict[str, T], path: str, value: T, most: int) -> None:
    """The oldest makes room."""
    kept.pop(path, None)
    kept[path] = value
    if len(kept) > most:
        del kept[next(iter(kept))]
