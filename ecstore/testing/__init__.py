"""Kits for testing codecs, nodes, and programs that use a pool.

The pytest fixtures are in `ecstore.testing.fixtures`. Of the names here, only `NodeContract` needs
pytest, which `pip install 'ecstore[testing]'` brings along with an S3 server.
"""

from typing import TYPE_CHECKING

from ecstore.util.exports import on_first_use

if TYPE_CHECKING:
    from ecstore.testing.codecs import check_codec
    from ecstore.testing.directories import FaultyDirectory
    from ecstore.testing.nodes import NodeContract
    from ecstore.testing.servers import Cluster, S3Server

__all__ = ["Cluster", "FaultyDirectory", "NodeContract", "S3Server", "check_codec"]

__getattr__ = on_first_use(
    __name__,
    {
        "ecstore.testing.codecs": "check_codec",
        "ecstore.testing.directories": "FaultyDirectory",
        "ecstore.testing.nodes": "NodeContract",
        "ecstore.testing.servers": "Cluster S3Server",
    },
)


def __dir__() -> list[str]:
    return __all__
