import os

import pytest

from tests.fs.test_past import now
from tests.support.pools import Disks
from tests.support.trees import contents


@pytest.fixture
def disks(tmp_path):
    return Disks(tmp_path, 3, keep_versions="30d")


def test_a_mount_shows_the_past_and_changes_nothing(disks, mount):
    disks.fs.pipe({"vault/a": b"one", "vault/d/gone": b"gone"})
    then = now()
    disks.fs.pipe({"vault/a": b"two", "vault/new": b"new"})
    disks.fs.rm("vault/d/gone")
    directory = mount("--at", then.isoformat()).directory
    assert contents(directory) == {"a": b"one", "d/gone": b"gone"}
    assert os.statvfs(directory).f_blocks
    with pytest.raises(OSError, match="Read-only file system"):
        (directory / "a").unlink()
