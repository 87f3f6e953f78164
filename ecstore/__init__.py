"""An fsspec filesystem that erasure-codes files across S3 buckets and directories.

The names here are the public interface, with those of `ecstore.coding`, `ecstore.nodes` and
`ecstore.testing` for authors of plugins. Every other module is private.
"""

import logging
from typing import TYPE_CHECKING

from ecstore.errors import DataLossError, DegradedWriteWarning, NotKeptError, UnavailableError
from ecstore.util.exports import on_first_use

if TYPE_CHECKING:
    from ecstore.client.pools import attach_pool, create_pool, forget_pool
    from ecstore.coding.code import Code
    from ecstore.coding.registry import get_code
    from ecstore.fs.filesystem import ECStoreFileSystem
    from ecstore.maintenance.reports import (
        ChangeReport,
        DamagedIndex,
        DrillFailure,
        DrillReport,
        DrillRow,
        Fault,
        GcReport,
        HealthReport,
        NodeShare,
        NodeStatus,
        PoolStatus,
        RecodeReport,
        RelocationReport,
        RestoreReport,
        SyncReport,
        Version,
    )

__all__ = [
    "ChangeReport",
    "Code",
    "DamagedIndex",
    "DataLossError",
    "DegradedWriteWarning",
    "DrillFailure",
    "DrillReport",
    "DrillRow",
    "ECStoreFileSystem",
    "Fault",
    "GcReport",
    "HealthReport",
    "NodeShare",
    "NodeStatus",
    "NotKeptError",
    "PoolStatus",
    "RecodeReport",
    "RelocationReport",
    "RestoreReport",
    "SyncReport",
    "UnavailableError",
    "Version",
    "attach_pool",
    "create_pool",
    "forget_pool",
    "get_code",
]

__getattr__ = on_first_use(
    __name__,
    {
        "ecstore.coding.code": "Code",
        "ecstore.coding.registry": "get_code",
        "ecstore.fs.filesystem": "ECStoreFileSystem",
        "ecstore.client.pools": "attach_pool create_pool forget_pool",
        "ecstore.maintenance.reports": "ChangeReport DamagedIndex DrillFailure DrillReport "
        "DrillRow Fault GcReport HealthReport NodeStatus PoolStatus RecodeReport "
        "NodeShare RelocationReport RestoreReport SyncReport Version",
    },
)

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __dir__() -> list[str]:
    return __all__
