"""Scrub and repair of the indexes themselves, on real directories."""

import pytest

from ecstore import DegradedWriteWarning
from ecstore.format.rows import sort_key
from ecstore.maintenance.repair.indexes import level_indexes
from ecstore.util.loop import run
from tests.store.write.test_batch import contents, in_batch, small_client, tree
from tests.support.pools import flip, noise

FILES = {f"d/f{number:02}": noise(500, number) for number in range(60)}


@pytest.fixture
def stored(disks):
    assert not in_batch(small_client(disks), FILES)
    return disks


def leave_on_two_nodes(disks, files):
    """As a batch that was killed while publishing. Returns the shards that it wrote."""
    before = set(disks.files())
    assert not in_batch(small_client(disks), files)
    for head in [head for head in disks.files("index/*") if head not in before][2:]:
        head.unlink()
    return [shard for shard in disks.files("data/*/*") if shard not in before]


def test_levelling_copies_a_merged_index_and_removes_its_inputs(disks):
    fs = small_client(disks)
    batches = [{f"{n}/{path}": data for path, data in tree(20).items()} for n in range(8)]
    for batch in batches[:7]:
        assert not in_batch(fs, batch)
    disks.unplug(5)
    with pytest.warns(DegradedWriteWarning):
        assert not in_batch(fs, batches[7])
    disks.plug_in(5)
    assert len(disks.files("index/*")) == 5 + 7
    assert sum(bool(fault.index) for fault in disks.client().scrub("vault").damage) == 1
    assert not run(level_indexes(disks.client()._client.pool("vault")))
    assert len(disks.files("index/*")) == 6
    assert len({head.name for head in disks.files("index/*")}) == 1
    assert contents(disks.client()) == {k: v for batch in batches for k, v in batch.items()}


@pytest.mark.parametrize("keys", ["index/*", "pages/*/*"])
@pytest.mark.parametrize(
    ("harm", "deep"),
    [
        (lambda file: flip(file, 50), True),
        (lambda file: file.write_bytes(file.read_bytes()[:-1]), False),
        (lambda file: file.write_bytes(file.read_bytes() + b"x"), False),
        (lambda file: file.unlink(), False),
    ],
)
def test_a_damaged_copy_is_found_and_written_again(stored, keys, harm, deep):
    before = stored.snapshot()
    harm(stored.files(keys)[3])
    report = stored.client().scrub("vault", deep=deep)
    (fault,) = report.damage
    assert (fault.node, fault.index) == (str(stored.nodes[3]), stored.files("index/*")[0].stem)
    assert (report.exit_status, report.objects) == (3, len(FILES))
    assert stored.client().repair("vault", deep=deep).exit_status == 0
    assert stored.snapshot() == before


def test_copies_that_are_all_damaged_in_different_pages_are_repaired(stored):
    before = stored.snapshot()
    for number, part in enumerate(stored.files("pages/*/*")):
        flip(part, -1 if number % 2 else 0)
    assert stored.client().repair("vault", deep=True).exit_status == 0
    assert stored.snapshot() == before


def test_an_index_on_a_minority_is_merged_but_not_by_levelling(stored):
    leave_on_two_nodes(stored, {"d/f00": b"new", "e": noise(900)})
    before = stored.snapshot()
    run(level_indexes(stored.client()._client.pool("vault")))
    assert stored.snapshot() == before
    assert stored.client().scrub("vault").exit_status == 3
    assert stored.client().repair("vault").exit_status == 0
    assert len(stored.files("index/*")) == 12
    stored.unplug(0, 1)
    assert contents(stored.client()) == FILES | {"d/f00": b"new", "e": noise(900)}


def test_an_unacknowledged_index_that_cannot_be_read_is_not_spread(stored):
    for shard in leave_on_two_nodes(stored, {"d/f00": b"new"}):
        shard.unlink()
    before = stored.snapshot()
    assert "never acknowledged" in stored.client().repair("vault").errors["vault"]
    assert stored.snapshot() == before
    stored.fs.pipe_file("vault/d/f00", b"later")
    assert stored.client().repair("vault").exit_status == 0


@pytest.mark.parametrize("deep", [False, True])
def test_a_lost_page_is_named_and_the_rest_is_repaired(stored, deep):
    stored.fs.pipe_file("vault/d/f00", noise(100_000))
    for part in stored.files("pages/*/*"):
        flip(part, 0)
    for shard in stored.files("data/*/0.1"):
        shard.unlink()
    report = stored.client().repair("vault", deep=deep)
    (page,) = report.damaged_indexes
    assert (page.first, page.hides_files, page.obstacles) == ("vault/d/f00", True, [])
    rest = [f"vault/{path}" for path in FILES if sort_key(path) > sort_key(page.last[6:])]
    assert len(rest) == len(FILES) - page.rows
    assert (report.exit_status, report.lost, report.repaired) == (4, [], rest)
    assert stored.client().scrub("vault/d/f00").exit_status == 4
    assert not stored.client().scrub("vault/d/f59").damaged_indexes


def test_a_lost_head_is_never_healthy(stored):
    for head in stored.files("index/*"):
        flip(head, 50)
    report = stored.client().repair("vault")
    (head,) = report.damaged_indexes
    assert (report.exit_status, report.objects, head.first, head.rows) == (4, 0, None, len(FILES))


def test_a_damaged_index_that_never_counted_hides_nothing(stored):
    leave_on_two_nodes(stored, {"e": b"new"})
    for node in stored.nodes[:2]:
        flip(max(node.glob("index/*")), 50)
    report = stored.client().repair("vault")
    assert (report.exit_status, report.objects) == (3, len(FILES))
    assert [each.hides_files for each in report.damaged_indexes] == [False]
    assert len(stored.files("index/*")) == 8
