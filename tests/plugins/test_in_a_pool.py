import subprocess
import sys

import pytest

from tests.plugins.catalogue import EXAMPLES, spec_of
from tests.support.pools import Disks, noise

WIDTH = 8192  # of a sub-chunk: worth more than a request, so that a repair reads across no gap


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """One for the whole module, which shares a pool."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECSTORE_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(scope="module")
def disks(home, tmp_path_factory):
    disks = Disks(tmp_path_factory.mktemp("nodes"), max(example.n for example in EXAMPLES))
    disks.fs = disks.client(shard_size=2**20)
    return disks


@pytest.mark.parametrize("example", EXAMPLES, ids=spec_of)
def test_round_trip_degraded_range_read_and_repair_at_the_planned_traffic(
    disks, example, monkeypatch
):
    # On a busy machine a read may avoid the node as late, and so never miss its shard.
    monkeypatch.setattr("ecstore.store.cluster.health.troubles", lambda *args: {})
    fs, name, data = disks.fs, str(EXAMPLES.index(example)), noise(example.data * WIDTH)
    fs.pipe_file(f"vault/{name}", data, code=example.spec)
    assert fs.cat_file(f"vault/{name}") == data

    shard = disks.shard(name, 0)
    whole, degraded = shard.read_bytes(), fs.stats()["degraded_reads"]
    shard.unlink()
    assert fs.cat_file(f"vault/{name}", 100, 5000) == data[100:5000]
    assert fs.stats()["degraded_reads"] > degraded

    report = fs.repair(f"vault/{name}")
    assert (report.exit_status, shard.read_bytes()) == (0, whole)
    planned = next(iter(example.repairs))
    assert report.rebuild_bytes_read / WIDTH == pytest.approx(planned, abs=0.25)


def test_a_stored_gabidulin_code_is_read_and_repaired_without_galois(disks):
    disks.fs.pipe_file("vault/wide", b"wide" * 9999, code="gabidulin:k=9,groups=4-4-3")
    for shard in range(3):  # more than their group can mend, so the larger field is at work
        disks.shard("wide", shard).unlink()
    script = """if True:
        import fsspec, sys
        fs = fsspec.filesystem("ecstore", auto_repair=False)
        assert fs.cat_file("vault/wide") == b"wide" * 9999
        assert fs.repair("vault/wide").repaired == ["vault/wide"]
        assert "galois" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)
    assert disks.fs.scrub("vault/wide", deep=True).damage == []
