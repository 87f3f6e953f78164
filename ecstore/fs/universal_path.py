"""`UPath("ecstore://pool/path")`. Only universal_pathlib imports this, through an entry point."""

import fsspec
from upath import UPath

# UPath takes its rules for paths from the class, but only if fsspec has already loaded it.
fsspec.get_filesystem_class("ecstore")


class ECStorePath(UPath):
    __slots__ = ()
