"""Kits for testing codecs, nodes, and programs that use a pool.

The pytest fixtures are in `ecstore.testing.fixtures`. Of the names here, only `NodeContract` needs
pytest, which `pip install 'ecstore[testing]'` brings along with an S3 server.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecstore.nodes.faulty import FaultyNode
    from ecstore.testing.codecs import check_codec
    from ecstore.testing.directories import FaultyDirectory
    from ecstore.testing.memory import MemoryNode
    from ecstore.testing.nodes import NodeContract
    from ecstore.testing.proxy import Proxy
    from ecstore.testing.servers import Cluster, S3Server

__all__ = [
    "Cluster",
    "FaultyDirectory",
    "FaultyNode",
    "MemoryNode",
    "NodeContract",
    "Proxy",
    "S3Server",
    "check_codec",
]

_HOMES = {
    "Cluster": "ecstore.testing.servers",
    "FaultyDirectory": "ecstore.testing.directories",
    "FaultyNode": "ecstore.nodes.faulty",
    "MemoryNode": "ecstore.testing.memory",
    "NodeContract": "ecstore.testing.nodes",
    "Proxy": "ecstore.testing.proxy",
    "S3Server": "ecstore.testing.servers",
    "check_codec": "ecstore.testing.codecs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(_HOMES[name]), name)
    except ModuleNotFoundError as error:
        if error.name != "pytest":
            raise
        raise ImportError(f"{name} needs pytest: pip install 'ecstore[testing]'") from None


def __dir__() -> list[str]:
    return __all__
