"""`UPath("ecstore://pool/path")`. Only universal_pathlib imports this, through an entry point."""

from typing import Any

import fsspec
from upath import UPath

from ecstore.fs.listing import raise_unless_absent

# UPath takes its rules for paths from the class, but only if fsspec has already loaded it.
fsspec.get_filesystem_class("ecstore")


class ECStorePath(UPath):
    __slots__ = ()

    def walk(
        self, top_down: bool = True, on_error: Any = None, follow_symlinks: bool = False
    ) -> Any:
        """Unlike pathlib's, this raises by default when a directory cannot be listed."""
        return super().walk(top_down, on_error or raise_unless_absent, follow_symlinks)
