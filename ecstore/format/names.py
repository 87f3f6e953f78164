"""Turns any path into keys that every filesystem and S3 server can hold, and back."""

import re
from collections.abc import Collection
from functools import lru_cache
from itertools import takewhile
from operator import eq
from typing import NamedTuple

from blake3 import blake3

NAMES = "names/"
FILES = "@/"
MAX_PATH_BYTES = 96 * 1024  # Windows allows 32,767 UTF-16 units, of up to 3 bytes each

_ITSELF = "."  # no file can have this name
_MAX_PART = 255
_MAX_FOLDER = 640  # a key may take 768, and the entry takes the rest
_HASHED = "=h"  # no escaped name starts so: `h` is not a hex digit
_HASH_BYTES = 20
_MAX_DIRECTORY = _MAX_FOLDER - len(FILES) - len(_HASHED) - 2 * _HASH_BYTES - 1

_ABNORMAL = re.compile(r"/\.{0,2}/|\0")
_UNSAFE = re.compile(r"[^a-z0-9._-]")
_ESCAPED = re.compile(rb"!([a-z])|=([0-9a-f]{2})")
# Hidden files, Windows devices, and MinIO's own metadata file.
_RESERVED_START = re.compile(r"\.|(con|prn|aux|nul|com\d|lpt\d)(\.|$)|xl\.(meta|json)$")
# Windows drops a final dot; SeaweedFS and rclone give these endings a meaning.
_RESERVED_END = re.compile(r"\.(?=(versions|rclonelink)?$)")


class Tree(NamedTuple):
    """Where a directory's contents are kept.

    A directory too long or too deep for keys is not `whole`: its files have hashed names among
    those of its deepest ancestor that fits, and `prefix` is that ancestor's.
    """

    prefix: str
    whole: bool

    @property
    def files(self) -> str:
        return self.prefix + FILES

    @property
    def everything(self) -> str:
        return self.prefix if self.whole else self.files


def normalize(path: str) -> str:
    """Drop empty and `.` parts, and refuse what cannot be stored."""
    parts = [part for part in path.split("/") if part not in ("", ".")]
    if ".." in parts:
        raise ValueError(f"{path!r} cannot be stored: a path may not contain '..'")
    if "\0" in path:
        raise ValueError(f"{path!r} cannot be stored: a path may not contain a NUL character")
    if len(_encode(path)) > MAX_PATH_BYTES:
        raise ValueError(f"{path[:40]!r}... cannot be stored: it is over {MAX_PATH_BYTES} bytes")
    return "/".join(parts)


def record_path(directory: str) -> str:
    """Where a folder's own time and mode are stored. Being inside, it keeps the folder in being."""
    return f"{directory}/{_ITSELF}" if directory else _ITSELF


def recorded_folder(path: str) -> str | None:
    """Undo `record_path`. None for any other path."""
    directory, _, name = path.rpartition("/")
    return directory if name == _ITSELF else None


def suits(path: str, file_type: str) -> bool:
    return (file_type == "folder") == (recorded_folder(path) is not None)


def is_storable(path: str) -> bool:
    """Whether it is a normal path, or a folder's record."""
    if path == _ITSELF:
        return True
    path = path.removesuffix("/" + _ITSELF)
    short = len(path) <= MAX_PATH_BYTES // 4 or len(_encode(path)) <= MAX_PATH_BYTES
    return short and not _ABNORMAL.search(f"/{path}/")


def escape(path: str) -> str:
    return "/".join(map(_escape_part, path.split("/")))


@lru_cache(256)  # a manifest is asked for its path many times in one call
def unescape(escaped: str) -> str:
    """The path that `escape` turns into exactly this text, or a `ValueError`."""
    raw = _ESCAPED.sub(_unescape_match, escaped.encode("ascii"))
    path = raw.decode("utf-8", "surrogatepass")
    if not is_storable(path) or escape(path) != escaped:
        raise ValueError(f"{escaped!r} is not an escaped path")
    return path


def common_directory(paths: Collection[str]) -> str:
    """The deepest that holds them all."""
    low, high = (path.split("/")[:-1] for path in (min(paths), max(paths)))
    return "/".join(a for a, _ in takewhile(lambda pair: eq(*pair), zip(low, high, strict=False)))


def tree_of(directory: str) -> Tree:
    prefix = NAMES
    for part in directory.split("/") if directory else ():
        escaped = _escape_part(part)
        if len(escaped) > _MAX_PART or len(prefix) + len(escaped) + 1 > _MAX_DIRECTORY:
            return Tree(prefix, whole=False)
        prefix += escaped + "/"
    return Tree(prefix, whole=True)


@lru_cache(256)
def folder_of(path: str) -> str:
    """The prefix that holds the manifests of every version of a path."""
    directory, _, name = path.rpartition("/")
    tree = tree_of(directory)
    leaf = _escape_part(name)
    if not tree.whole or len(leaf) > _MAX_PART or len(tree.files) + len(leaf) + 1 > _MAX_FOLDER:
        leaf = _HASHED + blake3(_encode(path)).hexdigest(_HASH_BYTES)
    return f"{tree.files}{leaf}/"


def path_of(folder: str) -> str | None:
    """Undo `folder_of`. None means a hashed name, which only its manifests spell out."""
    directory, found, leaf = folder[len(NAMES) - 1 : -1].rpartition("/" + FILES)
    if not found or "/" in leaf or not folder.startswith(NAMES):
        raise ValueError(f"{folder!r} is not the folder of a name")
    return None if leaf.startswith(_HASHED) else unescape(f"{directory}/{leaf}"[1:])


def directory_of(prefix: str) -> str:
    """Undo `tree_of`."""
    return unescape(prefix[len(NAMES) : -1])


def _encode(text: str) -> bytes:
    # Lone surrogates stand for the undecodable bytes of a Linux name, and are legal on Windows.
    return text.encode("utf-8", "surrogatepass")


@lru_cache(256)  # neighbours share their folders
def _escape_part(part: str) -> str:
    escaped = _RESERVED_END.sub("=2e", _UNSAFE.sub(_escape_match, part))
    if _RESERVED_START.match(escaped):
        return f"={ord(escaped[0]):02x}{escaped[1:]}"
    return escaped


def _escape_match(match: re.Match[str]) -> str:
    character = match[0]
    if "A" <= character <= "Z":
        return "!" + character.lower()
    return "".join(f"={byte:02x}" for byte in _encode(character))


def _unescape_match(match: re.Match[bytes]) -> bytes:
    return match[1].upper() if match[1] else bytes([int(match[2], 16)])
