"""fsspec's mapper, without its habit of taking any error for a missing key."""

from collections.abc import Iterable, MutableMapping
from typing import Any

from fsspec.mapping import FSMap

from ecstore.transfer.endpoints.pool import Settled
from ecstore.transfer.select import AT_ONCE
from ecstore.util.loop import run
from ecstore.util.tasks import map_bounded


class Mapper(FSMap):  # type: ignore[misc]
    """Only proven absence is a `KeyError` or is left out, and a key is never a pattern."""

    def __getitem__(self, key: str, default: Any = None) -> Any:
        try:
            return self.fs.cat_file(self._key_to_str(key))
        except self.missing_exceptions as error:
            if default is None:
                raise KeyError(key) from error
            return default

    pop = MutableMapping.pop  # older releases of fsspec take a default of None for no default

    def getitems(self, keys: Iterable[str], on_error: str = "raise") -> dict[str, Any]:
        keys, found = list(keys), {}
        values = self.fs.cat_ranges(list(map(self._key_to_str, keys)), None, None)
        for key, value in zip(keys, values, strict=True):
            if isinstance(value, self.missing_exceptions):
                if on_error == "omit":
                    continue
                value = KeyError(key)
            if isinstance(value, Exception) and on_error != "return":
                raise value
            found[key] = value
        return found

    def __delitem__(self, key: str) -> None:
        try:
            self.fs.rm_file(self._key_to_str(key))
        except self.missing_exceptions as error:
            raise KeyError(key) from error

    def delitems(self, keys: Iterable[str]) -> None:
        """Every key that exists is removed before a missing one is reported."""
        if missing := run(self._remove(list(map(self._key_to_str, keys)))):
            raise missing[0]

    def clear(self) -> None:
        found = run(Settled(self.fs).look(self.root, None))
        run(self._remove(found.files.keys() - {self.root}))

    async def _remove(self, paths: Iterable[str]) -> list[FileNotFoundError]:
        missing = []

        async def remove(path: str) -> None:
            try:
                await self.fs._rm_file(path)
            except FileNotFoundError as error:
                missing.append(error)

        await map_bounded(remove, paths, AT_ONCE)
        return missing

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), super().__reduce__()[1]
