"""Recovers files from a pool of directories, knowing nothing but docs/format.md.

It must never import ecstore: it is the proof that the page is enough.
"""

import json
import re
import zlib
from base64 import b64decode
from bisect import bisect_left
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blake3 import blake3
from xxhash import xxh3_64_intdigest as xxh3

DESCRIPTOR = re.compile(r"\d{8}\.[0-9a-f]{32}")
ENTRY = re.compile(
    r"[0-9a-f]{16}-[0-9a-f]{16}-[0-9a-f]{8}-(?P<version>[0-9a-f]{32})"
    r"\.(?P<type>[ld]?)(?P<kind>[a-z]+)\.(?P<size>\d+)\.(?P<mtime>-?\d+)"
)
HEAD = re.compile(r"[0-9a-f]{32}\.[1-9]\d*")
TYPES = {"": "file", "l": "link", "d": "folder"}
RESERVED = re.compile(r"\..*|xl\.(meta|json)|(con|prn|aux|nul|com\d|lpt\d)(\..*)?")


class UnreadableError(Exception):
    pass


# Names


def utf8(text):
    return text.encode("utf-8", "surrogatepass")


def escape_byte(byte):
    if re.fullmatch(rb"[a-z0-9._-]", bytes([byte])):
        return chr(byte)
    return "!" + chr(byte).lower() if 65 <= byte <= 90 else f"={byte:02x}"


def escape(part):
    text = "".join(map(escape_byte, utf8(part)))
    text = re.sub(r"\.(|versions|rclonelink)$", r"=2e\1", text)
    return f"={ord(text[0]):02x}{text[1:]}" if RESERVED.fullmatch(text) else text


def unescape(text):
    raw = re.sub(rb"!([a-z])", lambda found: found[1].upper(), text.encode())
    raw = re.sub(rb"=(..)", lambda found: bytes.fromhex(found[1].decode()), raw)
    return raw.decode("utf-8", "surrogatepass")


def folder_of(path):
    *directories, name = map(escape, path.split("/"))
    hashed = "=h" + blake3(utf8(path)).hexdigest(20)
    text = "names/"
    for directory in directories:
        if len(directory) > 255 or len(f"{text}{directory}/") > 595:
            return f"{text}@/{hashed}/"
        text += f"{directory}/"
    folder = f"{text}@/{name}/"
    return folder if len(name) <= 255 and len(folder) <= 640 else f"{text}@/{hashed}/"


# Codes


def multiplication_table():
    table = np.zeros((256, 256), np.uint8)
    doubled = np.arange(256)
    for bit in range(8):
        table[np.arange(256) >> bit & 1 == 1] ^= doubled.astype(np.uint8)
        doubled = doubled << 1 ^ (doubled >> 7) * 0x11D
    return table


TIMES = multiplication_table()
INVERSE = (TIMES == 1).argmax(axis=1)


def checks_of(code):
    checks = []
    for matrix, symbols in code["blocks"]:
        for row in code["matrices"][matrix]:
            check = np.zeros(code["symbols"], np.uint8)
            check[symbols] = list(bytes.fromhex(row))
            checks.append(check)
    return np.array(checks, np.uint8).reshape(-1, code["symbols"])


def decode(code, known):
    """The message, by Gauss-Jordan elimination of every symbol that is not known."""
    checks = checks_of(code)
    unknown = [symbol for symbol in range(code["symbols"]) if symbol not in known]
    pivots = {}
    for symbol in unknown:
        free = [row for row in np.flatnonzero(checks[:, symbol]) if row not in pivots.values()]
        if free:
            pivots[symbol] = row = free[0]
            pivot = TIMES[INVERSE[checks[row, symbol]], checks[row]]
            others = np.flatnonzero(checks[:, symbol])
            checks[others] ^= TIMES[checks[others, symbol, None], pivot]
            checks[row] = pivot

    def value_of(symbol):
        if symbol in known:
            return known[symbol]
        if symbol not in pivots or np.count_nonzero(checks[pivots[symbol], unknown]) > 1:
            raise UnreadableError("too few rows are left")
        check = checks[pivots[symbol]]
        terms = [TIMES[check[other], known[other]] for other in known if check[other]]
        return np.bitwise_xor.reduce(terms)

    return b"".join(value_of(symbol).tobytes() for symbol in code["message"])


# Shards


def block_sizes(code, width, block_size):
    alpha, together = code["alpha"], block_size // width
    if width < 1024 and code["secret_repairs"] == 0 and together >= 2:
        return [width * min(together, alpha - row) for row in range(0, alpha, together)]
    return [min(block_size, width - start) for start in range(0, width, block_size)] * alpha


def big_endian(number):
    return number.to_bytes(8, "big")


def seed_of(striping, segment, size, shard):
    numbers = segment * striping["segment_size"], size, shard
    place = b"".join(number.to_bytes(8, "little") for number in numbers)
    return xxh3(bytes.fromhex(striping["nonce"] + striping["code"]) + place) >> 1


def width_of(code, block_size, key_size):
    """Of the shard that takes this many bytes."""

    def stored_size(width):
        sizes = block_sizes(code, width, block_size)
        return sum(sizes) + 8 * len(sizes) + (0 if code["secrecy"] else 8 * code["n"] + 8)

    return 1 + bisect_left(range(1, key_size), key_size, key=stored_size)


def unframe(stored, code, striping, width, seed, shard):
    """A shard's rows, or None if any of it is damaged."""
    blocks, checksums, start = [], [], 0
    for number, size in enumerate(block_sizes(code, width, striping["block_size"])):
        blocks.append(stored[start : start + size])
        checksums.append(big_endian(xxh3(blocks[-1], seed + number)))
        if stored[start + size : start + size + 8] != checksums[-1]:
            return None
        start += size + 8
    footer = b""
    if not striping["secret"]:
        digests = stored[start : start + 8 * code["n"]]
        footer = digests + big_endian(xxh3(digests, seed + 2**62))
        if digests[8 * shard : 8 * shard + 8] != big_endian(xxh3(b"".join(checksums))):
            return None
    if stored[start:] != footer:
        return None
    return np.frombuffer(b"".join(blocks), np.uint8).reshape(code["alpha"], width)


def decode_segment(code, striping, segment, size, files):
    """From the files of its shards, by their numbers."""
    width, known = -(-size // len(code["message"])), {}
    for shard, file in files.items():
        seed = seed_of(striping, segment, size, shard)
        rows = unframe(file.read_bytes(), code, striping, width, seed, shard)
        if rows is not None:
            known.update(enumerate(rows, shard * code["alpha"]))
    if not known:
        raise UnreadableError("too few rows are left")
    return decode(code, known)[:size]


def checked(stored, offset, size, digest, secret):
    """Content that is followed by its digest if it is secret."""
    content = stored[offset : offset + size]
    digest = stored[offset + size :][:32].hex() if secret else digest
    if len(content) != size or digest not in (None, blake3(content).hexdigest()):
        raise UnreadableError("the content does not match its digest")
    return content


# Indexes and packs


def read_table(stored):
    line, _, paths = zlib.decompress(stored).partition(b"\n")
    return json.loads(line), paths.decode("utf-8", "surrogatepass").split("\0")


def sort_key(path):
    *directories, name = utf8(path).split(b"/")
    return b"\0" + b"".join(directory + b"\0" for directory in directories) + b"\0" + name


def sound_page(copies, start, size, checksum):
    for page in (copy[start : start + size] for copy in copies):
        if blake3(page).hexdigest(16) == checksum:
            return page
    raise UnreadableError("no sound copy of a page")


def rows_of(page):
    """Each path, with its row in the form of a manifest's fields."""
    (packs, stripings, rows), paths = read_table(page)
    for path, (entry, digest, mode, place, offset, attributes) in zip(paths, rows, strict=True):
        fields = {"entry_name": entry, "digest": digest, "mode": mode, "attributes": attributes}
        kind = ENTRY.fullmatch(entry)["kind"]
        if kind == "pack":
            fields |= {"pack": packs[place], "offset": offset}
        elif kind == "file":
            fields["striping"] = stripings[place]
        yield path, fields


def salvage(directories, pack_id, block_sizes=(32768,)):
    """The files of a pack, from its shards and the stored codes alone."""
    segments = {}
    for file in (file for node in directories for file in Path(node).glob(f"data/{pack_id}/*")):
        segments.setdefault(int(file.stem), {})[int(file.suffix[1:])] = file
    codes = {file.name: file for node in directories for file in Path(node).glob("codes/*")}
    for fingerprint, file in codes.items():
        code = json.loads(read_record([file])[1])
        for block_size in block_sizes:
            striping = {"nonce": pack_id, "code": fingerprint, "block_size": block_size}
            try:
                return unpack(code, striping | {"secret": code["secrecy"] > 0}, segments)
            except UnreadableError:
                continue
    raise UnreadableError("it is no pack, or too little of it is left")


def unpack(code, striping, segments):
    key_sizes = [max(f.stat().st_size for f in segments[s].values()) for s in sorted(segments)]
    sizes = [len(code["message"]) * width_of(code, striping["block_size"], n) for n in key_sizes]
    striping, secret = striping | {"segment_size": sizes[0]}, striping["secret"]
    payload = b"".join(
        decode_segment(code, striping, segment, size, segments.get(segment, {}))
        for segment, size in enumerate(sizes)
    )
    content = checked(payload, 0, len(payload) - 32 * secret, None, secret)
    files, paths = read_table(content[-8 - int.from_bytes(content[-8:], "little") : -8])
    return {
        path: checked(content, offset, size, None, secret)
        for path, (offset, size, *_) in zip(paths, files, strict=True)
    }


# Pools


class Status(NamedTuple):
    type: str
    mtime_ns: int
    mode: int | None
    attributes: dict


def read_record(files):
    """The fields and the attachment of the first sound copy."""
    for file in filter(Path.is_file, files):
        checksum, _, rest = file.read_bytes().partition(b"\n")
        if checksum.decode("latin-1") == blake3(rest).hexdigest(16):
            line, _, attachment = rest.partition(b"\n")
            fields = json.loads(line)
            if fields["format"] not in (1, 2) or fields["features"]["read"]:
                raise UnreadableError("a newer format")
            return fields, attachment
    raise UnreadableError("no sound copy")


class Pool:
    def __init__(self, directories):
        directories = [Path(directory) for directory in directories]
        found = [file for directory in directories for file in directory.glob("pool/*")]
        newest = max(file.name for file in found if DESCRIPTOR.fullmatch(file.name))
        self.descriptor, _ = read_record([file for file in found if file.name == newest])
        self.nodes, ready = {}, set()
        for slot in self.descriptor["slots"]:
            for node in directories:
                if (node / f"pool/node.{self.descriptor['pool_id']}.{slot['node_id']}").exists():
                    self.nodes[slot["id"]] = node
                    if (node / f"pool/ready.{slot['node_id']}").exists():
                        ready.add(slot["id"])
        voters = self.descriptor.get("voters", [slot["id"] for slot in self.descriptor["slots"]])
        sets = [voters, self.descriptor.get("next_voters", voters)]
        if any(2 * len(ready.intersection(each)) < len(each) for each in sets):
            raise UnreadableError("too few nodes can vote")
        self.voters = [self.nodes[slot] for slot in ready.intersection(sets[0] + sets[1])]
        heads = {file.name for node in self.voters for file in node.glob("index/*")}
        heads = filter(HEAD.fullmatch, heads if self.descriptor["format"] == 2 else ())
        self._pages = [page for name in heads for page in self._pages_of(name)]
        self._packs = {}

    def paths(self):
        """Every live path, with those of links and of folders' records."""
        folders = {
            str(file.parent.relative_to(node))
            for node in self.voters
            for file in node.glob("names/**/@/*/*")
        }
        newest = {folder: max(self._loose(folder), default="") for folder in folders}
        live = [f"{folder}/{e}" for folder, e in newest.items() if e and ".gone." not in e]
        paths = {unescape(self._record(key)[0]["escaped_path"]) for key in live}
        paths |= {path for *_, read in self._pages for path, _ in rows_of(read())}
        return sorted(path for path in paths if self._current(path))

    def read(self, path):
        """A file's content, or a link's target."""
        entry, fields, stored = self._version(path)
        size, secret = int(entry["size"]), False
        if entry["kind"] == "file":
            secret = fields["striping"]["secret"]
            data_id = fields["striping"].get("data_id", entry["version"])
            stored = self._payload(data_id, fields["striping"], size + 32 * secret)
        elif entry["kind"] == "pack":
            stored, secret = self._pack(fields["pack"]), fields["pack"]["striping"]["secret"]
        elif entry["kind"] != "tiny":
            raise UnreadableError(f"the unknown kind {entry['kind']}")
        return checked(stored, fields.get("offset", 0), size, fields.get("digest"), secret)

    def status(self, path):
        entry, fields, _ = self._version(path)
        attributes = dict(fields.get("attributes") or {})
        if xattrs := attributes.get("xattrs"):
            attributes["xattrs"] = {unescape(k): b64decode(v) for k, v in xattrs.items()}
        return Status(TYPES[entry["type"]], int(entry["mtime"]), fields.get("mode"), attributes)

    def _record(self, key):
        return read_record([node / key for node in self.nodes.values()])

    def _loose(self, folder):
        shown = {file.name for node in self.voters for file in (node / folder).glob("*")}
        return filter(ENTRY.fullmatch, shown)

    def _current(self, path):
        """The entry and the row, if it has one. None if the path does not exist."""
        versions, key = dict.fromkeys(self._loose(folder_of(path))), sort_key(path)
        for first, last, read in self._pages:
            if first <= key <= last:
                versions |= {row["entry_name"]: row for at, row in rows_of(read()) if at == path}
        entry = ENTRY.fullmatch(max(versions, default=""))
        return (entry, versions[entry[0]]) if entry and entry["kind"] != "gone" else None

    def _version(self, path):
        if (current := self._current(path)) is None:
            raise FileNotFoundError(path)
        entry, row = current
        if row:
            return entry, row, b""
        manifest, attachment = self._record(folder_of(path) + entry[0])
        belongs = self.descriptor["pool_id"], "/".join(map(escape, path.split("/"))), entry[0]
        if (manifest["pool_id"], manifest["escaped_path"], manifest["entry_name"]) != belongs:
            raise UnreadableError("the manifest belongs elsewhere")
        return entry, manifest, attachment

    def _pages_of(self, name):
        """The bounds of each page of an index, and a function that reads it."""
        head, attachment = self._record(f"index/{name}")
        if (head["pool_id"], f"{head['id']}.{head['rows']}") != (self.descriptor["pool_id"], name):
            raise UnreadableError("the head belongs elsewhere")
        pages, bounds = read_table(attachment[: head["list_size"]])
        ends, keys = {None: head["list_size"]}, list(map(sort_key, bounds))
        for (part, size, _, checksum), first, last in zip(
            pages, keys[::2], keys[1::2], strict=True
        ):
            start = ends.get(part, 0)
            ends[part] = start + size
            files = [node / f"pages/{head['id']}/{part}" for node in self.nodes.values()]
            copies = [attachment] if part is None else [f.read_bytes() for f in files if f.exists()]
            yield first, last, partial(sound_page, copies, start, size, checksum)

    def _pack(self, pack):
        if pack["id"] not in self._packs:
            size, secret = pack["size"], pack["striping"]["secret"]
            payload = self._payload(pack["id"], pack["striping"], size + 32 * secret)
            self._packs[pack["id"]] = checked(payload, 0, size, pack.get("digest"), secret)
        return self._packs[pack["id"]]

    def _payload(self, data_id, striping, size):
        _, definition = self._record(f"codes/{striping['code']}")
        if blake3(definition).hexdigest(16) != striping["code"]:
            raise UnreadableError("the code does not match its fingerprint")
        code, step, slots = json.loads(definition), striping["segment_size"], striping["slots"]
        payload = b""
        for segment, start in enumerate(range(0, size, step)):
            files = {}
            for shard in range(code["n"]):
                node = self.nodes.get(slots[(shard + segment * striping["rotation"]) % len(slots)])
                if node and (file := node / f"data/{data_id}/{segment}.{shard}").exists():
                    files[shard] = file
            payload += decode_segment(code, striping, segment, min(step, size - start), files)
        return payload
