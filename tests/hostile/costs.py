"""Parses the costliest records that the limits allow: `python -m tests.hostile.costs`.

It prints, for each, what the parser said, its seconds of processor time and its peak of memory.
"""

import json
import os
import resource
import time
import zlib
from functools import partial

from ecstore.format import packs, rows
from ecstore.format.index import MAX_PAGES, Head, Index
from ecstore.format.records import MAX_PACK_FILES, MAX_VALUES, Descriptor
from tests.hostile import cage
from tests.hostile.forgery import head_of

ID = b"0" * 32
ENTRY = b'"%016x-0000000000000000-00000000-' + ID + b'.tiny.0.0"'
VALUES = MAX_VALUES - 50
NESTED = b'{"a":' * 100 + b"0" + b"}" * 100
WIDE = "\U0001f600".encode()  # Python then takes four bytes for every character of the text


def repeated(value, count):
    return b",".join([value] * count)


def head(pages, bounds):
    def listing(*ignored):
        return zlib.compress(b"[%s]\n%s" % (pages, b"\0".join(bounds)), 1)

    _, stored = head_of([], listing, {"rows": len(bounds) // 2})
    return lambda: Index(Head.decode(stored))


def full_head(count, start):
    pages = b",".join(b'[%d,1,1,"%s"]' % (part, ID) for part in range(count))
    return head(pages, [b"%s%08d" % (start, number) for number in range(2 * count)])


def page(attributes, count=1, path=b"a"):
    fields = (b"[%s,null,null,null,0,%s]" % (ENTRY % n, attributes) for n in range(count))
    plain = b"[[],[],[%s]]\n%s" % (b",".join(fields), b"\0".join([path] * count))
    return partial(rows.decode_page, zlib.compress(plain, 1))


def pack_list(files, paths):
    return partial(packs.parse_list, zlib.compress(b"[%s]\n%s" % (files, b"\0".join(paths)), 1), 0)


def descriptor(**fields):
    return partial(Descriptor.decode, head_of([], fields=fields)[1])


TAKEN = {
    "the most pages": lambda: full_head(MAX_PAGES, WIDE + b"/a" * 12),
    "the longest bounds": lambda: full_head(100, WIDE + b"/a" * 41_000),
    "the most rows": lambda: page(b"{}", rows.MAX_PAGE_ROWS, WIDE + b"/a" * 440),
    "the most unknown values": lambda: page(b'{"x":[%s]}' % repeated(NESTED, VALUES // 101)),
    "the most files": lambda: pack_list(
        repeated(b'[0,0,0,0,"file"]', MAX_PACK_FILES), [WIDE + b"a" * 100] * MAX_PACK_FILES
    ),
}
REFUSED = {
    "nested objects for pages": lambda: head(repeated(NESTED, 5 * MAX_PAGES // 102), []),
    "nested objects for files": lambda: pack_list(repeated(NESTED, 6 * MAX_PACK_FILES // 102), []),
    "wrong attributes": lambda: page(b'{"xattrs":{%s}}' % repeated(b'"":0', VALUES)),
    "wrong features": lambda: descriptor(features={"write": [0] * VALUES}),
    "empty slots": lambda: descriptor(slots=[{}] * (VALUES // 2)),
}


def measure(parse):
    """In a process of its own, whose peak begins at what it holds when it is forked."""
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        return
    before, started, said = resource.getrusage(0).ru_maxrss, time.process_time(), None
    try:
        parse()
    except ValueError as error:
        said = str(error)
    seconds, peak = time.process_time() - started, resource.getrusage(0).ru_maxrss - before
    print(json.dumps({"said": said, "seconds": round(seconds, 2), "MiB": peak >> 10}), flush=True)
    os._exit(0)


if __name__ == "__main__":
    with cage.cage():
        for name, make in (TAKEN | REFUSED).items():
            print(name, end=": ", flush=True)
            measure(make())
