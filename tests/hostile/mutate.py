"""Feeds mutated input to each parser: `python -m tests.hostile.mutate ROUNDS [SEED]`.

A parser may take its input or raise the errors that it promises. Anything else ends the run.
"""

import contextlib
import json
import random
import re
import sys
from pathlib import Path

from blake3 import blake3

import ecstore
from ecstore.coding.code import Code
from ecstore.coding.registry import list_codecs
from ecstore.format import framing, keys, names
from ecstore.format.records import Descriptor, Manifest, StoredCode, UnsupportedFormatError
from ecstore.nodes.urls import open_node
from ecstore.store.definition import load_definition
from ecstore.util.units import parse_duration, parse_size
from tests.hostile import cage
from tests.hostile.forgery import Forgery

PIECES = [
    *(bytes([byte]) for byte in b'\0\n\x1b\xff 019afz:/?&=%@!+,.-~[]{}"\\'),
    *(b"null", b"1e999", b"NaN", b"9" * 30, b"9" * 5000, b"[" * 5000, b"\\ud800", b"=h", b"../"),
    *(character.encode() for character in "²٣İ\u202e\ufeff"),
]
GRID = framing.Framing(alpha=3, width=1500, block_size=1024)
SHARD = bytes(range(250)) * 18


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


def key(data):
    keys.parse_identity([text(data)])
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
    return {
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
