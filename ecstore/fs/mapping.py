"""fsspec's mapper, without its habit of taking any error for a missing key."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from fsspec.mapping import FSMap


class Mapper(FSMap):  # type: ignore[misc]
    """Only proven absence is a `KeyError` or is left out, and a key is never a pattern."""

    def __getitem__(self, key: str, default: Any = None) -> Any:
        try:
            return self.fs.cat_file(self._key_to_str(key))
        except self.missing_exceptions as error:
            if default is None:
                raise KeyError(key) from error
            return default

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
        for key in keys:
            self.fs.rm_file(self._key_to_str(key))

    def clear(self) -> None:
        with suppress(FileNotFoundError):
            self.fs.rm(self.root, recursive=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), super().__reduce__()[1]
