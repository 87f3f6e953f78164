"""Replacing a node of a pool that has packs and indexes."""

import shutil

import pytest

from ecstore import UnavailableError
from tests.store.write.test_batch import contents, in_batch, small_client, tree
from tests.support.pools import flip, noise

FILES = tree(40) | {"large": noise(300_000)}


def replace_first(disks, **options):
    new = disks.nodes[0].with_name("new")
    report = disks.client(**options).replace_node("vault", str(disks.nodes[0]), str(new))
    disks.nodes[0] = new
    return report


@pytest.mark.parametrize("answers", [True, False])
@pytest.mark.parametrize("code", ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=2,l=2,g=2"])
def test_the_new_node_gets_all_that_the_old_one_had(disks, code, answers):
    assert not in_batch(small_client(disks), FILES, code)

    def held():
        node = disks.nodes[0]
        files = (file for part in ("data", "index", "pages") for file in (node / part).rglob("*"))
        return {file.relative_to(node): file.read_bytes() for file in files if file.is_file()}

    before = held()
    if not answers:
        disks.unplug(0)
    assert replace_first(disks).exit_status == 0
    assert held() == before


def test_what_only_the_old_node_has_whole_is_saved(disks):
    assert not in_batch(small_client(disks), FILES)
    for file in disks.files("pages/*/*")[1:] + disks.files("index/*")[1:]:
        flip(file, 50)
    for node in disks.nodes[1:3]:
        shutil.rmtree(node / "data")
    disks.unplug(0)
    with pytest.raises(UnavailableError, match=r"the index [0-9a-f]+ cannot be read without"):
        replace_first(disks)
    disks.plug_in(0)
    assert replace_first(disks).exit_status == 0
    assert contents(disks.client()) == FILES


def test_a_pack_that_needs_the_old_node_stops_its_replacement(disks):
    assert not in_batch(small_client(disks), tree(20))
    for node in disks.nodes[1:3]:
        shutil.rmtree(node / "data")
    disks.unplug(0)
    with pytest.raises(UnavailableError, match="the pack that holds"):
        replace_first(disks)


@pytest.mark.parametrize("keys", ["index/*", "pages/*/*"])
def test_an_index_with_no_whole_copy_does_not_turn_into_an_empty_one(disks, keys):
    assert not in_batch(small_client(disks), {f"f{n:02}": b"x" for n in range(60)})
    for head in disks.files("index/*")[4:]:
        head.unlink()
    for file in disks.files(keys):
        flip(file, 50)
    assert replace_first(disks).damaged_indexes
    disks.unplug(1, 2, 3)
    with pytest.raises(UnavailableError, match="of the index"):
        disks.client().exists("vault/f00")


def test_packed_secrets_are_shown_to_no_domain_twice(disks):
    assert not in_batch(small_client(disks), tree(20), "rs:k=4,m=2+secure:nodes=1")
    first = disks.nodes[0]
    assert replace_first(disks).exit_status == 0
    assert contents(disks.client()) == tree(20)
    shutil.rmtree(first)
    with pytest.raises(ValueError, match="choose a node in another domain"):
        disks.client().replace_node("vault", str(disks.nodes[1]), str(first))
