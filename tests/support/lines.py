"""A network line on loopback, with a rate and a delay, which several servers can share."""

import asyncio
import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit

_SEGMENT_BYTES = 1460
_TURN_SECONDS = 0.004


class Direction:
    """Carries `rate` bytes a second, a piece from each connection in turn."""

    def __init__(self, rate):
        self.rate = rate
        self.carried = 0
        self._free_at = 0.0

    def book(self, size, now):
        """When the piece will have been sent. A late timer does not cost the line its turn."""
        self.carried += size
        self._free_at = max(self._free_at, now - _TURN_SECONDS) + size / self.rate
        return self._free_at


class Line:
    """Rates are in Mbit/s, and may be changed with `set_rate` while it is in use."""

    def __init__(self, mbit, round_trip=0.0):
        self.up, self.down = Direction(0), Direction(0)
        self.round_trip = round_trip
        self.set_rate(mbit)
        self._loop = asyncio.new_event_loop()
        self._tasks = set()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def set_rate(self, mbit):
        self.up.rate = self.down.rate = mbit * 1e6 / 8

    def to(self, endpoint, own_mbit=None):
        """An endpoint that leads to this one over the line, and then over a slower one if given."""
        up, down = ([Direction(own_mbit * 1e6 / 8)] if own_mbit else [] for _ in "ud")
        piece = min(map(self._piece, [*up, self.up]))
        listener = socket.socket()
        # Loopback's usual buffers would take megabytes at once, as no real line does.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * piece)
        if piece < 64 * 1024:
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
        listener.bind(("127.0.0.1", 0))
        listener.listen(128)
        listener.setblocking(False)
        target = "127.0.0.1", urlsplit(endpoint).port
        accepting = self._accept(listener, target, [*up, self.up], [*down, self.down])
        self._loop.call_soon_threadsafe(self._start, accepting)
        return f"http://127.0.0.1:{listener.getsockname()[1]}"

    def _piece(self, direction):
        return int(min(max(2 * _SEGMENT_BYTES, direction.rate * _TURN_SECONDS), 2**18))

    def _start(self, work):
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _stop(self):
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _accept(self, listener, target, up, down):
        with listener:
            while True:
                client, _ = await self._loop.sock_accept(listener)
                self._start(self._join(client, target, up, down))

    async def _join(self, client, target, up, down):
        with client, socket.socket() as server:
            server.setblocking(False)
            for end in client, server:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(OSError, ExceptionGroup):  # either side hung up
                await self._loop.sock_connect(server, target)
                await asyncio.sleep(self.round_trip)  # the handshake
                async with asyncio.TaskGroup() as group:
                    for source, sink, hops in (client, server, up), (server, client, down):
                        travelling = asyncio.Queue(64)
                        group.create_task(self._send(source, hops, travelling))
                        group.create_task(self._deliver(travelling, sink))

    async def _send(self, source, hops, travelling):
        loop = self._loop
        while piece := await loop.sock_recv(source, min(map(self._piece, hops))):
            for hop in hops:
                await asyncio.sleep(hop.book(len(piece), loop.time()) - loop.time())
            await travelling.put((loop.time() + self.round_trip / 2, piece))
        await travelling.put((0, b""))

    async def _deliver(self, travelling, sink):
        while True:
            due, piece = await travelling.get()
            if not piece:
                raise ConnectionResetError
            await asyncio.sleep(due - self._loop.time())
            await self._loop.sock_sendall(sink, piece)
