"""Records that pass their checksums and make no sense."""

import random
import zlib
from collections.abc import Callable
from typing import NamedTuple

from tests.hostile.forgery import merged, table

MARKUP = "\x1b[2J\n[red]"
# None of these leads anywhere: each is refused as it is parsed.
BAD_URLS = ["nosuch://x", "s3://key:secret@bucket", "s3:/x", "file://host/x", "zip://a"]


class Case(NamedTuple):
    forge: Callable
    cause: str | None = None
    """What `cat` of the victim must say. None if it must still read."""
    also: tuple[str, ...] = ()
    """Commands to try beside cat, scrub and repair."""
    pool_wide: bool = False


def striping(cause, size=20_000, **changes):
    also = ("cp", "download") if size > 2**20 else ()
    return Case(lambda pool: pool.manifest({"striping": changes}, size=size), cause, also)


def definition(cause, **changes):
    return Case(lambda pool: pool.definition(changes, tolerance=0), cause)


def descriptor(cause, changes):
    return Case(lambda pool: pool.descriptor(changes), cause, ("status",), cause is not None)


def index(cause, *changes, **options):
    """Such damage hides names, so `ls` must fail too, and a scrub cannot tell what is lost."""
    return Case(lambda pool: pool.index(*changes, **options), cause, ("ls", "gc"), bool(cause))


def row(cause, **elements):
    numbers = {"entry": 0, "mode": 2, "place": 3, "offset": 4, "attributes": 5}
    return index(cause, {2: {0: {numbers[name]: value for name, value in elements.items()}}})


def listing(cause, changes=None, bounds=None, **options):
    def forge(entries, true_bounds):
        return zlib.compress(table(merged(entries, changes or {}), bounds or true_bounds))

    return index(cause, listing=forge, **options)


def pack(cause, **changes):
    return Case(lambda pool: pool.index({0: {0: changes}}), cause, ("download",))


def bomb(*ignored):
    """It expands to 256 MiB."""
    deflater = zlib.compressobj()
    first, later = (
        deflater.compress(bytes(2**20)) + deflater.flush(zlib.Z_FULL_FLUSH) for _ in "12"
    )
    return first + later * 255


def one_row_in_a_huge_code(pool):
    pool.definition({"alpha": 4096, "symbols": 3 * 4096, "message": [0]})
    pool.manifest({"striping": {"segment_size": 2**28}}, size=2**28)


def junk_names(pool):
    entry = pool.manifests("victim")[0].name
    for key in (f"names/=ff/@/x/{entry}", f"names/@/=h00/{entry}", "names/@/victim/x", "data/x/y"):
        pool.put(key, b"junk")


TOO_FEW = "too few shards"
ORDER = f"{'f' * 15}0-{0:016}-{0:08}-{0:032}"
CASES = {
    "a size of 2**62": striping(TOO_FEW, size=2**62),
    "a size past 2**63": striping("size is out of range", size=10**19 - 1),
    "a size that is one short": striping(TOO_FEW, size=19_999),
    "shards for no content": striping("size is out of range", size=0),
    "segments of one byte": striping(TOO_FEW, size=2**28, segment_size=1),
    "segments one byte short": striping(TOO_FEW, segment_size=8191),
    "blocks of one byte": striping("262,144 blocks", 2**27, segment_size=2**27, block_size=1),
    "slots that do not exist": striping("a slot that the pool does not", slots=[7, 8, 2**62]),
    "a slot twice": striping("a slot of its own", slots=[0, 0, 1]),
    "secret under a plain code": striping("whether it is secret", secret=True),
    "a code that is not there": striping("no copy of its code", code="0" * 32),
    "a wrong digest": Case(lambda pool: pool.manifest({"digest": "0" * 64}), "its digest"),
    "a time before the year 1": Case(
        lambda pool: pool.entry({"mtime_ns": 1 - 10**20}), also=("ls",)
    ),
    "a manifest with no end": Case(
        lambda pool: pool.manifest({"padding": " " * 2**21}), "checksum does not match"
    ),
    "a tolerance too high": Case(lambda pool: pool.code({"tolerance": 3}), "cannot survive 3"),
    "a tolerance too low": Case(lambda pool: pool.code({"tolerance": 0})),
    "other checks": definition(TOO_FEW, matrices=[["010203"]]),
    "no checks": definition(TOO_FEW, blocks=[], symbols=2**20, message=[2**20 - 1]),
    "a billion shards": definition("n: Input should be less", n=10**9),
    "markup in a code's spec": definition("spec: String should match", spec=MARKUP),
    "one row in a huge code": Case(one_row_in_a_huge_code, "more than 256 MiB of shards"),
    "a pool's tolerance too high": descriptor(None, {"tolerance": 2**62, "keep_seconds": 2**62}),
    "the last epoch": Case(lambda pool: pool.descriptor({}, epoch=10**8 - 1)),
    "no slots": descriptor("'slots'", {"slots": []}),
    "markup in an address": descriptor("'slots.0.url'", {"slots": {0: {"url": MARKUP}}}),
    "addresses that cannot be opened": descriptor(
        None, {"slots": {i: {"url": BAD_URLS[i], "since_epoch": 2} for i in range(3)}}
    ),
    # Were it followed, the trial would see a connection, and refuse it.
    "a new address for an old node": descriptor(
        None, {"slots": {0: {"url": "s3://bucket?endpoint=http://127.0.0.1:9"}}}
    ),
    "junk among the names": Case(junk_names),
    "a folder with a file's path": Case(
        lambda pool: pool.manifest({"striping": None}, kind="tiny", size=0, type="folder"),
        "its type contradicts its path",
        pool_wide=True,  # scrub counts no folder as a file
    ),
    "a manifest in a pack": Case(
        lambda pool: pool.manifest({"striping": None}, kind="pack"), "only a row can point"
    ),
    "a sound index": index(None),
    "hundreds of heads": Case(lambda pool: pool.index(copies=300)),
    "a head of another pool": index("belongs to another", fields={"pool_id": "0" * 32}),
    "a list longer than its head": index("bytes left over", fields={"list_size": 2**62}),
    "a head with no list": index("cut short", fields={"list_size": 0}),
    "a head of a million values": index("too large", fields={"x": [[]] * 2**20}),
    "a bomb for a list": index("more than 16 MiB", listing=bomb),
    "a list of no pages": index("at least 1", listing=lambda *_: zlib.compress(b"[]\n")),
    "a page of 2**62 bytes": listing("'0.1'", {0: {1: 2**62}}),
    "a page of 2**62 rows": listing("'0.2'", {0: {2: 2**62}}),
    "a part of 2**62": listing("parts are out of order", {0: {0: 2**62}}),
    "a page's wrong checksum": listing("checksum does not match", {0: {3: "0" * 32}}),
    "bounds that overlap": listing("out of order", bounds=[b"a", b"w", b"v", b"z"], pages=2),
    "a bound that is no path": listing("not a path", bounds=[b"victim", b"w/../x"]),
    "bounds that are too wide": listing("not what its head says", bounds=[b"a", b"z"]),
    "a bomb for a page": index("more than 4 MiB", stored=bomb()),
    "a page that is not compressed": index("cannot be decompressed", stored=b"[[],[],[]]\n"),
    "a page nested deep": index("recursion limit", stored=zlib.compress(b"[" * 10**5)),
    "a page of a million values": index("too many values", {1: [[]] * 2**20}),
    "a page of no rows": index("a name for each row", {2: []}),
    "a row with .. in its path": index("path or entry is malformed", paths=[b"../victim"]),
    "a row with NUL in its path": index("a name for each row", paths=[b"vic\0tim"]),
    "a row's path is not UTF-8": index("not UTF-8", paths=[b"\xff"]),
    "a row beyond its pack": row("contradicts its entry", offset=2**62),
    "a row in no pack": row("does not describe", place=1),
    "a row of an unknown kind": row("contradicts its entry", entry=f"{ORDER}.xyz.0.0", place=None),
    "a row for a folder": row("contradicts its entry", entry=f"{ORDER}.dtiny.0.0", place=None),
    "markup in a row's owner": row("'2.0.5.user'", attributes={"user": MARKUP}),
    "a pack of 2**62 bytes": index("'0.0.size'", {0: {0: {"size": 2**62}}}),
    "a pack that is longer": pack(TOO_FEW, size=2**28),
    "a pack in segments of one byte": pack(TOO_FEW, size=2**28, striping={"segment_size": 1}),
    "a pack that is not there": pack(TOO_FEW, id="0" * 32),
}

_NUMBERS = [-1, 0, 1, 2, 3, 255, 1023, 4096, 8192, 2**20, 2**28, 2**31, 2**62, 2**63, 10**30]
_OTHERS = [None, True, False, 1.5, "", MARKUP, "0" * 32, "ff", [], {}, [0], [[]], *BAD_URLS]


def forge_at_random(pool, seed):
    """Changes one to three values in one kind of record, and says which."""
    chance = random.Random(seed)
    kinds = ["manifest", "manifest", "entry", "descriptor", "code", "definition", "index", "index"]
    if (kind := chance.choice(kinds)) == "index":
        packs, _, (fields,) = pool.pack()
        # Another offset within the pack gives other bytes, which only the digest would show.
        of_row = _changes(fields, chance)
        of_row = of_row | {4: chance.choice([0, 4096])} if isinstance(of_row, dict) else of_row
        changes = chance.choice([{0: {0: _changes(packs[0], chance)}}, {2: {0: of_row}}])
    elif kind == "entry":
        changes = {
            chance.choice(["size", "mtime_ns"]): chance.choice(_NUMBERS[1:-1]),
            "stamp": chance.choice([0, 2**64 - 1]),
            "generation": chance.choice([0, 2**32 - 2, 2**32 - 1]),
            "kind": chance.choice(
                ["file"] * 5 + ["tiny", "gone", "link", "pack", "lfile", "dtiny"]
            ),
        }
    else:
        changes = _changes(pool.fields(kind), chance)
    getattr(pool, kind)(changes)
    return f"{kind}: {changes}"


def _changes(value, chance):
    if isinstance(value, dict | list) and value and chance.random() < 0.95:
        places = list(value) if isinstance(value, dict) else range(len(value))
        places = [*places, *["striping"] * 9] if "striping" in places else places
        chosen = chance.choices(places, k=chance.choice([1, 1, 1, 2, 3]))
        return {place: _changes(value[place], chance) for place in chosen}
    if type(value) is int and chance.random() < 0.9:
        return chance.choice([*_NUMBERS, value - 1, value + 1])
    return chance.choice(_OTHERS)
