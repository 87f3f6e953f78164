"""Feeds mutated input to each parser: `python -m tests.hostile.mutate ROUNDS [SEED]`.

A parser may take its input or raise the errors that it promises. Anything else ends the run.
"""

import contextlib
import json
import random
import re
import sys
import zlib
from pathlib import Path

from blake3 import blake3

import ecstore
from ecstore.coding.code import Code
from ecstore.coding.registry import list_codecs
from ecstore.format import framing, keys, names, packs, rows
from ecstore.format.index import Head, Index, IndexBuilder
from ecstore.format.records import Descriptor, Manifest, StoredCode, UnsupportedFormatError
from ecstore.nodes.urls import open_node
from ecstore.store.definition import load_definition
from ecstore.util.units import parse_duration, parse_size
from tests.format.test_index import ID, random_row
from tests.hostile import cage
from tests.hostile.forgery import Forgery, head_of

PIECES = [
    *(bytes([byte]) for byte in b'\0\n\x1b\xff 019afz:/?&=%@!+,.-~[]{}"\\'),
    *(b"null", b"1e999", b"NaN", b"9" * 30, b"9" * 5000, b"[" * 5000, b"\\ud800", b"=h", b"../"),
    *(b"/.", b"-1", b"%d" % 2**63, b"[]", b"[0]," * 5000),
    *(character.encode() for character in "²٣İ\u202e\ufeff"),
]
GRID = framing.Framing(alpha=3, width=1500, block_size=1024)
SHARD = bytes(range(250)) * 18
PATHS = [".", "a", "d/.", "d/é\udcff", "d/e/f", "d/e/g", "z/z"]
ROWS = [random_row(random.Random(seed), path) for seed, path in enumerate(PATHS)]


def mutated(sample, chance):
    data = bytearray(sample)
    for _ in range(chance.choice([1, 1, 2, 4])):
        start, other = (chance.randrange(len(data) + 1) for _ in range(2))
        piece = chance.choice([b"", data[other : other + 8], *chance.sample(PIECES, 3)])
        data[start : start + chance.choice([0, 1, 1, 5])] = piece
    return bytes(data)


def text(data):
    return data.decode("utf-8", "surrogateescape")


def record(kind):
    def parse(body):
        with contextlib.suppress(UnsupportedFormatError):
            found = kind.decode(blake3(body).hexdigest(16).encode() + b"\n" + body)
            assert kind.decode(found.encode()).attachment == found.attachment
            if kind is Manifest:
                found.check(found.pool_id, found.key)

    return parse


def head(body):
    """Whatever passes its checksums is the original."""
    with contextlib.suppress(UnsupportedFormatError):
        index = Index(Head.decode(blake3(body).hexdigest(16).encode() + b"\n" + body))
        stored = index.head.attachment
        assert [r for p in index.pages for r in p.decode(stored[p.start :][: p.size])[0]] == ROWS


def page_list(plain):
    _, stored = head_of([(b"page", 1, b"a", b"a")] * 2, lambda *_: zlib.compress(plain))
    index = Index(Head.decode(stored))
    assert list(index.pages_in(rows.span_under(""))) == list(range(len(index.pages)))


def page(stored):
    """A merge must be able to write again what it could read."""
    found, _ = rows.decode_page(stored)
    again, _ = rows.decode_page(rows.encode_page(found))
    assert [row[:4] for row in again] == [row[:4] for row in found]
    for row in found:
        assert row.manifest(ID).path == rows.path_of(row.key)


def pack_ending(ending):
    start = packs.list_start(1000 + len(ending), ending[-packs.LENGTH_SIZE :])
    for file in packs.parse_list((bytes(1000) + ending)[start : -packs.LENGTH_SIZE], start):
        assert file.offset + file.size <= start
        assert names.unescape(names.escape(file.path)) == file.path


def pack_list(plain):
    stored = zlib.compress(plain)
    pack_ending(stored + len(stored).to_bytes(packs.LENGTH_SIZE, "little"))


def key(data):
    keys.parse_identity([text(data)])
    if name := keys.parse_head_key(text(data)):
        assert name.key == text(data)
    folder, _, last = text(data).rpartition("/")
    if entry := keys.parse_entry(last):
        assert str(entry) == last
    if (path := names.path_of(folder + "/")) and len(folder) <= 255:  # or it may be hashed
        assert names.folder_of(path) == folder + "/"


def url(data):
    node = open_node(text(data))
    assert open_node(node.url).url == node.url
    assert node.name.isprintable()


def definition(data):
    code = Code.from_definition(data)
    shards = dict(enumerate(code.encode(b"some data")))
    assert code.decode(shards, 9) == b"some data"


def shard(data):
    """Whatever passes its checksum is the original."""
    every, out = range(GRID.blocks), bytearray(len(SHARD))
    for block in set(every).difference(GRID.unframe(memoryview(data), every, 7, memoryview(out))):
        part = slice(GRID.position(block), GRID.position(block + 1))
        assert out[part] == SHARD[part]
    assert framing.parse_footer(data[GRID.offset(GRID.blocks) :], 1, 7) in (None, [bytes(8)])


def toml(data):
    Path("p.toml").write_bytes(data)
    load_definition("p", Path.cwd())


def targets(pool):
    def body(pattern):
        return pool.files(pattern)[0].read_bytes().partition(b"\n")[2]

    def spelled(*samples):
        return [sample.encode() for sample in samples]

    framed = b"".join([*GRID.frame(memoryview(SHARD), 7)[0], framing.make_footer([bytes(8)], 7)])
    held = [str(file.relative_to(file.parents[3])) for file in pool.manifests("victim")]
    builder = IndexBuilder(ID, ID)
    builder.add(ROWS)
    stored_page = rows.encode_page(ROWS)
    files = [packs.PackedFile("a/b", 0, 5, -1, 0o644, "file"), ("é", 5, 995, 7, None, "link")]
    ending = packs.make_ending(list(map(packs.PackedFile._make, files)), 0, 1)
    two_pages = b'[[null,4,1,"%s"],[null,4,1,"%s"]]\na\0b\0b\0c/d' % (ID.encode(), ID.encode())
    typed = [f"names/@/=2e/{row.entry}" for row in ROWS]
    return {
        "head": (head, [builder.finish()[1].encode().partition(b"\n")[2]]),
        "page list": (page_list, [two_pages]),
        "stored page": (page, [stored_page]),
        "page": (lambda plain: page(zlib.compress(plain)), [zlib.decompress(stored_page)]),
        "pack's ending": (pack_ending, [ending]),
        "pack's list": (pack_list, [zlib.decompress(ending[: -packs.LENGTH_SIZE])]),
        "typed key": (key, spelled(*typed, f"index/{ID}.12")),
        "spec": (
            lambda data: ecstore.get_code(text(data)),
            spelled("rs:k=2,m=1", "lrc:k=4,l=2,g=1"),
        ),
        "url": (url, spelled("/a/b?domain=x", "file:///a%20b", "sftp://me@127.0.0.1:2/a")),
        "s3 url": (url, spelled("s3://b/p?endpoint=http://[::1]:9/x&region=r&profile=p")),
        "key": (
            key,
            spelled(*held, f"names/!d=20/@/=2ex/{held[0][-100:]}", f"pool/{1:08}.{1:032}"),
        ),
        "manifest": (record(Manifest), [body("names/@/victim/*"), body("names/@/small/*")]),
        "descriptor": (record(Descriptor), [body("pool/0*")]),
        "stored code": (record(StoredCode), [body("codes/*")]),
        "definition": (definition, [ecstore.get_code("clay:k=2,m=2").definition]),
        "shard": (shard, [framed]),
        "toml": (toml, [Path("home/vault.toml").read_bytes()]),
        "size": (lambda data: parse_size(text(data)), [b"1.5 GiB"]),
        "duration": (lambda data: parse_duration(text(data)), [b"30d"]),
    }


def absurd_specs():
    """Each codec's example, with each of its numbers in turn, and then all, past every limit."""
    for example in (codec.example for codec in list_codecs()):
        for huge in ("4097", "999999999"):
            for number in re.finditer(r"\d+", example):
                yield example[: number.start()] + huge + example[number.end() :]
            if ":" in example:
                yield re.sub(r"\d+", huge, example)


def is_taken(parse, data):
    try:
        parse(data)
    except ValueError as error:
        assert str(error).isprintable(), (data, error)
        return False
    except BaseException as error:
        error.add_note(f"the input was {data[:2000]!r}")
        raise
    return True


def main(root, rounds, seed=0):
    cage.restart_the_clock()
    taken = {"absurd specs": [s for s in absurd_specs() if is_taken(ecstore.get_code, s)]}
    for name, (parse, samples) in targets(Forgery(root)).items():
        chance = random.Random(seed)
        taken[name] = 0
        for number in range(rounds):
            if number % 100 == 0:
                cage.restart_the_clock()
            taken[name] += is_taken(parse, mutated(chance.choice(samples), chance))
    print(json.dumps(taken | {"attempts": cage.attempts}))


if __name__ == "__main__":
    with cage.cage() as scratch:
        main(scratch, *map(int, sys.argv[1:]))
