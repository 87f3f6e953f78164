"""One process's connections to the pools that a filesystem can name."""

import errno
import os
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path

from ecstore.client.following import Follower
from ecstore.client.options import Options, parse_at
from ecstore.format import names
from ecstore.maintenance.repair.background import BackgroundRepairer
from ecstore.store.definition import (
    Definition,
    definition_path,
    load_definition,
    parse_definition,
    pool_names,
    save_definition,
)
from ecstore.store.pool import Memory, Pool
from ecstore.store.runtime import Runtime
from ecstore.util.home import home_folder
from ecstore.util.times import When


class Client:
    """Its pools belong to the I/O loop, and to the process that made it."""

    def __init__(self, options: Options) -> None:
        self.runtime = Runtime()
        self.settings = options.settings
        self.repairer = BackgroundRepairer()
        self.pools: dict[str, Pool] = {}
        self._options = options
        self._memory = Memory(options.memory_budget)
        self._loaded: dict[str, tuple[object, Definition]] = {}
        self._connected: Client | None = None
        """The client whose connections this one borrows."""

    def as_of(self, at: When | None) -> "Client":
        """One that shows the pools as they were then, for a transfer's source. None is this one."""
        if at is None:
            return self
        other = copy(self)
        other.settings = replace(self.settings, at_ns=parse_at(at, self.runtime.now_ns()))
        other.pools, other._connected = {}, self
        return other

    @property
    def home(self) -> Path:
        return home_folder(self._options.home)

    def pool_names(self) -> list[str]:
        return sorted({*self._options.pools, *pool_names(self.home)})

    def definition(self, name: str) -> Definition:
        """Read again whenever its file has changed, so that a cached filesystem keeps up."""
        given = self._options.pools.get(name)
        state = "given" if given is not None else _file_state(definition_path(name, self.home))
        if state is None or name not in self._loaded or self._loaded[name][0] != state:
            self._loaded[name] = state, self._load(name, given)
        return self._loaded[name][1]

    def definitions(self) -> list[Definition]:
        """Every one that is usable."""
        found = []
        for name in self.pool_names():
            with suppress(OSError, ValueError):  # it fails again, by name, wherever it is used
                found.append(self.definition(name))
        return found

    def redefine(self, definition: Definition) -> None:
        if definition.name in self._options.pools:
            self._loaded[definition.name] = "given", definition
        else:
            save_definition(definition, self.home)

    def pool(self, name: str) -> Pool:
        definition = self.definition(name)
        if name not in self.pools or not self.pools[name].take_definition(definition):
            self.pools[name] = self._open(definition)
        return self.pools[name]

    def _open(self, definition: Definition) -> Pool:
        if self._connected:
            return self._connected.pool(definition.name).as_of(self.settings.at_ns)
        pool = Pool(definition, self.settings, self.runtime, self._memory)
        if definition.name not in self._options.pools:
            pool.members.on_won = Follower(pool, self.home).catch_up
        if self._options.auto_repair and not pool.catalog.past:
            self.repairer.watch(pool)
        return pool

    def forget_listings(self) -> None:
        """Any thread may call this."""
        for pool in list(self.pools.values()):
            pool.recent.clear()

    def locate(self, full_path: str) -> tuple[Pool, str]:
        """The pool, and the path inside it, which is empty for the pool itself."""
        name, _, path = names.normalize(full_path).partition("/")
        if not name:
            raise ValueError("a path must start with a pool's name, as in ecstore://POOL/PATH")
        return self.pool(name), path

    def locate_file(self, full_path: str) -> tuple[Pool, str]:
        pool, path = self.locate(full_path)
        if not path:
            raise IsADirectoryError(errno.EISDIR, "Is a pool, not a file", full_path)
        return pool, path

    def _load(self, name: str, given: object) -> Definition:
        if given is None:
            return load_definition(name, self.home)
        try:
            return parse_definition(name, given)
        except ValueError as error:
            raise ValueError(f"the pool {name!r} in the option 'pools': {error}") from None


def _file_state(path: Path) -> object:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return path, found.st_ino, found.st_mtime_ns, found.st_size
