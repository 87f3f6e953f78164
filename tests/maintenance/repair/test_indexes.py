"""Scrub and repair of the indexes themselves, on real directories."""

from ecstore.maintenance.repair.indexes import level_indexes
from ecstore.util.loop import run
from tests.store.write.test_batch import contents, in_batch, small_client, tree


def test_levelling_copies_a_merged_index_and_removes_its_inputs(disks):
    fs, files = small_client(disks), {}
    for number in range(8):
        if number == 7:
            disks.unplug(5)
        batch = {f"{number}/{path}": data for path, data in tree(20).items()}
        assert not in_batch(fs, batch)
        files |= batch
    disks.plug_in(5)
    assert len(disks.files("index/*")) == 5 + 7
    assert not run(level_indexes(disks.client()._client.pool("vault")))
    assert len(disks.files("index/*")) == 6
    assert len({head.name for head in disks.files("index/*")}) == 1
    assert contents(disks.client()) == files
