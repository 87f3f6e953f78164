"""The calls of `os`, for paths of any length and depth.

A disk holds trees far deeper than the longest path that the system takes in one call. Such a path
is followed in stages, each relative to the folder that the last one opened.
"""

import errno
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import IO, Any

_STAGE_BYTES = 1000  # PATH_MAX is 1,024 on macOS and the BSDs
_OPEN_FILES = "/proc/self/fd"
_FOLDER: int = getattr(os, "O_DIRECTORY", 0)
_PASS_THROUGH: int = getattr(os, "O_PATH", os.O_RDONLY) | _FOLDER


def _near(path: str, keyword: str = "dir_fd") -> AbstractContextManager[tuple[str, dict[str, Any]]]:
    """A short path, and the keyword argument that says where it starts. Errors name `path`."""
    if os.name == "nt" or len(os.fsencode(path)) <= _STAGE_BYTES:
        return nullcontext((path, {}))
    return _in_stages(path, keyword)


@contextmanager
def _in_stages(path: str, keyword: str) -> Iterator[tuple[str, dict[str, Any]]]:
    rest, folder = os.fsencode(path), None
    try:
        while len(rest) > _STAGE_BYTES and (cut := rest.rfind(b"/", 0, _STAGE_BYTES)) > 0:
            above, folder = folder, os.open(rest[:cut], _PASS_THROUGH, dir_fd=folder)
            if above is not None:
                os.close(above)
            rest = rest[cut:].lstrip(b"/")
        yield os.fsdecode(rest or b"."), {keyword: folder}
    except OSError as error:
        error.filename = path
        raise
    finally:
        if folder is not None:
            os.close(folder)


def status(path: str, *, follow_links: bool = False) -> os.stat_result:
    if len(os.fspath(path)) <= _STAGE_BYTES // 4:  # short in any encoding; each file needs several
        return os.stat(path) if follow_links else os.lstat(path)
    with _near(path) as (rest, start):
        return os.stat(rest, **start) if follow_links else os.lstat(rest, **start)


def find(path: str, *, follow_links: bool = False) -> os.stat_result | None:
    """None where `os.path.exists` says no."""
    try:
        return status(path, follow_links=follow_links)
    except (OSError, ValueError):
        return None


def is_directory(path: str) -> bool:
    found = find(path, follow_links=True)
    return found is not None and stat.S_ISDIR(found.st_mode)


def descriptor(path: str, flags: int, mode: int = 0o666) -> int:
    with _near(path) as (rest, start):
        return os.open(rest, flags, mode, **start)


def open_file(path: str, mode: str, permissions: int = 0o666) -> IO[bytes]:
    """Unbuffered."""
    return open(path, mode, 0, opener=lambda _, flags: descriptor(path, flags, permissions))


def open_unnamed(folder: str, permissions: int) -> IO[bytes] | None:
    """A file that goes with its process until `give_name`. None if the system has none."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir(_OPEN_FILES):
        with suppress(OSError):
            return open(descriptor(folder, os.O_TMPFILE | os.O_WRONLY, permissions), "wb", 0)
    return None


def give_name(file: IO[bytes], path: str) -> None:
    # Python follows the link in /proc only when it is given a folder to start from.
    with _near(path, "dst_dir_fd") as (rest, start), ExitStack() as stack:
        open_files = os.open(_OPEN_FILES, _PASS_THROUGH)
        stack.callback(os.close, open_files)
        os.link(str(file.fileno()), rest, src_dir_fd=open_files, **start)


def list_folder(path: str) -> list[str]:
    with _near(path) as (rest, start), ExitStack() as stack:
        if not start:
            return os.listdir(rest)
        folder = os.open(rest, os.O_RDONLY | _FOLDER, **start)
        stack.callback(os.close, folder)
        return os.listdir(folder)


def mkdir(path: str, mode: int = 0o777) -> None:
    with _near(path) as (rest, start):
        os.mkdir(rest, mode, **start)


def remove_folder(path: str) -> None:
    with _near(path) as (rest, start):
        os.rmdir(rest, **start)


def unlink(path: str) -> None:
    with _near(path) as (rest, start):
        os.unlink(rest, **start)


def replace(source: str, target: str) -> None:
    with _near(source, "src_dir_fd") as (old, start), _near(target, "dst_dir_fd") as (new, end):
        os.replace(old, new, **start, **end)


def set_times(path: str, atime_ns: int, mtime_ns: int) -> None:
    """Those of a link itself, if it is one."""
    with _near(path) as (rest, start):
        if os.utime in os.supports_follow_symlinks:
            os.utime(rest, ns=(atime_ns, mtime_ns), follow_symlinks=False, **start)
        elif not os.path.islink(path):
            os.utime(rest, ns=(atime_ns, mtime_ns), **start)


def set_mode(path: str, mode: int) -> None:
    with _near(path) as (rest, start):
        os.chmod(rest, mode, **start)


def set_owner(path: str, uid: int, gid: int) -> None:
    if sys.platform == "win32":
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP), path)
    with _near(path) as (rest, start):
        os.chown(rest, uid, gid, follow_symlinks=False, **start)


def read_link(path: str) -> str:
    with _near(path) as (rest, start):
        return os.readlink(rest, **start)


def make_link(target: str, path: str) -> None:
    with _near(path) as (rest, start):
        os.symlink(target, rest, **start)


def make_hard_link(existing: str, path: str) -> None:
    itself = {"follow_symlinks": False} if os.link in os.supports_follow_symlinks else {}
    with _near(existing, "src_dir_fd") as (old, start), _near(path, "dst_dir_fd") as (new, end):
        os.link(old, new, **start, **end, **itself)


def xattrs(path: str) -> dict[str, bytes]:
    """A file's or link's own extended attributes. Python reaches them only on Linux."""
    if sys.platform != "linux":
        return {}
    with _short(path) as short:
        try:
            found = os.listxattr(short, follow_symlinks=False)
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOSYS):
                raise
            return {}
        return {name: os.getxattr(short, name, follow_symlinks=False) for name in found}


def set_xattr(path: str, name: str, value: bytes | None) -> None:
    """None removes it."""
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP), path)
    with _short(path) as short:
        if value is None:
            os.removexattr(short, name, follow_symlinks=False)
        else:
            os.setxattr(short, name, value, follow_symlinks=False)


@contextmanager
def _short(path: str) -> Iterator[str]:
    """For the calls that take no folder to start from."""
    with _near(path) as (rest, start):
        folder = start.get("dir_fd")
        yield rest if folder is None else f"{_OPEN_FILES}/{folder}/{rest}"
