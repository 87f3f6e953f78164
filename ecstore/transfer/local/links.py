"""Symbolic links and hard links on a disk."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np
from blake3 import blake3

from ecstore.format import names
from ecstore.format.records import Metadata
from ecstore.transfer.local import metadata
from ecstore.transfer.local.attributes import OnDisk
from ecstore.transfer.local.walk import join
from ecstore.util import long_paths
from ecstore.util.files import partial_path, sync_folder
from ecstore.util.local_names import to_local, to_stored

_PIECE_BYTES = 2**20
_INODE_MASK = 2**64 - 1


def read_link(path: str) -> bytes:
    """Its target, as a pool stores it."""
    return to_stored(long_paths.read_link(path)).encode("utf-8", "surrogateescape")


def put_link(path: str, target: str, wanted: Metadata | None, keep: metadata.Keep) -> list[str]:
    """Replace whatever is at `path`, unless it is a folder. Returns warnings."""
    if not target or "\0" in target:
        raise OSError(errno.EINVAL, "No disk can hold this link's target", path)
    with _taking_place_of(path) as new:
        long_paths.make_link(to_local(target), new)
        return metadata.apply(new, wanted, keep) if wanted else []


def put_hard_link(path: str, existing: str) -> None:
    with _taking_place_of(path) as new:
        long_paths.make_hard_link(existing, new)


def digest(path: str, status: os.stat_result) -> str:
    """The BLAKE3 of a file's bytes, or of a link's target."""
    if OnDisk.of(status).type == "link":
        return blake3(read_link(path)).hexdigest()
    hasher = blake3()
    with long_paths.open_file(path, "rb") as file:
        while piece := file.read(_PIECE_BYTES):
            hasher.update(piece)
    return hasher.hexdigest()


def link_groups(files: Mapping[str, object], root: str) -> dict[str, str]:
    """An id for the names that share a file, which are to be stored under `root`.

    It comes from the first name, since inode numbers change with a restore or another mount.
    """
    local = (file.inode & _INODE_MASK for file in files.values() if isinstance(file, OnDisk))
    inodes = np.sort(np.fromiter(local, np.uint64))  # a set of them would take ten times the room
    repeated = set(inodes[1:][inodes[1:] == inodes[:-1]].tolist()) - {0}
    groups: dict[tuple[int, int], list[str]] = {}
    for name, file in files.items() if repeated else ():
        if isinstance(file, OnDisk) and file.inode & _INODE_MASK in repeated:
            groups.setdefault((file.device, file.inode), []).append(name)
    found: dict[str, str] = {}
    for group in groups.values():
        if len(group) > 1:
            found |= dict.fromkeys(group, group_id(join(root, min(group))))
    return found


def group_id(path: str) -> str:
    return blake3(names.escape(path).encode()).hexdigest(16)


@contextmanager
def _taking_place_of(path: str) -> Iterator[str]:
    folder = os.path.dirname(path) or "."
    new = partial_path(folder)
    try:
        yield new
        long_paths.replace(new, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        with suppress(OSError):
            long_paths.unlink(new)
    sync_folder(folder)
