"""Rewrites a pool's records on every node, with checksums that hold."""

import json
import shutil
import zlib

from blake3 import blake3

from ecstore.format import keys, names
from tests.store.write.test_batch import in_batch
from tests.support.pools import Disks, new_fs, noise

CONTENTS = {"victim": noise(20_000, 1), "bystander": noise(17_000, 2), "small": b"tiny"}


def seal(fields, attachment=b""):
    body = json.dumps(fields, separators=(",", ":")).encode() + b"\n" + attachment
    return blake3(body).hexdigest(16).encode() + b"\n" + body


def unseal(stored):
    _, header, attachment = stored.split(b"\n", 2)
    return json.loads(header), attachment


def table(fields, paths):
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n" + b"\0".join(paths)


def head_of(pages, listing=None, fields=None, index_id="0" * 32, pool_id="0" * 32):
    """Its key and bytes. A page is its stored bytes, its count of rows and its bounds.

    `listing` turns the true list of pages, and their bounds, into what is stored.
    """
    entries = [[None, len(page), rows, blake3(page).hexdigest(16)] for page, rows, *_ in pages]
    bounds = [path for page in pages for path in page[2:]]
    stored = listing(entries, bounds) if listing else zlib.compress(table(entries, bounds))
    true = {"format": 2, "pool_id": pool_id, "id": index_id, "rows": sum(p[1] for p in pages)}
    forged = merged(true | {"list_size": len(stored)}, fields or {})
    key = keys.IndexName(index_id, true["rows"]).key
    return key, seal(forged, stored + b"".join(page[0] for page in pages))


def merged(value, changes):
    """Changes reach into objects by name and into lists by index. None takes a field out."""
    if not (isinstance(changes, dict) and isinstance(value, dict | list)):
        return changes
    if isinstance(value, list):
        return [merged(old, changes[i]) if i in changes else old for i, old in enumerate(value)]
    result = value | {name: merged(value.get(name), new) for name, new in changes.items()}
    return {name: field for name, field in result.items() if field is not None}


class Forgery(Disks):
    """Three nodes. `victim` has three segments, and a code that no other file uses."""

    def __init__(self, root):
        super().__init__(root, 3, "rs:k=1,m=2")
        fs = new_fs(shard_size=4096)
        for path, content in CONTENTS.items():
            code = "rs:k=2,m=1" if path == "victim" else None
            with fs.open(f"vault/{path}", "wb", code=code) as file:
                file.write(content)
        self._original = self.snapshot()
        self._packed = None

    def reset(self):
        self._restore(self._original)

    def pack(self):
        """Writes the victim again, into a pack. Returns the JSON of the page that leads there."""
        if self._packed is None:
            assert not in_batch(new_fs(), {"victim": CONTENTS["victim"]}, "rs:k=2,m=1")
            self._packed = self.snapshot()
        self._restore(self._packed)
        fields, attachment = unseal(self.files("index/*")[0].read_bytes())
        return json.loads(zlib.decompress(attachment[fields["list_size"] :]).partition(b"\n")[0])

    def put(self, key, content):
        for node in self.nodes:
            (node / key).parent.mkdir(parents=True, exist_ok=True)
            (node / key).write_bytes(content)

    def fields(self, kind):
        """Of the victim's manifest, the descriptor, or the victim's code or its definition."""
        file = {"manifest": self.manifests("victim")[0], "descriptor": self._descriptor()}.get(kind)
        fields, attachment = unseal((file or self._code()).read_bytes())
        return json.loads(attachment) if kind == "definition" else fields

    def manifest(self, changes, path="victim", **entry):
        files = self.manifests(path)
        fields, attachment = unseal(files[0].read_bytes())
        name = str(keys.parse_entry(files[0].name)._replace(**entry))
        for file in files:
            file.unlink()
        forged = merged(fields | {"entry_name": name}, changes)
        self.put(names.folder_of(path) + name, seal(forged, attachment))

    def entry(self, changes):
        self.manifest({}, **changes)

    def descriptor(self, changes, epoch=2):
        """As a newer one, which a client must take up."""
        fields = self.fields("descriptor") | {"epoch": epoch}
        self.put(keys.descriptor_key(epoch, fields["id"]), seal(merged(fields, changes)))

    def code(self, changes):
        file = self._code()
        fields, attachment = unseal(file.read_bytes())
        self.put(keys.CODES + file.name, seal(merged(fields, changes), attachment))

    def definition(self, changes, tolerance=1):
        """Stores another code under its true fingerprint, and points the victim to it."""
        fields = merged(self.fields("definition"), changes)
        text = json.dumps(fields, separators=(",", ":")).encode()
        fingerprint = blake3(text).hexdigest(16)
        record = self.fields("code") | {"tolerance": tolerance}
        self.put(keys.CODES + fingerprint, seal(record, text))
        self.manifest({"striping": {"code": fingerprint}})

    def index(self, changes=None, paths=(b"victim",), stored=None, pages=1, copies=1, **head):
        """Packs the victim, and forges its page with `changes`, or replaces it by what is `stored`.

        The head's bounds stay true to the victim, so that every lookup of it reads the page.
        """
        page = zlib.compress(table(merged(self.pack(), changes or {}), paths))
        listed = [(stored or page, 1, b"victim", b"victim")] * pages
        for file in self.files("index/*"):
            file.unlink()
        pool_id = self.fields("descriptor")["pool_id"]
        for number in range(copies):
            self.put(*head_of(listed, index_id=f"{number:032x}", pool_id=pool_id, **head))

    def _descriptor(self):
        return self.files("pool/0*")[0]

    def _code(self):
        return self.nodes[0] / keys.CODES / self.fields("manifest")["striping"]["code"]

    def _restore(self, snapshot):
        for node in self.nodes:
            shutil.rmtree(node)
        for file, content in snapshot.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
