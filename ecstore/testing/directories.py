"""Directories that fail on command, for every client in every process."""

import asyncio
import os
import random
from pathlib import Path

from ecstore.nodes.base import NodeUnreachableError, Timeouts
from ecstore.nodes.faulty import FaultyNode
from ecstore.nodes.local.node import LocalNode
from ecstore.nodes.options import format_options
from ecstore.nodes.urls import parse_directory

_POLL_SECONDS = 0.02


class FaultyDirectory:
    """The switches of the node at `url`. Down, hung and slow each replace the fault before.

    The fault is kept in a file beside the directory, where the node looks before each request.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        self.url = "faulty" + self.path.as_uri().removeprefix("file")
        self._switch = self.path.with_name(self.path.name + ".fault")

    def down(self) -> None:
        """Refuse every request at once."""
        self._set("down")

    def hang(self) -> None:
        """Hold every request until the node is healed."""
        self._set("hung")

    def slow(self, seconds: float) -> None:
        """Delay every request."""
        if not 0 <= seconds < float("inf"):
            raise ValueError(f"a delay is 0 or more seconds, not {seconds}")
        self._set(str(float(seconds)))

    def heal(self) -> None:
        """Answer as usual again. What was corrupted stays so until it is repaired."""
        self._switch.unlink(missing_ok=True)

    def corrupt(self) -> None:
        """Turn every shard, manifest and index that the node holds into noise of the same size."""
        folders = ("data", "names", "index", "pages")
        stored = [file for folder in folders for file in self.path.glob(f"{folder}/**/*")]
        if not (files := [file for file in stored if file.is_file()]):
            raise ValueError(f"{self.path} holds nothing to corrupt; store a file first")
        for file in files:
            file.write_bytes(random.Random(file.name).randbytes(file.stat().st_size))

    async def obey(self, operation: str, key: str) -> None:
        """The hook that makes a request suffer the present fault."""
        while (fault := self._fault()) == "hung":
            await asyncio.sleep(_POLL_SECONDS)
        if fault == "down":
            raise NodeUnreachableError("it was taken down")
        if fault:
            await asyncio.sleep(float(fault))

    def _fault(self) -> str | None:
        try:
            return self._switch.read_text()
        except FileNotFoundError:
            return None

    def _set(self, fault: str) -> None:
        draft = self._switch.with_suffix(".draft")
        draft.write_text(fault)
        draft.replace(self._switch)


class FaultyDirectoryNode(FaultyNode):
    """The driver of `faulty:///path`."""

    def __init__(self, url: str, timeouts: Timeouts = Timeouts()) -> None:  # noqa: B008 (frozen)
        address = "file://" + url.partition("://")[2]
        path, options = parse_directory(address)
        directory = FaultyDirectory(path)
        super().__init__(LocalNode(address, timeouts), directory.obey)
        self.url = directory.url + format_options(options)
