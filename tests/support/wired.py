"""A pool on S3 with a proxy in front of each node, to count and to disturb its traffic."""

from contextlib import ExitStack, contextmanager

import ecstore
from tests.support.pools import new_fs
from tests.support.proxy import Proxy


class Wired:
    def __init__(self, proxies, prefix, code):
        self.proxies = proxies
        self.urls = [proxy.url("shared", f"{prefix}/{i}") for i, proxy in enumerate(proxies)]
        ecstore.create_pool("vault", self.urls, code)
        self.fs = new_fs(auto_repair=False)

    @contextmanager
    def counting(self):
        """Yields a list that ends up with the block's requests, identity checks aside."""
        for proxy in self.proxies:
            proxy.log.clear()
        yield (requests := [])
        for proxy in self.proxies:
            requests += [r for r in proxy.log if not r.query.get("prefix", "").endswith("/pool/")]


@contextmanager
def wired_pool(endpoints, prefix, code=None):
    with ExitStack() as stack:
        yield Wired([stack.enter_context(Proxy(each)) for each in endpoints], prefix, code)
