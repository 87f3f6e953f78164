import json

import pytest
from blake3 import blake3

from ecstore.format.keys import Entry
from ecstore.format.records import CorruptRecordError, Manifest, UnsupportedFormatError

POOL = "1" * 32
ENTRY = Entry(5, "a" * 16, 0, "b" * 32, "tiny", 3, 7)
MANIFEST = Manifest(pool_id=POOL, escaped_path="d/!f", entry_name=str(ENTRY), attachment=b"a\nb")


def resealed(**changes):
    _, header, attachment = MANIFEST.encode().split(b"\n", 2)
    body = json.dumps(json.loads(header) | changes).encode() + b"\n" + attachment
    return blake3(body).hexdigest(16).encode() + b"\n" + body


def test_a_manifest_round_trips():
    decoded = Manifest.decode(MANIFEST.encode()).check(POOL, f"names/d/@/!f/{ENTRY}")
    assert (decoded.path, decoded.entry, decoded.attachment) == ("d/F", ENTRY, b"a\nb")


def test_every_flip_and_every_cut_is_noticed():
    stored = MANIFEST.encode()
    for offset in range(len(stored)):
        flipped = stored[:offset] + bytes([stored[offset] ^ 1]) + stored[offset + 1 :]
        for damaged in (flipped, stored[:offset]):
            with pytest.raises(CorruptRecordError):
                Manifest.decode(damaged)


@pytest.mark.parametrize(("pool", "folder"), [("2" * 32, "names/d/@/!f/"), (POOL, "names/@/g/")])
def test_a_whole_manifest_in_the_wrong_place_is_refused(pool, folder):
    with pytest.raises(CorruptRecordError, match="another version"):
        MANIFEST.check(pool, folder + str(ENTRY))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"format": 3}, "format 3"),
        ({"format": 3, "novelty": 1}, "format 3"),
        ({"features": {"read": ["signed"]}, "signature": "x"}, "'signed'"),
        ({"striping": {"checksum": "crc99"}}, "'crc99'"),
    ],
)
def test_what_a_later_release_wrote_is_refused_by_name(changes, named):
    with pytest.raises(UnsupportedFormatError, match=named):
        Manifest.decode(resealed(**changes))


@pytest.mark.parametrize("changes", [{"mode": "7"}, {"mode": -1}, {"mode": 1.0}, {"digest": "x"}])
def test_parsing_is_strict(changes):
    with pytest.raises(CorruptRecordError, match="malformed"):
        Manifest.decode(resealed(**changes))


def test_a_field_that_a_later_release_added_is_kept():
    later = Manifest.decode(resealed(owner={"names": ["é", 1]}))
    assert later.path == "d/F"
    assert '"owner":{"names":["é",1]}}\n'.encode() in later.encode()


def test_a_record_that_no_reader_would_take_is_not_written():
    with pytest.raises(ValueError, match="larger than 1 MiB"):
        MANIFEST.model_copy(update={"attachment": bytes(2**20)}).encode()
