"""Whatever a record claims, commands end soon, in bounded memory, and with no wrong bytes."""

import json

import pytest

from ecstore import UnavailableError
from ecstore.format import keys
from tests.hostile.cage import output_of
from tests.hostile.cases import CASES
from tests.hostile.forgery import CONTENTS, Forgery


def trial(*seeds):
    lines = map(json.loads, output_of("trial", *seeds).splitlines())
    return {line["case"]: line for line in lines}


@pytest.fixture(scope="module")
def results():
    return trial()


@pytest.mark.parametrize("name", CASES)
def test_a_forged_record_is_refused_with_its_cause_and_stops_no_scrub(results, name):
    case, said = CASES[name], results[name]["said"]
    assert results[name]["broken"] == []
    assert said["cat"]["status"] == (case.cause is not None)
    assert (case.cause or "") in said["cat"]["text"]
    if case.pool_wide and "gc" in case.also:
        assert 0 not in [said[command]["status"] for command in ("ls", "scrub", "repair", "gc")]
    if not case.pool_wide:
        shallow, deep = (
            json.JSONDecoder().raw_decode(said[c]["text"])[0] for c in ("scrub", "repair")
        )
        assert min(shallow["objects"], deep["objects"]) >= 3
        assert ("vault/victim" in deep["lost"]) == (case.cause is not None)
        assert not {"vault/bystander", "vault/small"} & {*shallow["lost"], *deep["lost"]}


def test_random_forgeries_break_no_rule():
    assert [line["broken"] for line in trial(0, 12).values()] == [[]] * 12


def test_the_last_epoch_stops_a_replacement_by_name(disks, tmp_path):
    for node in disks.nodes:
        (node / keys.claim_key(keys.descriptor_key(10**8 - 1, "0" * 32))).write_text("\n")
    with pytest.raises(UnavailableError, match="the last epoch"):
        disks.fs.replace_node("vault", str(disks.nodes[0]), str(tmp_path / "new"))


def test_thousands_of_heads_are_all_read_and_a_damaged_one_is_not_passed_over(tmp_path):
    (pool := Forgery(tmp_path)).index(copies=3000)
    fs = pool.client()
    assert fs.cat_file("vault/victim") == CONTENTS["victim"]
    assert len(fs.find("vault")) == len(CONTENTS)
    pool.put(keys.IndexName("f" * 32, 1).key, b"")
    with pytest.raises(UnavailableError, match="the head of the index f"):
        fs.find("vault")
