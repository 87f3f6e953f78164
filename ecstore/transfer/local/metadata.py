"""Reads and sets a local file's time, mode, owner and extended attributes. Follows no link."""

import base64
import errno
import functools
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ecstore.errors import UsageError
from ecstore.format import names
from ecstore.format.records import Attributes, Metadata
from ecstore.transfer.local.attributes import OnDisk
from ecstore.util import long_paths
from ecstore.util.local_names import to_local, to_stored

if sys.platform != "win32":
    import grp
    import pwd

_NONE = Attributes()
_OWNER = "uid", "gid", "user", "group"
_SET_ID = stat.S_ISUID | stat.S_ISGID
_MOST_XATTR_BYTES = 256 * 1024
_REFUSED = errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS


class Keep(NamedTuple):
    """What a transfer was asked to keep, besides times and modes."""

    owner: bool = False
    xattrs: bool = False
    sparse: bool = False


def to_keep(archive: bool, owner: bool, xattrs: bool, sparse: bool) -> Keep | None:
    """From the options of a copy."""
    if not archive and (owner or xattrs or sparse):
        raise UsageError(
            "owner, xattrs and sparse belong to an archive copy; add -a, or archive=True"
        )
    return Keep(owner, xattrs, sparse) if archive else None


def read(
    path: str,
    status: os.stat_result,
    keep: Keep,
    *,
    link_group: str | None = None,
    mount_point: bool = False,
) -> Metadata:
    fields: dict[str, Any] = {}
    if link_group and status.st_nlink > 1:  # some disks give one inode number to several files
        fields["link_group"] = link_group
    if mount_point:
        fields["mount_point"] = True
    if keep.owner:
        uid, gid = status.st_uid, status.st_gid
        fields |= {"uid": uid, "gid": gid, "user": name_of(uid, True), "group": name_of(gid, False)}
    if keep.xattrs and (xattrs := long_paths.xattrs(path)):
        fields["xattrs"] = encode_xattrs(xattrs, path)
    kind = OnDisk.of(status).type
    mode = None if kind == "link" else stat.S_IMODE(status.st_mode)
    return Metadata(status.st_mtime_ns, mode, kind, Attributes(**fields) if fields else None)


def carry_over(local: Metadata, stored: Metadata, keep: Keep) -> Metadata:
    """What was stored earlier, and not asked for this time, stays."""
    if (old := stored.attributes) is None:
        return local
    unasked = (*(() if keep.owner else _OWNER), *(() if keep.xattrs else ("xattrs",)))
    return changed(local, **{field: getattr(old, field) for field in unasked})


def changed(metadata: Metadata, **fields: Any) -> Metadata:
    attributes = (metadata.attributes or _NONE).model_copy(update=fields)
    return metadata._replace(attributes=None if attributes == _NONE else attributes)


def differs(path: str, status: os.stat_result, wanted: Metadata, keep: Keep) -> bool:
    """Whether `apply` has anything to do."""
    return (
        status.st_mtime_ns != wanted.mtime_ns
        or _mode(status, wanted, keep) not in (None, stat.S_IMODE(status.st_mode))
        or _owner(wanted, keep) not in (None, (status.st_uid, status.st_gid))
        or bool(_xattr_changes(path, wanted, keep))
    )


def apply(path: str, wanted: Metadata, keep: Keep) -> list[str]:
    """Returns warnings of what could not be kept."""
    warnings: list[str] = []

    def unless_refused(what: str, change: Callable[..., None], *values: Any) -> None:
        try:
            change(path, *values)
        except OSError as error:
            if error.errno not in _REFUSED:
                raise
            warnings.append(f"the target's disk refuses to set {what}")

    status = long_paths.status(path)
    if OnDisk.of(status).type != wanted.type:
        raise OSError(errno.ESTALE, f"It is no longer a {wanted.type}", path)
    # The owner comes first, since changing it clears set-id bits and capabilities.
    if (owner := _owner(wanted, keep)) and owner != (status.st_uid, status.st_gid):
        unless_refused("owners; only root may", long_paths.set_owner, *owner)
        status = long_paths.status(path)
    mode = _mode(status, wanted, keep)
    if changes := _xattr_changes(path, wanted, keep):
        if mode is not None and not status.st_mode & stat.S_IWUSR:
            writable = stat.S_IMODE(status.st_mode) | stat.S_IWUSR
            unless_refused("permissions", long_paths.set_mode, writable)
        for name, value in changes.items():
            unless_refused("some extended attributes", long_paths.set_xattr, name, value)
    if mode is not None:
        if (wanted.mode or 0) & ~mode:
            warnings.append("setuid, setgid and sticky bits were not restored; see --owner")
        unless_refused("permissions", long_paths.set_mode, mode)
    if wanted.mtime_ns is not None:
        try:
            long_paths.set_times(path, time.time_ns(), wanted.mtime_ns)
        except OSError as error:
            if wanted.type == "file" or error.errno not in _REFUSED:
                raise
            warnings.append("the target's disk refuses to set the times of some folders or links")
    return warnings


def _mode(status: os.stat_result, wanted: Metadata, keep: Keep) -> int | None:
    """A set-id bit would lend the rights of whoever owns the file, so it needs the right owner."""
    if wanted.mode is None or wanted.type == "link":
        return None
    if _owner(wanted, keep) == (status.st_uid, status.st_gid):
        return wanted.mode
    if wanted.type == "folder":  # as with chmod, it keeps the set-id bits that it has
        return wanted.mode & ~_SET_ID | status.st_mode & _SET_ID
    same = stat.S_IMODE(status.st_mode) == wanted.mode and status.st_mtime_ns == wanted.mtime_ns
    return wanted.mode if same else wanted.mode & 0o777


def _owner(wanted: Metadata, keep: Keep) -> tuple[int, int] | None:
    """By name where this system knows it, and else by number."""
    stored = wanted.attributes
    if not (keep.owner and stored) or stored.uid is None or stored.gid is None:
        return None
    return number_of(stored.user, stored.uid, True), number_of(stored.group, stored.gid, False)


@functools.lru_cache(1024)
def name_of(number: int, of_user: bool) -> str | None:
    if sys.platform != "win32":
        with suppress(KeyError):
            name = pwd.getpwuid(number).pw_name if of_user else grp.getgrgid(number).gr_name
            return name if name and name.isprintable() else None
    return None


@functools.lru_cache(1024)
def number_of(name: str | None, stored: int, of_user: bool) -> int:
    if sys.platform != "win32" and name and name != name_of(stored, of_user):
        with suppress(KeyError, ValueError):
            return pwd.getpwnam(name).pw_uid if of_user else grp.getgrnam(name).gr_gid
    return stored


def _xattr_changes(path: str, wanted: Metadata, keep: Keep) -> dict[str, bytes | None]:
    """None removes one. Those outside `user.` can grant rights, so they must be asked for."""
    stored = decode_xattrs((wanted.attributes or _NONE).xattrs or {}, path)
    stored = {k: v for k, v in stored.items() if keep.xattrs or k.startswith("user.")}
    if not (stored or keep.xattrs):
        return {}
    there = long_paths.xattrs(path)
    # The system labels new files by itself.
    extra = (k for k in there if keep.xattrs and k not in stored and not k.startswith("security."))
    return dict.fromkeys(extra) | {k: v for k, v in stored.items() if there.get(k) != v}


def encode_xattrs(xattrs: dict[str, bytes], path: str) -> dict[str, str]:
    if sum(len(name) + len(value) for name, value in xattrs.items()) > _MOST_XATTR_BYTES:
        raise OSError(errno.E2BIG, "Its extended attributes take over 256 KiB", path)
    if odd := [name for name in xattrs if not names.is_storable(name)]:
        raise OSError(errno.EINVAL, f"The extended attribute {odd[0]!r} cannot be stored", path)
    return {
        names.escape(to_stored(k)): base64.b64encode(xattrs[k]).decode() for k in sorted(xattrs)
    }


def decode_xattrs(xattrs: dict[str, str], path: str) -> dict[str, bytes]:
    try:
        return {
            to_local(names.unescape(name)): base64.b64decode(value, validate=True)
            for name, value in xattrs.items()
        }
    except ValueError:
        raise OSError(errno.EINVAL, "Its stored extended attributes are malformed", path) from None
