"""An fsspec filesystem that erasure-codes files across S3 buckets and directories.

The names here are the public interface, with `ecstore.coding` and `ecstore.testing` for authors
of plugins. Every other module is private.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from ecstore.errors import DataLossError, DegradedWriteWarning, UnavailableError

if TYPE_CHECKING:
    from ecstore.coding.registry import get_code
    from ecstore.fs.filesystem import ECStoreFileSystem
    from ecstore.fs.pools import attach_pool, create_pool

__all__ = [
    "DataLossError",
    "DegradedWriteWarning",
    "ECStoreFileSystem",
    "UnavailableError",
    "attach_pool",
    "create_pool",
    "get_code",
]

# Loaded on first use, so that a codec plugin or `--help` does not pay for the whole store.
_HOMES = {
    "ECStoreFileSystem": "ecstore.fs.filesystem",
    "attach_pool": "ecstore.fs.pools",
    "create_pool": "ecstore.fs.pools",
    "get_code": "ecstore.coding.registry",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
