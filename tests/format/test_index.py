"""What `IndexBuilder` writes, its parser reads back. It writes nothing that would be refused."""

import random

import pytest

from ecstore.format import index as index_format
from ecstore.format import keys, names
from ecstore.format.index import Head, Index, IndexBuilder
from ecstore.format.keys import Entry
from ecstore.format.records import MAX_SLOTS, Attributes, Pack, Striping
from ecstore.format.rows import Row, path_of, sort_key, span_of, span_under
from tests.format.test_rows import random_paths

ID = "0" * 32
STRIPING = Striping(
    code=ID, secret=False, nonce=ID, segment_size=9, block_size=9, slots=(0, 1), rotation=1, epoch=1
)
# Each has a field of a later release, which a merge must keep.
PACKS = [
    Pack(id=f"{n:032x}", size=999, files=9, striping=STRIPING, later={"n": [n]}) for n in range(3)
]
ATTRIBUTES = [None, Attributes(), Attributes(uid=0, user="é,\\", xattrs={"a": ""}, later=1.5)]


def row(path, kind=keys.INLINE, size=0, stamp=1, **fields):
    return Row(sort_key(path), Entry(stamp, "0" * 16, 0, ID, kind, size, 0), **fields)


def random_row(chance, path):
    folder = names.recorded_folder(path) is not None
    kind = chance.choice([keys.INLINE, keys.TOMBSTONE] if folder else keys.KINDS)
    place = {keys.PACKED: chance.choice(PACKS), keys.STRIPED: STRIPING}.get(kind)
    file_type = "folder" if folder else chance.choice(["file", "link"])
    entry = Entry(
        chance.choice([0, 1, 2**64 - 1]),
        chance.randbytes(8).hex(),
        chance.choice([0, keys.MOVED]),
        chance.randbytes(16).hex(),
        kind,
        chance.randint(1, 99) if place else 0,
        chance.randint(-(2**63), 2**63),
        "file" if kind == keys.TOMBSTONE else file_type,
    )
    digest, mode = chance.choice([None, ID * 2]), chance.choice([None, 0, 0o7777])
    offset = chance.randrange(900) if kind == keys.PACKED else 0
    return Row(sort_key(path), entry, digest, mode, place, offset, chance.choice(ATTRIBUTES))


def build(rows, page_bytes=index_format.PAGE_BYTES):
    """The index as a reader finds it, and the rows of each page."""
    builder = IndexBuilder(ID, ID, page_bytes)
    parts = builder.add(rows[:7]) + builder.add(rows[7:])
    last, head = builder.finish()
    index, parts = Index(Head.decode(head.encode())), parts + last
    assert index.part_sizes == list(map(len, parts))
    stored = {None: head.attachment, **dict(enumerate(parts))}
    return index, [p.decode(stored[p.part][p.start :][: p.size])[0] for p in index.pages]


@pytest.mark.parametrize("seed", range(24))
def test_random_rows_come_back_and_are_found_by_their_bounds(seed, monkeypatch):
    monkeypatch.setattr(index_format, "_PART_BYTES", 3000)
    chance = random.Random(seed)
    paths = random_paths(chance, [1, 10, 100][seed % 3])
    rows = sorted(random_row(chance, p) for p in paths for _ in range(chance.choice([1, 1, 9])))
    index, pages = build(rows, [1, 2048, 8192, 2**20][seed % 4])
    assert [each for page in pages for each in page] == rows
    assert index.name.rows == len(rows)
    for span in [*map(span_of, paths), *map(span_under, ["", *paths])]:
        holding = {
            n for n, page in enumerate(pages) if any(span.low <= r.key < span.high for r in page)
        }
        offered = set(index.pages_in(span))
        assert offered == holding or (not holding and len(offered) == 1)
    for name in {each.key for each in rows}:
        entries = [each.entry for each in rows if each.key == name]
        assert list(map(str, entries)) == sorted(map(str, entries)), path_of(name)


WIDE = STRIPING.model_copy(update={"slots": tuple(range(MAX_SLOTS))})
MANY = Attributes(xattrs={f"user.{n}": "" for n in range(20_000)})
LARGEST = {
    "slots": (200, {"kind": keys.STRIPED, "size": 1, "place": WIDE}),
    "attributes": (8, {"attributes": MANY}),
    "owners": (50, {"attributes": Attributes(user="u" * 100_000)}),
}


@pytest.mark.parametrize("name", LARGEST)
def test_large_rows_end_a_page_before_it_passes_a_limit(name):
    count, fields = LARGEST[name]
    rows = [row("a", stamp=stamp, **fields) for stamp in range(count)]
    assert [each for page in build(rows)[1] for each in page] == rows


@pytest.mark.parametrize(
    "rows",
    [
        [],
        [row("b"), row("a")],
        [row("a"), row("a")],
        [row("a/../b")],
        [row("a/.")],
        [row("a", mode=0o100644)],
        [row("a", size=1)],
        [row("a", "later")],
        [row("a", keys.PACKED, 2, place=PACKS[0], offset=998)],
        [row("a", keys.STRIPED, 2, place=PACKS[0])],
    ],
)
@pytest.mark.parametrize("page_bytes", [1, 2048])
def test_rows_that_a_reader_would_refuse_are_never_written(rows, page_bytes):
    builder = IndexBuilder(ID, ID, page_bytes)
    with pytest.raises(ValueError, match=r"must have a row|must ascend|could not be read back"):
        builder.add(rows)
        builder.finish()
