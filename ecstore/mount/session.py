"""Mounts, serves until the mount ends, and cleans up."""

import errno
import logging
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from ecstore.errors import reason
from ecstore.fs.base import Base
from ecstore.mount.operations import LookAgainError, Operations
from ecstore.mount.view import View
from ecstore.store.namespace import tree
from ecstore.store.pool import Pool
from ecstore.transfer.node_guard import Guarded, keep_out, node_folders
from ecstore.util.local_names import to_stored
from ecstore.util.loop import run
from ecstore.util.text import plain
from ecstore.util.threads import DaemonExecutor

log = logging.getLogger(__name__)

DEVICE = "/dev/fuse"

_RENAME_NOREPLACE = 1  # which the kernel has already checked
_EVERYDAY_ERRORS = (errno.ENOENT, errno.ENOTEMPTY, errno.EPERM)
_XATTR_ANSWERS = (errno.ENODATA, errno.ENOTSUP, errno.EEXIST)


def serve(
    fs: Base,
    path: str,
    directory: Path,
    *,
    read_only: bool,
    spool: Path | None,
    on_ready: Callable[[], None],
) -> int:
    """Block until an unmount or Ctrl-C. Returns how many changes were dropped unbeknown."""
    pool, root = fs._locate(path)
    read_only = read_only or pool.catalog.past is not None
    fuse = _load_fuse()
    directory = Path(os.path.realpath(directory))
    spool = Path(os.path.realpath(spool or tempfile.gettempdir()))
    _check_places(directory, spool, node_folders(fs._client.definitions()))
    run(_check_root(pool, root, read_only))
    spool.mkdir(mode=0o700, parents=True, exist_ok=True)
    stopping = threading.Event()
    with tempfile.TemporaryDirectory(
        prefix="ecstore-spool-", dir=spool, ignore_cleanup_errors=True
    ) as private:
        operations = Operations(View(pool, root), private, lambda: fuse.fuse_get_context()[2])
        session = DaemonExecutor(1, "ecstore-mount").submit(
            _binding(fuse, stopping),
            _Guarded(operations, on_ready),
            to_stored(str(directory)),  # mfusepy encodes every name as UTF-8
            **_options(fuse, pool.name, read_only),
        )
        try:
            _wait(session, directory, stopping)
        finally:
            operations.handles.finish(interrupted=stopping.is_set())
    return operations.handles.failures


def _wait(session: Future[Any], directory: Path, stopping: threading.Event) -> None:
    try:
        while not session.done():
            with suppress(TimeoutError):  # a signal that lands on another thread wakes nobody
                session.exception(0.2)
    except KeyboardInterrupt:
        stopping.set()
        while not session.done():
            with suppress(OSError):
                os.statvfs(directory)  # libfuse can be told to end only from within a callback
                session.exception(0.2)
        return
    if isinstance(session.exception(), RuntimeError):  # libfuse has printed its reason
        raise OSError(errno.EIO, "FUSE could not mount it; is fuse3 installed?", str(directory))
    session.result()


def _load_fuse() -> Any:
    try:
        import mfusepy
    except ImportError:
        raise ImportError("mounting needs mfusepy: pip install 'ecstore[mount]'") from None
    except (OSError, AttributeError) as error:
        raise OSError(
            f"mounting needs libfuse ({error}); install your system's fuse3 package"
        ) from None
    if sys.platform == "linux" and not os.access(DEVICE, os.R_OK | os.W_OK):
        problem = "cannot be opened by this user" if os.path.exists(DEVICE) else "is missing"
        raise OSError(
            f"mounting needs {DEVICE}, which {problem}; run 'modprobe fuse', "
            f"or give a container '--device {DEVICE} --cap-add SYS_ADMIN'"
        )
    return mfusepy


def _check_places(directory: Path, spool: Path, nodes: Guarded) -> None:
    """A mount that covered its own spool or nodes would wait for itself."""
    try:
        if os.listdir(directory):
            raise OSError(errno.ENOTEMPTY, "Not empty; mount on an empty directory", str(directory))
    except OSError as error:
        if error.errno != errno.ENOTCONN:
            raise
        problem = "A dead mount is still there; run 'fusermount3 -u' on it"
        raise OSError(errno.ENOTCONN, problem, str(directory)) from None
    if os.path.ismount(directory):
        raise OSError(errno.EBUSY, "Something is already mounted there", str(directory))
    if spool.is_relative_to(directory):
        raise ValueError(f"the spool folder {spool} must lie outside {directory}")
    keep_out(directory, nodes)


async def _check_root(pool: Pool, root: str, read_only: bool) -> None:
    await pool.members.connect()
    if pool.catalog.past:
        pool.catalog.past.check()
    subject = pool.catalog.full_path(root)
    if root and (await pool.catalog.lookup(root)).live:
        raise NotADirectoryError(errno.ENOTDIR, "Is a file; mount a directory", subject)
    if root and not await tree.is_directory(pool.catalog, root):
        if read_only:
            raise FileNotFoundError(errno.ENOENT, "No such directory", subject)
        warnings.warn(f"{subject} holds no files yet", stacklevel=1)


def _options(fuse: Any, name: str, read_only: bool) -> dict[str, object]:
    options = {
        "raw_fi": True,
        "foreground": True,
        "fsname": f"ecstore://{name}",
        "subtype": "ecstore",
        "ro": read_only,
        "default_permissions": True,
        # The view caches instead, since it can forget: the kernel's copy cannot be withdrawn.
        "attr_timeout": 0,
        "entry_timeout": 0,
    }
    if fuse.fuse_version_major == 2:  # libfuse 3 always has these
        options |= {"atomic_o_trunc": True, "big_writes": True}
    return options


def _binding(fuse: Any, stopping: threading.Event) -> Any:
    """mfusepy drops two arguments that libfuse 3 added."""

    class Binding(fuse.FUSE):  # type: ignore[misc]
        def rename_fuse_3(self, old: bytes, new: bytes, flags: int) -> Any:
            # An exchange carried out as a rename would destroy its target.
            return -errno.EINVAL if flags & ~_RENAME_NOREPLACE else self.rename_fuse_2(old, new)

        def truncate_fuse_3(self, path: bytes, length: int, info: Any) -> Any:
            return self.ftruncate(path, length, info)

        def statfs(self, path: bytes, result: Any) -> Any:
            return fuse.fuse_exit() if stopping.is_set() else super().statfs(path, result)

    return Binding


class _Guarded:
    """Logs the cause of each error, of which a program gets only a number, and makes bugs EIO."""

    def __init__(self, operations: Operations, on_ready: Callable[[], None]) -> None:
        self._operations = operations
        self.init = lambda path: on_ready()

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._operations, name)
        if not callable(member):
            return member

        def guarded(path: str | None, *arguments: Any) -> Any:
            try:
                return member(path, *arguments)
            except Exception as error:
                code = getattr(error, "errno", None) or errno.EIO
                everyday = code in _EVERYDAY_ERRORS or ("xattr" in name and code in _XATTR_ANSWERS)
                if not everyday and not isinstance(error, LookAgainError):
                    log.error("%s", plain(f"{name} {path}: {reason(error)}"))
                raise OSError(code, os.strerror(code)) from error

        setattr(self, name, guarded)
        return guarded
