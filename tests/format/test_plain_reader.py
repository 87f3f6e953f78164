"""docs/format.md is enough to recover what ecstore writes today."""

import ast
from pathlib import Path

import pytest

from ecstore.errors import DegradedWriteWarning
from tests.format import plain_reader
from tests.support.names import ODD_NAMES
from tests.support.pools import SMALL_SEGMENT, Disks, flip, noise

# Secret codes take seconds to certify, so tests/golden has it read those.
CODES = [
    "rs:k=4,m=2",
    "rs:k=2,m=1",
    "clay:k=4,m=2",
    "lrc:k=3,l=1,g=2",
]
SIZES = [0, 1, 16384, 16385, 24_000, 2 * SMALL_SEGMENT + 77]
# Each length at which the page says that a name gives way to its hash, and one either side.
LONG_NAMES = [
    *("n" * size for size in (255, 256)),
    *("d" * size + "/f" for size in (255, 256)),
    *(f"{'a' * 250}/{'b' * 250}/{'c' * size}/f" for size in (85, 86, 87)),
    *(f"{'a' * 250}/{'b' * 250}/{'g' * size}" for size in (128, 129, 130)),
]
RESERVED_NAMES = ["xl.meta", "con", "Con", "com0.x", "a.", ".versions", "a.rclonelink"]


def test_it_imports_nothing_from_ecstore():
    tree = ast.parse(Path(plain_reader.__file__).read_text())
    imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    imported |= {node.names[0].name for node in ast.walk(tree) if isinstance(node, ast.Import)}
    assert imported == {"json", "re", "pathlib", "numpy", "blake3", "xxhash"}


@pytest.mark.parametrize("code", CODES)
def test_it_recovers_files_with_any_node_missing(tmp_path, code):
    disks = Disks(tmp_path, code=code)
    files = {f"size/{size}": noise(size) for size in SIZES}
    disks.fs.pipe({f"vault/{path}": content for path, content in files.items()})
    for missing in disks.nodes:
        pool = plain_reader.Pool(set(disks.nodes) - {missing})
        assert {path: pool.read(path) for path in files} == files


def test_it_finds_odd_and_hashed_names(disks):
    paths = {*ODD_NAMES, *LONG_NAMES, *(f"r/{name}" for name in RESERVED_NAMES)}
    for path in paths:
        disks.fs.pipe_file(f"vault/{path}", ascii(path).encode())
    pool = plain_reader.Pool(disks.nodes[1:])
    assert pool.paths() == sorted(paths)
    assert [pool.read(path) for path in paths] == [ascii(path).encode() for path in paths]


def test_it_finds_the_current_version(disks):
    for path in ("replaced", "removed", "moved", "copied"):
        disks.fs.pipe_file(f"vault/{path}", noise(20_000))
    disks.unplug(0, 1)
    with pytest.warns(DegradedWriteWarning):
        disks.client().pipe_file("vault/replaced", b"new")
        disks.client().rm("vault/removed")
    disks.plug_in(0, 1)
    disks.fs.mv("vault/moved", "vault/arrived")
    disks.fs.copy("vault/copied", "vault/copy")
    pool = plain_reader.Pool(disks.nodes[:4])  # only two of these saw the changes
    assert {path: pool.read(path) for path in pool.paths()} == {
        "replaced": b"new",
        **dict.fromkeys(["arrived", "copied", "copy"], noise(20_000)),
    }


def test_it_passes_over_damage_and_knows_when_too_little_is_left(disks):
    disks.fs.pipe_file("vault/a", noise(50_000))
    flip(disks.manifests("a")[0], 60)
    for shard in (0, 1):
        flip(disks.shard("a", shard), 5000)
    assert plain_reader.Pool(disks.nodes).read("a") == noise(50_000)
    flip(disks.shard("a", 2), 5000)
    with pytest.raises(plain_reader.UnreadableError, match="too few"):
        plain_reader.Pool(disks.nodes).read("a")
