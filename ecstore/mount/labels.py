"""What the kernel is told of a file, link or folder, and the changes that it can ask for."""

import errno
import os
import stat
from typing import NamedTuple, Self

from ecstore.format.keys import FileType
from ecstore.format.records import Attributes, Manifest, Metadata
from ecstore.transfer.local import metadata
from ecstore.util.local_names import to_local, to_stored

KINDS = {"file": stat.S_IFREG, "link": stat.S_IFLNK, "folder": stat.S_IFDIR}
DEFAULT_MODES = {"file": 0o644, "link": 0o777, "folder": 0o755}

XATTR_PREFIX = "user."
"""The others grant rights, and the kernel asks for one of them before every write."""


class Labels(NamedTuple):
    size: int
    mode: int
    mtime_ns: int
    identity: object = None
    """Equal for two files only if their bytes are. None for a folder."""
    type: FileType = "folder"
    attributes: Attributes | None = None

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        entry = manifest.entry
        mode = DEFAULT_MODES[entry.type] if manifest.mode is None else manifest.mode
        identity = None if entry.type == "folder" else entry.order
        return cls(entry.size, mode, entry.mtime_ns, identity, entry.type, manifest.attributes)

    @property
    def metadata(self) -> Metadata:
        mode = None if self.type == "link" else self.mode
        return Metadata(self.mtime_ns, mode, self.type, self.attributes)

    @property
    def link_group(self) -> str | None:
        return self.attributes.link_group if self.attributes else None

    @property
    def owner(self) -> tuple[int, int]:
        """Only root is shown other users, since anyone else would be locked out of their files."""
        stored, mounter = self.attributes, os.getuid()
        if stored is None or stored.uid is None or stored.gid is None:
            return mounter, os.getgid()
        user = mounter or metadata.number_of(stored.user, stored.uid, True)
        return user, metadata.number_of(stored.group, stored.gid, False)

    @property
    def xattrs(self) -> dict[str, bytes]:
        stored = self.attributes.xattrs if self.attributes else None
        return {to_stored(k): v for k, v in metadata.decode_xattrs(stored or {}, "").items()}

    def having(self, **attributes: object) -> Self:
        return self._replace(attributes=metadata.changed(self.metadata, **attributes).attributes)

    def with_owner(self, uid: int, gid: int) -> Self:
        """-1 leaves one of the two as it is."""
        uid, gid = self.owner[0] if uid < 0 else uid, self.owner[1] if gid < 0 else gid
        if (uid, gid) == self.owner:
            return self
        user, group = metadata.name_of(uid, True), metadata.name_of(gid, False)
        return self.having(uid=uid, gid=gid, user=user, group=group)

    def with_xattr(self, name: str, value: bytes | None, flags: int) -> Self:
        """None removes it. The flags are those of `setxattr`."""
        xattrs = self.xattrs
        if name in xattrs and flags & os.XATTR_CREATE:
            raise OSError(errno.EEXIST, "The attribute exists")
        if name not in xattrs and flags & os.XATTR_REPLACE:
            raise no_such_xattr()
        if xattrs.get(name) == value:
            return self
        kept = {to_local(k): v for k, v in (xattrs | {name: value}).items() if v is not None}
        return self.having(xattrs=metadata.encode_xattrs(kept, "") or None)


def no_such_xattr() -> OSError:
    return OSError(errno.ENODATA, "No such attribute")
