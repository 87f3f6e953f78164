from random import Random

import pytest

import ecstore
from ecstore.maintenance.drill import run as drill
from ecstore.maintenance.drill import sampling
from ecstore.maintenance.drill.masking import Masked
from ecstore.store.read.reader import Reader
from ecstore.util.loop import run
from tests.support.pools import SMALL_SEGMENT, Disks, flip, new_fs, noise
from tests.support.wired import wired_pool

DATA = noise(40_000)


def shape(report):
    return [(r.code, r.masking, r.masked, r.sets, r.possible_sets, r.failed) for r in report.rows]


def test_each_file_is_drilled_to_its_own_tolerance(disks):
    disks.fs.pipe_file("vault/rs", DATA)
    disks.fs.pipe_file("vault/weak", DATA, code="rs:k=5,m=1")
    disks.fs.pipe_file("vault/empty", b"")
    report = disks.fs.drill("vault")
    assert shape(report) == [
        ("rs:k=4,m=2", "none", 0, 1, 1, 0),
        ("rs:k=4,m=2", "nodes", 1, 6, 6, 0),
        ("rs:k=4,m=2", "nodes", 2, 15, 15, 0),
        ("rs:k=5,m=1", "none", 0, 1, 1, 0),
        ("rs:k=5,m=1", "nodes", 1, 6, 6, 0),
        ("inline", "none", 0, 1, 1, 0),
        ("inline", "nodes", 1, 6, 6, 0),
        ("inline", "nodes", 2, 15, 15, 0),
    ]
    assert (report.exit_status, report.objects, report.drilled) == (0, 3, 3)
    assert all(row.mean_bytes > len(DATA) and row.mean_requests >= 8 for row in report.rows[:5])


def test_half_the_nodes_are_left_to_vote(tmp_path):
    disks = Disks(tmp_path, 4, "rs:k=1,m=3")
    disks.fs.pipe_file("vault/f", DATA)
    report = disks.fs.drill("vault")
    assert ([row.masked for row in report.rows], report.exit_status) == ([0, 1, 2], 0)


def test_domains_are_masked_whole(tmp_path):
    ecstore.create_pool("vault", [f"{tmp_path}/{i}?domain=host{i // 2}" for i in range(6)])
    fs = new_fs(auto_repair=False)
    fs.pipe_file("vault/f", DATA)
    (shard,) = tmp_path.glob("0/data/*/*")
    shard.unlink()
    report = fs.drill("vault", max_sets=3)
    assert shape(report)[-1] == ("rs:k=4,m=2", "domains", 1, 3, 3, 2)
    masked = [[name[-1] for name in failure.masked] for failure in report.failures[-2:]]
    assert masked == [["2", "3"], ["4", "5"]]


def test_rot_shows_as_the_exact_sets_that_would_be_fatal_and_is_not_repaired(disks):
    disks.fs.pipe_file("vault/f", DATA)
    rotten = str(disks.node_of("f", 5))
    flip(disks.shard("f", 5), 100)
    before, fs = disks.snapshot(), disks.client(auto_repair=True)
    report = fs.drill("vault")
    fs.wait_for_repairs()
    assert (report.exit_status, report.at_risk) == (3, ["vault/f"])
    assert len(report.failures) == 10
    assert all(len(each.masked) == 2 and rotten not in each.masked for each in report.failures)
    assert disks.snapshot() == before


def test_on_the_wire_it_only_reads(rclone_server, prefix):
    with wired_pool([rclone_server.endpoint] * 3, prefix) as wired:
        wired.fs.pipe_file("vault/f", DATA)
        (shard,) = rclone_server.directory.glob(f"data/shared/{prefix}/*/data/*/0.0")
        shard.write_bytes(bytes(shard.stat().st_size))
        for proxy in wired.proxies:
            proxy.log.clear()
        fs = new_fs()
        report = fs.drill("vault")
        fs.wait_for_repairs()
        requests = [request for proxy in wired.proxies for request in proxy.log]
    assert (report.exit_status, report.damaged, report.bytes_written) == (3, ["vault/f"], 0)
    assert {request.method for request in requests} == {"GET"}


def test_its_client_cannot_write(disks):
    async def write():
        pool = Masked(disks.fs._client.pool("vault"), ()).pool
        await pool.members.connect()
        await pool.members.nodes[0].write("probes/a", [b"a"])

    with pytest.raises(RuntimeError, match="changes nothing"):
        run(write())


def test_a_node_that_is_down_counts_on_top_of_each_set(disks):
    disks.fs.pipe_file("vault/f", DATA)
    disks.unplug(0)
    report = disks.fs.drill("vault")
    assert [row[2:] for row in shape(report)] == [(0, 1, 1, 0), (1, 5, 5, 0), (2, 10, 10, 10)]
    assert (report.exit_status, list(report.offline)) == (3, [str(disks.nodes[0])])


def test_a_manifest_on_too_few_nodes_is_at_risk(disks):
    disks.fs.pipe_file("vault/f", b"small")
    for manifest in disks.manifests("f")[2:]:
        flip(manifest, 100)
    report = disks.fs.drill("vault")
    assert [failure.masked for failure in report.failures] == [list(map(str, disks.nodes[:2]))]
    assert report.exit_status == 3


def test_rot_beyond_the_code_is_lost(disks):
    disks.fs.pipe_file("vault/f", DATA)
    for shard in range(3):
        flip(disks.shard("f", shard), 100)
    report = disks.fs.drill("vault")
    assert (report.exit_status, list(report.lost), report.rows) == (4, ["vault/f"], [])


@pytest.mark.parametrize("limits", [{}, {"max_bytes": "8K"}])
def test_wrong_bytes_from_a_degraded_read_are_caught(disks, monkeypatch, limits):
    disks.fs.pipe_file("vault/f", DATA)
    read_into = Reader.read_into

    async def miscoded(self, start, out):
        before = self.pool.degraded_reads
        await read_into(self, start, out)
        out[0] ^= self.pool.degraded_reads > before

    monkeypatch.setattr(Reader, "read_into", miscoded)
    report = disks.fs.drill("vault", max_sets=6, **limits)
    assert [row.failed for row in report.rows[:2]] == [0, 4]  # two nodes hold only parity
    assert ("other bytes" if limits else "digest") in report.failures[0].problem


def test_a_sample_does_not_hide_missing_shards(disks):
    disks.fs.pipe({f"vault/{name}": DATA for name in "abcd"})
    disks.fs.pipe_file("vault/big", noise(5 * SMALL_SEGMENT))
    disks.shard("big", 0, segment=3).unlink()
    for shard in range(3):
        disks.shard("c", shard).unlink()
    report = disks.fs.drill("vault", max_files=1, max_bytes="20K", max_sets=6)
    assert (report.at_risk, report.read_in_part) == (["vault/big"], ["vault/big"])
    assert (list(report.lost), report.objects, report.unsampled) == (["vault/c"], 5, 3)
    assert report.rows[0].mean_bytes < SMALL_SEGMENT


def test_the_seed_decides_the_sample(disks):
    disks.fs.pipe({f"vault/{name}": DATA for name in "abcde"})

    def sample(seed):
        report = disks.fs.drill("vault", max_files=2, max_bytes=100, max_sets=1, seed=seed)
        assert (report.exit_status, report.rows[-1].sets) == (0, 1)
        return report.read_in_part

    assert sample(0) == sample(0) != sample(1)


@pytest.mark.parametrize("code", ["clay:k=4,m=2", "rs:k=4,m=2+secure:nodes=1"])
def test_other_codes_whole_and_in_part(disks, code):
    disks.fs.pipe_file("vault/f", noise(SMALL_SEGMENT + 1), code=code)
    for max_bytes in ("1M", "9K"):
        report = disks.fs.drill("vault", max_bytes=max_bytes, max_sets=2)
        assert (report.exit_status, [row.reads for row in report.rows]) == (0, [1, 2, 2])


def test_a_file_that_is_replaced_meanwhile_is_no_failure(disks, monkeypatch):
    disks.fs.pipe({"vault/f": DATA, "vault/g": DATA})
    measure, writer = drill.measure, disks.client()

    async def interrupted(masked, subject):
        if len(subject.costs) == 2 and subject.reader.path == "vault/f":
            await writer._pipe_file("vault/f", b"new")
        return await measure(masked, subject)

    monkeypatch.setattr(drill, "measure", interrupted)
    report = disks.fs.drill("vault", max_sets=2)
    assert (report.exit_status, report.changed, report.drilled) == (0, ["vault/f"], 1)


def test_bad_input(disks):
    disks.fs.pipe_file("vault/gone", b"")
    disks.fs.rm_file("vault/gone")
    for path in ("vault/gone", "vault/never"):
        with pytest.raises(FileNotFoundError):
            disks.fs.drill(path)
    with pytest.raises(ValueError, match="max_sets must be"):
        disks.fs.drill("vault", max_sets=0)


def test_sets_are_distinct_even_among_very_many():
    sets = sampling.pick_sets([str(i) for i in range(200)], 50, 20, Random(0))
    assert len(set(map(frozenset, sets))) == 20 and {len(set(each)) for each in sets} == {50}


def test_small_files_leave_their_share_to_large_ones():
    assert sampling.fair_share([10, 20, 500, 900], 230) == 100
    assert sampling.fair_share([10, 20], 230) == 20


def test_packed_files_are_sampled_beside_the_others(disks):
    packed = {f"vault/d/{number:02}": noise(2000, number) for number in range(40)}
    disks.fs.pipe(packed, code="clay:k=4,m=2")
    disks.fs.pipe_file("vault/alone", noise(50_000))
    report = disks.fs.drill("vault", max_files=2, max_sets=2, max_bytes=2000)
    assert (report.exit_status, report.objects, report.drilled) == (0, 41, 2)
    assert len({row.code for row in report.rows}) == 2
    for shard in disks.files("data/*/0.5"):
        shard.unlink()
    report = disks.fs.drill("vault/d", max_files=1, max_sets=1)
    assert (report.exit_status, report.damaged) == (3, sorted(packed))
