"""Folders of files, to sync and to compare."""

import os
import stat

OLD_NS = 1_600_000_000_123_456_789


def plant(root, files, mtime_ns=OLD_NS):
    for name, data in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, ns=(mtime_ns, mtime_ns))
    return root


def _files(root):
    found = (path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    return {path.relative_to(root).as_posix(): path for path in found}


def contents(root):
    return {name: path.read_bytes() for name, path in _files(root).items()}


def metadata(root):
    return {name: (p.stat().st_mtime_ns, p.stat().st_mode) for name, p in _files(root).items()}


def stored(fs, folder):
    return {path[len(folder) + 1 :]: fs.cat_file(path) for path in fs.find(folder)}


def plant_whole(root):
    """A tree with each thing that only format 2 can hold."""
    plant(root, {"a": b"tiny", "d/big": bytes(range(256)) * 200, "locked/in/f": b"f"})
    (root / "d/hollow/deeper").mkdir(parents=True)
    for name, target in {"link": "a", "d/up": "..", "locked/broken": "/no/such \udcff"}.items():
        (root / name).symlink_to(target)
    os.link(root / "d/big", root / "twin")
    for name, mode in {"d/hollow": 0o1770, "locked/in": 0o500, "locked": 0o555, "": 0o750}.items():
        (root / name).chmod(mode)
    for index, name in enumerate(survey(root)):
        os.utime(root / name, ns=(0, OLD_NS + index), follow_symlinks=False)
    return root


def survey(root):
    """By name, the mode, time, content or target, and first hard link of everything in a tree."""
    found, first = {}, {}
    below = (os.path.join(top, n) for top, folders, files in os.walk(root) for n in folders + files)
    for path in str(root), *sorted(below):
        name, status = os.path.relpath(path, root), os.lstat(path)
        content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
        if stat.S_ISREG(status.st_mode):
            content = (root / name).read_bytes()
        twin = first.setdefault(status.st_ino, name)
        found[name] = oct(status.st_mode), status.st_mtime_ns, content, twin
    return found
