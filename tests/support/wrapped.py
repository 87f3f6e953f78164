"""Directory nodes that behave as a bucket over its quota, or a server that limits its listings."""

from collections import defaultdict
from pathlib import Path

from ecstore.nodes.base import NodeFullError, Page
from ecstore.nodes.faulty import FaultyNode
from ecstore.nodes.keys import parent_of
from ecstore.nodes.urls import open_node


def wrapped(fs, nodes, wrap):
    """Give a client that has not connected yet `wrap(node)` in place of each of these nodes."""

    def open_wrapped(url, timeouts):
        node = open_node(url, timeouts)
        return wrap(node) if Path(*node.location()[1:]) in nodes else node

    fs._client.runtime.open_node = open_wrapped
    return fs


def refusing(error, operations=("write", "copy"), prefix=""):
    async def refuse(operation, key):
        if operation in operations and key.startswith(prefix):
            raise error(f"{error.__name__} in a test")

    return lambda node: FaultyNode(node, refuse)


def over_quota(disks, nodes=None, prefix=""):
    """A client to which the nodes refuse every write, however much is deleted."""
    nodes = disks.nodes if nodes is None else nodes
    return wrapped(disks.client(), nodes, refusing(NodeFullError, prefix=prefix))


class CutListings(FaultyNode):
    """Shows so many entries of each folder or so many keys in all, and no error."""

    def __init__(self, inner, per_folder=None, in_all=None, reverse=False, under="names/"):
        super().__init__(inner)
        self._under = under
        self._per_folder, self._in_all, self._reverse = per_folder, in_all, reverse

    async def list(self, prefix, **options):
        page = await self.inner.list(prefix, **options)
        if not prefix.startswith(self._under):
            return page
        shown = defaultdict(dict)

        def is_shown(key):
            if key == prefix:
                return True
            siblings = shown[parent_of(key)]
            if is_shown(parent_of(key)) and len(siblings) != self._per_folder:
                siblings[key] = True
            return key in siblings

        ordered = sorted(page.keys, reverse=self._reverse)
        return Page([x for x in ordered if is_shown(x.key)][: self._in_all], page.folders)
