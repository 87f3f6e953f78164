"""The tests that every kind of node must pass. Needs pytest, and no plugin for it.

class TestMyNode(NodeContract):
    @pytest.fixture
    def node(self, tmp_path):
        return MyNode(f"my://{tmp_path}/node")
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Iterable
from typing import TypeVar

import pytest

from ecstore.nodes.base import KeyMissingError, Listed, Node, NodeError, NodeUnreachableError

T = TypeVar("T")

BAD_KEYS = [
    *["", "/", "/a", "a/", "a//b", ".", "..", "../a", "a/../../b", "a/.b", "a\\b", "c:a"],
    *["A", "a b", "a\n", "a\0", "a%2fb", "é", "a" * 256, "/".join(["a" * 200] * 4)],
]


async def list_all(
    node: Node, prefix: str = "", *, recursive: bool = True, details: bool = False
) -> tuple[list[Listed], list[str]]:
    """The keys and the folders from every page, sorted."""
    keys: list[Listed] = []
    folders: list[str] = []
    cursor = None
    while True:
        page = await node.list(prefix, recursive=recursive, details=details, cursor=cursor)
        keys += page.keys
        folders += page.folders
        if (cursor := page.cursor) is None:
            return sorted(keys), sorted(folders)


def listed(node: Node, prefix: str = "") -> list[str]:
    """Every key under the prefix, sorted."""
    return [entry.key for entry in asyncio.run(list_all(node, prefix))[0]]


def read(node: Node, key: str, start: int = 0, length: int = 1 << 30) -> bytes:
    return bytes(asyncio.run(node.read(key, start, length)))


def write(node: Node, *keys: str) -> None:
    """Store each key with its own name as the value."""
    _together(node.write(key, [key.encode()]) for key in keys)


def _together(requests: Iterable[Awaitable[T]]) -> list[T]:
    async def run() -> list[T]:
        places = asyncio.Semaphore(8)

        async def limited(request: Awaitable[T]) -> T:
            async with places:
                return await request

        return await asyncio.gather(*map(limited, requests))

    return asyncio.run(run())


class NodeContract:
    """Subclass this with a `node` fixture: a new node whose directory or bucket is not made yet."""

    many_keys = 1100
    """More than fit in one page of a listing or one batch of deletes."""

    @pytest.fixture
    def ready(self, node: Node) -> Node:
        asyncio.run(node.create())
        return node

    def test_describes_itself(self, node: Node) -> None:
        assert node.url and node.name and node.domain
        assert node.request_price >= 0
        assert node.location() and all(isinstance(part, str) for part in node.location())

    def test_only_create_makes_the_node(self, node: Node) -> None:
        for request in (
            lambda: node.write("a/b", [b"value"]),
            lambda: node.write("a/b", [bytes(1 << 20)]),
            lambda: node.read("a/b", 0, 1),
            lambda: node.copy("a/b", "c/d"),
            lambda: node.delete(["a/b"]),
            lambda: node.delete(["a/b", "c/d"]),
            lambda: node.list(""),
            lambda: node.list("a/", recursive=False),
        ):
            with pytest.raises(NodeUnreachableError):
                asyncio.run(request())
        assert asyncio.run(node.create()) is True
        assert asyncio.run(node.create()) is False
        assert listed(node) == []

    def test_undo_create_removes_an_emptied_node(self, ready: Node) -> None:
        write(ready, "a/b/c")
        asyncio.run(ready.delete(["a/b/c"]))
        asyncio.run(ready.undo_create())
        with pytest.raises(NodeUnreachableError):
            listed(ready)

    def test_undo_create_keeps_a_node_with_a_key(self, ready: Node) -> None:
        write(ready, "a/b")
        asyncio.run(ready.undo_create())
        assert read(ready, "a/b") == b"a/b"

    def test_values_and_ranges(self, ready: Node) -> None:
        for size in (0, 1, 1000):
            value = random.Random(size).randbytes(size)
            asyncio.run(ready.write(f"v/{size}", [value] if size else []))
            for start in {0, 1, size // 2, max(size - 1, 0), size, size + 1, 1 << 40}:
                for length in {1, 7, max(size, 1), 1 << 40}:
                    assert read(ready, f"v/{size}", start, length) == value[start : start + length]

    def test_a_range_in_pieces(self, ready: Node) -> None:
        value = random.Random(0).randbytes(1000)
        asyncio.run(ready.write("v", [value]))
        for start, length in [(0, 1000), (100, 650), (900, 500), (1000, 1)]:
            pieces = ready.read_in_pieces(
                "v", start, length, lambda take: [bytes(take(300)) for _ in range(5)]
            )
            whole = value[start : start + length]
            assert asyncio.run(pieces) == [whole[at : at + 300] for at in range(0, 1500, 300)]

    def test_chunks_of_every_type_are_joined(self, ready: Node) -> None:
        value = random.Random(0).randbytes(5_000_003)
        view = memoryview(value)
        chunks = [view[start : start + 1000] for start in range(0, 3_000_000, 1000)]
        asyncio.run(ready.write("big", [b"", *chunks, view[3_000_000:-3], bytearray(value[-3:])]))
        assert read(ready, "big") == value
        assert read(ready, "big", 1_234_567, 3_000_000) == value[1_234_567:4_234_567]

    def test_a_write_replaces_the_value(self, ready: Node) -> None:
        asyncio.run(ready.write("a/b", [b"the longer one"]))
        asyncio.run(ready.write("a/b", [b"short"]))
        assert read(ready, "a/b") == b"short"
        assert listed(ready) == ["a/b"]

    def test_missing_keys(self, ready: Node) -> None:
        write(ready, "a/b/c")
        for key in ("x", "a/x", "x/y/z", "a/b/cc"):
            with pytest.raises(KeyMissingError):
                read(ready, key)
            with pytest.raises(KeyMissingError):
                asyncio.run(ready.copy(key, "target"))
        assert listed(ready) == ["a/b/c"]

    def test_every_character_and_the_longest_key(self, ready: Node) -> None:
        parts = ["@", "=", "!", "+", "-", "_", "a+b", "=2b", "a..b", "0.a-z_9@=!+"]
        longest = "/".join(["a" * 255, "b" * 255, "c", "d" * 254])
        keys = [longest, "e/" + "f" * 255, *(f"{part}/{part}" for part in parts)]
        write(ready, *keys)
        assert listed(ready) == sorted(keys)
        folders = asyncio.run(list_all(ready, recursive=False))[1]
        assert folders == sorted(key[: key.index("/") + 1] for key in keys)
        for number, key in enumerate(keys):
            assert listed(ready, key[: key.rindex("/") + 1]) == [key]
            asyncio.run(ready.copy(key, f"copy{number}"))
            assert read(ready, key) == read(ready, f"copy{number}") == key.encode()
        asyncio.run(ready.delete(keys))
        assert listed(ready) == sorted(f"copy{number}" for number in range(len(keys)))

    def test_bad_keys_are_refused(self, ready: Node) -> None:
        write(ready, "good")
        for key in BAD_KEYS:
            for request in (
                ready.write(key, [b"value"]),
                ready.read(key, 0, 1),
                ready.delete(["good", key]),
                ready.copy("good", key),
                ready.copy(key, "target"),
                ready.list(key + "/"),
            ):
                with pytest.raises(NodeError, match="invalid"):
                    asyncio.run(request)
        assert listed(ready) == ["good"]

    def test_listings(self, ready: Node) -> None:
        keys = ["a/1", "a/b/2", "a/b/c/3", "a-b/4", "ab/5", "top"]
        write(ready, *keys)
        assert asyncio.run(list_all(ready)) == ([Listed(key) for key in sorted(keys)], [])
        assert listed(ready, "a/") == keys[:3]
        assert listed(ready, "nothing/") == listed(ready, "a/nothing/here/") == []
        shallow = asyncio.run(list_all(ready, "a/", recursive=False))
        assert shallow == ([Listed("a/1")], ["a/b/"])
        top = asyncio.run(list_all(ready, recursive=False))
        assert top == ([Listed("top")], ["a-b/", "a/", "ab/"])

    def test_details(self, ready: Node) -> None:
        write(ready, "a/value")
        for recursive in (True, False):
            (entry,), _ = asyncio.run(list_all(ready, "a/", recursive=recursive, details=True))
            assert (entry.key, entry.size) == ("a/value", 7)
            assert abs(entry.mtime_ns - time.time_ns()) < 900e9

    def test_many_keys(self, ready: Node) -> None:
        folders = ["m/", "m/a/", "m/a-b/", "m/a.b/", "m/a+/@/", "m/a/b/"]
        keys = sorted(f"{folders[n % len(folders)]}{n}" for n in range(self.many_keys))
        _together(ready.write(key, []) for key in keys)
        assert listed(ready, "m/") == keys
        cursor = asyncio.run(ready.list("m/")).cursor
        first, again = (asyncio.run(ready.list("m/", cursor=cursor)) for _ in range(2))
        assert sorted(first.keys) == sorted(again.keys)
        asyncio.run(ready.delete(keys[1:]))
        assert listed(ready) == keys[:1]

    def test_delete(self, ready: Node) -> None:
        write(ready, "a/1", "a/2", "a/3", "b/1")
        for keys in ([], ["missing"], ["a/1"], ["a/1", "b/1", "no/such/key", "a/2", "a/2"]):
            asyncio.run(ready.delete(keys))
        assert listed(ready) == ["a/3"]
        write(ready, "b/1")
        assert listed(ready) == ["a/3", "b/1"]

    def test_a_copy_is_independent(self, ready: Node) -> None:
        write(ready, "a/source", "b/old")
        for target in ("b/old", "c/d/new", "c/d/new", "a/source"):
            asyncio.run(ready.copy("a/source", target))
        assert read(ready, "a/source") == b"a/source"
        asyncio.run(ready.write("a/source", [b"changed"]))
        assert read(ready, "b/old") == b"a/source"
        asyncio.run(ready.delete(["a/source", "b/old"]))
        assert read(ready, "c/d/new") == b"a/source"
        assert listed(ready) == ["c/d/new"]

    def test_a_key_is_seen_whole_or_not_at_all(self, ready: Node) -> None:
        value = random.Random(1).randbytes(4 << 20)

        async def race() -> None:
            writer = asyncio.ensure_future(ready.write("a/b", [value]))
            while not writer.done():
                keys, _ = await list_all(ready, details=True)
                assert [entry[:2] for entry in keys] in ([], [("a/b", len(value))])
                await asyncio.sleep(0)
            await writer

        asyncio.run(race())
        assert read(ready, "a/b") == value

    def test_a_listing_sees_the_old_key_or_the_new(self, ready: Node) -> None:
        async def supersede() -> None:
            for number in range(1, 40):
                await ready.write(f"a/b/{number:03}", [b"value"])
                await ready.delete([f"a/b/{number - 1:03}"])
                await asyncio.sleep(0)

        async def race() -> None:
            writer = asyncio.ensure_future(supersede())
            details = False
            while not writer.done():
                assert (await list_all(ready, "a/", details=(details := not details)))[0]
                await asyncio.sleep(0)
            await writer

        write(ready, "a/b/000")
        asyncio.run(race())
        assert listed(ready) == ["a/b/039"]

    def test_space_and_sweep_harm_nothing(self, ready: Node) -> None:
        write(ready, "a/b")
        space = asyncio.run(ready.space())
        assert space is None or 0 <= space[0] <= space[1]
        assert asyncio.run(ready.sweep(time.time_ns())) == 0
        assert read(ready, "a/b") == b"a/b"
