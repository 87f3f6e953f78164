"""Opens one client for each address at which a pool's node may be."""

from collections.abc import Iterable

from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings


class Clients:
    def __init__(self, urls: Iterable[str], settings: Settings, runtime: Runtime) -> None:
        self.by_url: dict[str, NodeClient] = {}
        self._settings = settings
        self._runtime = runtime
        self.defined = [self.at(url) for url in urls]
        """Those of the local definition, in its order."""

    def at(self, url: str) -> NodeClient:
        if url not in self.by_url:
            driver = self._runtime.open_node(url, self._settings.timeouts)
            self.by_url[url] = NodeClient(driver, self._settings.request_timeout)
        return self.by_url[url]

    def adopt(self, url: str) -> NodeClient:
        """Look for a node at one more place than the definition lists."""
        node = self.at(url)
        node.driver.anchor = None
        if node not in self.defined:
            self.defined.append(node)
        return node
