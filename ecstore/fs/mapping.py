"""fsspec's mapper, without its habit of taking any error for a missing key."""

from collections.abc import Iterable, Iterator, MutableMapping
from typing import Any

from fsspec.mapping import FSMap

from ecstore.transfer.endpoints.pool import SettledPools
from ecstore.transfer.removal import Removal
from ecstore.util.loop import run


class Mapper(FSMap):  # type: ignore[misc]
    """Only proven absence is a `KeyError` or is left out, and a key is never a pattern."""

    def __getitem__(self, key: str, default: Any = None) -> Any:
        try:
            return self.fs.cat_file(self._key_to_str(key))
        except self.missing_exceptions as error:
            if default is None:
                raise KeyError(key) from error
            return default

    def __iter__(self) -> Iterator[str]:
        """A link has no value, so it is no key."""
        found = self.fs.find(self.root, detail=True)
        return (self._str_to_key(path) for path, info in found.items() if info["type"] == "file")

    def __len__(self) -> int:
        return sum(1 for _ in self)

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
        paths = list(map(self._key_to_str, keys))
        if missing := run(self._remove(paths)):
            raise missing[0]

    def clear(self) -> None:
        async def remove_all() -> None:
            found = await SettledPools(self.fs._client).look(self.root, None)
            await self._remove(found.files.keys() - {self.root})
            await Removal(self.fs._client).remove_records(found.records)

        run(remove_all())

    async def _remove(self, paths: Iterable[str]) -> list[FileNotFoundError]:
        return await Removal(self.fs._client).remove_files(map(self.fs._strip_protocol, paths))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), super().__reduce__()[1]
