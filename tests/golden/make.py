"""Makes a golden pool: `python -m tests.golden.make NAME...`.

A golden pool is never made again. It stands for what users already hold, so a test that fails on
one has found a break in the format. For a new codec or feature, add a recipe under a new name.
"""

import hashlib
import json
import sys
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path

from blake3 import blake3

import ecstore
from ecstore.coding.registry import list_codecs
from tests.support.names import ODD_NAMES
from tests.support.pools import new_fs

POOLS = Path(__file__).parent / "pools"


class Recording:
    """A pool named `golden`, and an account of what it should hold that is kept apart from it."""

    def __init__(self, root, count, code, format=1, **options):
        self.root = root
        self.nodes = [root / f"node{index:02d}" for index in range(count)]
        ecstore.create_pool(
            "golden", self.nodes, code, home=root / "home", format=format, **options
        )
        self.files, self.deleted, self.kept = {}, [], {}
        self.connect()

    def connect(self, **sizes):
        self.fs = new_fs(home=str(self.root / "home"), auto_repair=False)
        self.fs._client.settings = replace(self.fs._client.settings, **sizes)

    def write(self, path, size, code=None):
        # It repeats, so that it compresses, but with a period that no block or row shares.
        period = hashlib.shake_128(ascii((path, size)).encode()).digest(251)
        content = (period * (size // 251 + 1))[:size]
        with self.fs.open(f"golden/{path}", "wb", code=code) as file:
            file.write(content)
        self.files[path] = blake3(content).hexdigest()

    def keep(self, path):
        self.kept[path] = [self.fs.info(f"golden/{path}")["version"], self.files[path]]

    def remove(self, path):
        self.fs.rm_file(f"golden/{path}")
        self.forget(path)

    def forget(self, path):
        self.deleted.append(path)
        return self.files.pop(path)


def sizes(root):
    pool = Recording(root, 6, "rs:k=4,m=2")
    for size in (0, 1, 16_384, 16_385, 140_001):
        pool.write(f"default/{size}", size)
    pool.connect(shard_size=8192, block_size=4096)
    for size in (32_768, 65_537):
        pool.write(f"segments/{size}", size)
    pool.write("segments/clay", 70_000, "clay:k=4,m=2")
    pool.write("segments/fewer-shards-than-nodes", 40_000, "rs:k=2,m=1")
    return pool


def secrets(root):
    pool = Recording(root, 6, "rs:k=4,m=2+secure:nodes=1")
    pool.connect(shard_size=1024, block_size=512)
    for size in (0, 1, 3072 - 10, 7000):  # the third's digest straddles two segments
        pool.write(f"rs/{size}", size)
    pool.write("clay", 4000, "clay:k=4,m=2+secure:nodes=2")
    pool.write("watched-repairs", 2000, "clay:k=4,m=2+secure:nodes=1,repairs=1")
    return pool


def names(root):
    pool = Recording(root, 3, "rs:k=2,m=1")
    for path in ODD_NAMES:
        pool.write(path, 9)
    pool.write("語" * 90 + "/striped", 17_000)
    pool.write("É" * 99, 1)
    pool.remove("É" * 99)
    return pool


def history(root):
    pool = Recording(root, 4, "rs:k=2,m=2", keep_versions="200y")
    for path in ("overwritten", "deleted", "moved", "copied", "recoded", "revived"):
        pool.write(path, 17_000)
    pool.keep("overwritten")
    pool.write("overwritten", 5)
    pool.keep("deleted")
    pool.remove("deleted")
    pool.fs.rm_file("golden/revived")
    pool.write("revived", 18_000)
    pool.fs.mv("golden/moved", "golden/moved-to")
    pool.files["moved-to"] = pool.forget("moved")
    pool.fs.cp_file("golden/copied", "golden/copy")
    pool.files["copy"] = pool.files["copied"]
    pool.fs.recode("golden/recoded", "clay:k=2,m=2")
    old, pool.nodes[1] = pool.nodes[1], root / "node01-new"
    pool.fs.replace_node("golden", str(old), str(pool.nodes[1]))
    pool.write("after-the-replacement", 17_001)
    return pool


def codecs(root):
    specs = {codec.name: codec.example for codec in list_codecs()}
    pool = Recording(root, max(ecstore.get_code(spec).n for spec in specs.values()), "rs:k=4,m=2")
    pool.connect(inline_size=0)
    for name, spec in specs.items():
        pool.write(name, 2999, spec)
    return pool


RECIPES = {recipe.__name__: recipe for recipe in (sizes, secrets, names, history, codecs)}


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    member.mtime = int(member.mtime)
    return member


def make(name, folder=POOLS):
    archive, index = folder / f"{name}.tar.xz", folder / f"{name}.json"
    if archive.exists() or index.exists():
        raise FileExistsError(f"the golden pool {name!r} exists, and is never made again")
    with tempfile.TemporaryDirectory(prefix="golden-") as root:
        pool = RECIPES[name](Path(root))
        with tarfile.open(archive, "x:xz", preset=9) as tar:
            for node in pool.nodes:
                tar.add(node, node.name, filter=anonymous)
    contents = {"files": pool.files, "deleted": pool.deleted, "kept": pool.kept}
    index.write_text(json.dumps(contents, indent=1) + "\n")


if __name__ == "__main__":
    POOLS.mkdir(exist_ok=True)
    for wanted in sys.argv[1:] or sys.exit(f"name the pools to make: {', '.join(RECIPES)}"):
        make(wanted)
