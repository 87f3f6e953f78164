"""Recovers files from a pool of directories, knowing nothing but docs/format.md.

It must never import ecstore: it is the proof that the page is enough.
"""

import json
import re
from pathlib import Path

import numpy as np
from blake3 import blake3
from xxhash import xxh3_64_intdigest as xxh3

DESCRIPTOR = re.compile(r"\d{8}\.[0-9a-f]{32}")
ENTRY = re.compile(
    r"[0-9a-f]{16}-[0-9a-f]{16}-[0-9a-f]{8}-(?P<version>[0-9a-f]{32})"
    r"\.(?P<kind>[a-z]+)\.(?P<size>\d+)\.-?\d+"
)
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


# Pools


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
        self.nodes, self.voters = {}, []
        for slot in self.descriptor["slots"]:
            for node in directories:
                if (node / f"pool/node.{self.descriptor['pool_id']}.{slot['node_id']}").exists():
                    self.nodes[slot["id"]] = node
                    if (node / f"pool/ready.{slot['node_id']}").exists():
                        self.voters.append(node)
        if 2 * len(self.voters) < len(self.descriptor["slots"]):
            raise UnreadableError("too few nodes can vote")

    def paths(self):
        """Every live path."""
        folders = {
            str(file.parent.relative_to(node))
            for node in self.voters
            for file in node.glob("names/**/@/*/*")
        }
        live = [(folder, entry) for folder in folders if (entry := self._current(folder))]
        return sorted(unescape(self._record(f"{f}/{e[0]}")[0]["escaped_path"]) for f, e in live)

    def read(self, path):
        entry = self._current(folder_of(path))
        if entry is None:
            raise FileNotFoundError(path)
        manifest, content = self._record(folder_of(path) + entry[0])
        belongs = self.descriptor["pool_id"], "/".join(map(escape, path.split("/"))), entry[0]
        if (manifest["pool_id"], manifest["escaped_path"], manifest["entry_name"]) != belongs:
            raise UnreadableError("the manifest belongs elsewhere")
        digest, size = manifest.get("digest"), int(entry["size"])
        if entry["kind"] == "file":
            striping = manifest["striping"]
            payload = self._payload(entry["version"], striping, size + 32 * striping["secret"])
            content = payload[:size]
            digest = payload[size:].hex() if striping["secret"] else digest
        elif entry["kind"] != "tiny":
            raise UnreadableError(f"the unknown kind {entry['kind']}")
        if len(content) != size or digest not in (None, blake3(content).hexdigest()):
            raise UnreadableError("the content does not match its digest")
        return content

    def _record(self, key):
        return read_record([node / key for node in self.nodes.values()])

    def _current(self, folder):
        shown = {file.name for node in self.voters for file in (node / folder).glob("*")}
        held = list(filter(ENTRY.fullmatch, shown))
        entry = ENTRY.fullmatch(max(held)) if held else None
        return entry if entry and entry["kind"] != "gone" else None

    def _payload(self, version, striping, size):
        _, definition = self._record(f"codes/{striping['code']}")
        if blake3(definition).hexdigest(16) != striping["code"]:
            raise UnreadableError("the code does not match its fingerprint")
        code, step = json.loads(definition), striping["segment_size"]
        return b"".join(
            self._segment(version, striping, code, segment, min(step, size - start))
            for segment, start in enumerate(range(0, size, step))
        )

    def _segment(self, version, striping, code, segment, size):
        width = -(-size // len(code["message"]))
        slots, known = striping["slots"], {}
        for shard in range(code["n"]):
            node = self.nodes.get(slots[(shard + segment * striping["rotation"]) % len(slots)])
            if node and (file := node / f"data/{version}/{segment}.{shard}").exists():
                seed = seed_of(striping, segment, size, shard)
                rows = unframe(file.read_bytes(), code, striping, width, seed, shard)
                if rows is not None:
                    known.update(enumerate(rows, shard * code["alpha"]))
        return decode(code, known)[:size]
