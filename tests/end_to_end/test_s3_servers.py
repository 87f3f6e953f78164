"""Six separate servers, killed and frozen."""

import errno
import filecmp
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

import ecstore
from ecstore.testing import Cluster
from tests.support.names import ODD_NAMES
from tests.support.pools import SMALL_SHARD, new_fs, noise

pytestmark = pytest.mark.filterwarnings("ignore::ecstore.DegradedWriteWarning")

DATA = noise(1_000_001)
# Far longer than a test may run, so that waiting on a frozen server even once fails it.
PATIENT = {"request_timeout": 3600, "connect_timeout": 3600}


@pytest.fixture
def cluster(tmp_path):
    """Not the run's own: reviving servers costs more than new ones, and idle ones are not free."""
    with Cluster(6, tmp_path / "servers") as started:
        ecstore.create_pool("vault", started.urls("shared"))
        yield started


def test_real_files_come_back_with_two_servers_killed_and_three_is_eio(cluster, tmp_path):
    source = shutil.copytree(
        os.path.join(sysconfig.get_path("stdlib"), "json"),
        tmp_path / "source",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (source / "large").write_bytes(DATA)
    fs = new_fs(SMALL_SHARD)
    fs.put(source, "vault/tree", recursive=True)
    for code in ("clay:k=4,m=2", "lrc:k=3,l=2,g=1", "clay:k=4,m=2+secure:nodes=1"):
        fs.pipe_file(f"vault/{code}", DATA, code=code)
    cluster[1].kill()
    cluster[4].kill()
    new_fs().get("vault/tree", tmp_path / "back", recursive=True)
    names = sorted(os.listdir(source))
    assert filecmp.cmpfiles(source, tmp_path / "back", names, shallow=False) == (names, [], [])
    for path in fs.glob("vault/*:*"):
        assert fs.cat_file(path) == DATA
        assert fs.cat_file(path, start=70_000, end=70_100) == DATA[70_000:70_100]
    cluster[5].kill()
    with pytest.raises(ecstore.UnavailableError) as caught:
        fs.cat_file("vault/tree/large")
    assert caught.value.errno == errno.EIO
    refused = [node for node, answer in caught.value.answers.items() if "refused" in answer]
    assert sorted(node.rpartition(":")[2] for node in refused) == sorted(
        cluster[index].endpoint.rpartition(":")[2] for index in (1, 4, 5)
    )


@pytest.mark.timeout(120)
def test_a_frozen_server_holds_up_no_read_listing_write_or_exit(cluster):
    fs = new_fs(SMALL_SHARD, **PATIENT)
    fs.pipe({f"vault/d/{index}": DATA for index in range(3)})
    cluster[0].freeze()
    assert set(fs.cat("vault/d", recursive=True).values()) == {DATA}
    with pytest.warns(ecstore.DegradedWriteWarning):
        fs.pipe_file("vault/new", DATA)
    source = f"""
import fsspec
fs = fsspec.filesystem("ecstore", **{PATIENT})
assert [len(fs.cat_file(path)) for path in fs.find("vault")] == [{len(DATA)}] * 4
"""
    subprocess.run([sys.executable, "-c", source], check=True)
    cluster[0].thaw()
    assert "vault/new" in new_fs().repair("vault").repaired
    assert new_fs().scrub("vault", deep=True).exit_status == 0


@pytest.mark.parametrize("server", ["s3_server", "rclone_server"])
def test_odd_names_and_every_operation_on_each_kind_of_server(request, server, prefix):
    server = request.getfixturevalue(server)
    urls = [f"{server.url('shared', f'{prefix}/{i}')}&domain={i}" for i in range(2)]
    ecstore.create_pool("vault", urls)
    fs = new_fs(SMALL_SHARD)
    files = {f"vault/d/{name}": repr(name).encode() for name in ODD_NAMES}
    fs.pipe(files)
    assert fs.cat("vault/d", recursive=True) == files
    assert {"vault/d/x.versions", "vault/d/Case", "vault/d/deep"} < set(fs.ls("vault/d", False))
    fs.pipe_file("vault/e/a", DATA)
    fs.mv("vault/e/a", "vault/b")
    assert (fs.cat_file("vault/b"), fs.exists("vault/e")) == (DATA, False)
    assert fs.gc("vault").bytes_freed == 0


def test_a_wrong_key_is_named_and_creates_nothing(s3_server, prefix, tmp_path, home):
    nodes = [str(tmp_path / "disk"), s3_server.url("shared", prefix)]
    result = subprocess.run(
        [sys.executable, "-m", "ecstore", "init", "vault", *nodes],
        env=os.environ | {"AWS_SECRET_ACCESS_KEY": "not-the-key"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1
    assert "403" in result.stderr and prefix in result.stderr
    assert "not-the-key" not in result.stderr
    assert os.listdir(tmp_path) == []
