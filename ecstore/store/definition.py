"""A pool's local definition: which pool a name means, and where to look for its nodes."""

import codecs
import errno
import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ecstore.format.records import Descriptor
from ecstore.nodes.urls import open_node
from ecstore.util import files
from ecstore.util.text import did_you_mean

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")
_KEYS = ("id", "epoch", "nodes", "voters")
_MAX_BYTES = 2**20


class UnknownPoolError(OSError, ValueError):
    """No definition has that name. Not `FileNotFoundError`: that would read as an empty pool."""


@dataclass(frozen=True)
class Definition:
    name: str
    nodes: tuple[str, ...]
    id: str | None = None
    """None takes the pool that the nodes belong to."""
    epoch: int | None = None
    """A node that joined after this epoch is looked for where the descriptor says."""
    voters: tuple[int, ...] = ()
    """The places in `nodes` of those to ask first, counting from 0. Without it, all are asked."""

    def fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"id": self.id, "epoch": self.epoch, "nodes": list(self.nodes)}
        fields["voters"] = list(self.voters) or None
        return {key: value for key, value in fields.items() if value is not None}


def describe_pool(name: str, descriptor: Descriptor, urls: Sequence[str]) -> Definition:
    """The definition of a pool whose slots are at these addresses, in order."""
    voters = frozenset().union(*descriptor.voter_sets)
    places = tuple(place for place, slot in enumerate(descriptor.slots) if slot.id in voters)
    hint = places if len(places) < len(descriptor.slots) else ()
    return Definition(name, tuple(urls), descriptor.pool_id, descriptor.epoch, hint)


def definition_path(name: str, home: Path) -> Path:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name!r} cannot name a pool: use up to 63 letters, digits, '.', '_' and '-', "
            "starting with a letter or digit"
        )
    return home / f"{name}.toml"


def pool_names(home: Path) -> list[str]:
    found = os.listdir(home) if home.exists() else []
    stems = (file.removesuffix(".toml") for file in found if file.endswith(".toml"))
    return sorted(filter(_NAME.fullmatch, stems))


def load_definition(name: str, home: Path) -> Definition:
    path = definition_path(name, home)
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except (FileNotFoundError, NotADirectoryError):
        hint = did_you_mean(name, pool_names(home)) or "run 'ecstore init' or 'ecstore attach'"
        raise UnknownPoolError(errno.ENXIO, f"unknown pool {name!r}: no {path}; {hint}") from None
    try:
        if len(raw) > _MAX_BYTES:
            raise ValueError("it is too large for a pool's definition")
        return parse_definition(name, tomllib.loads(_decode(raw)), home)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path}: its brackets are nested too deeply") from None


def parse_definition(name: str, fields: object, base: Path | None = None) -> Definition:
    """Check a definition's fields. A bare list stands for `{"nodes": [...]}`."""
    if not isinstance(fields, Mapping):
        fields = {"nodes": fields}
    for key in fields:
        if key not in _KEYS:
            hint = did_you_mean(str(key), _KEYS) or f"the keys are {', '.join(_KEYS)}"
            if key in ("code", "keep_versions"):
                hint = "that is chosen at 'ecstore init' or 'ecstore config', and kept on the nodes"
            raise ValueError(f"unknown key {key!r}; {hint}")
    pool_id, epoch, nodes, voters = (fields.get(key) for key in _KEYS)
    if not (isinstance(nodes, list | tuple) and nodes):
        raise ValueError("'nodes' must be a list of directories and URLs")
    if not all(isinstance(node, str | os.PathLike) for node in nodes):
        raise ValueError("each of 'nodes' must be a directory or URL, in quotes")
    if not (
        pool_id is None or (isinstance(pool_id, str) and re.fullmatch("[0-9a-f]{32}", pool_id))
    ):
        raise ValueError("'id' must be the pool's 32 hexadecimal digits, in quotes")
    if not (epoch is None or type(epoch) is int):
        raise ValueError("'epoch' must be a whole number")
    voters = () if voters is None else voters
    if not (isinstance(voters, list | tuple) and all(type(place) is int for place in voters)):
        raise ValueError("'voters' must be a list of whole numbers")
    urls = tuple(open_node(node, base=base).url for node in nodes)
    # It is only a hint, so it must not stop someone who takes a node off the list.
    return Definition(name, urls, pool_id, epoch, tuple(k for k in voters if 0 <= k < len(urls)))


def save_definition(definition: Definition, home: Path) -> None:
    path = definition_path(definition.name, home)
    lines = [f'id = "{definition.id}"', f"epoch = {definition.epoch}", "nodes = ["]
    lines += [f"    {json.dumps(url, ensure_ascii=False)}," for url in definition.nodes]
    lines += ["]", f"voters = {list(definition.voters)}"] if definition.voters else ["]"]
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    owner = files.owner_for(path if path.exists() else home)
    files.replace_private(str(path), "\n".join([*lines, ""]).encode(), owner)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub("\r+\n?", "\n", raw.decode(encoding))
    except UnicodeDecodeError:
        raise ValueError("its text encoding is unknown; save it as UTF-8") from None
