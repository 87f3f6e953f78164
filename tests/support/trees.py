"""Folders of files, to sync and to compare."""

import os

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
