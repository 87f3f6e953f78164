"""The requests behind an S3 node. No answer is taken at face value."""

import base64
import hashlib
import re
import zlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import reduce
from html import escape
from typing import NamedTuple, TypeVar
from urllib.parse import quote
from xml.etree.ElementTree import Element

from ecstore.nodes.base import (
    Bytes,
    KeyMissingError,
    NodeError,
    Page,
    Take,
    Timeouts,
    TransientNodeError,
    pieces_of,
)
from ecstore.nodes.progress import report_progress
from ecstore.nodes.s3.address import S3Address
from ecstore.nodes.s3.client import Client, Request
from ecstore.nodes.s3.errors import node_error
from ecstore.nodes.s3.listing import Cursor, Query, is_empty, parse_page
from ecstore.nodes.s3.refusals import Refusal, RefusedError, parse_result
from ecstore.nodes.s3.response import Response
from ecstore.nodes.s3.workers import LARGE_BYTES, Workers, finish

T = TypeVar("T")

DELETE_BATCH = 1000
PAGE_KEYS = 1000
SHARDS = "data/"

_SMALL_BODY_BYTES = 64 << 10
_SHORT_LISTING_BYTES = 32 << 10  # about a millisecond of parsing
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+|\*)")
_REGIONS_WITHOUT_CONSTRAINT = (None, "us-east-1", "aws-global", "auto")
_NO_BATCH_DELETE = ("MissingContentLength", "MissingContentMD5", "NotImplemented")
_DIRECTORY_BUCKETS = ("--x-s3", "--xa-s3")
_NOT_S3 = "the answer is not from an S3 server: check the endpoint"


class _Answer(NamedTuple):
    headers: Mapping[str, str]
    result: Element


class Bucket:
    """One prefix of one bucket. Making one blocks. Safe to call from many threads and loops."""

    def __init__(self, address: S3Address, timeouts: Timeouts, workers: Workers) -> None:
        self.keeps_versions = False
        """Whether the last single delete only hid its key behind a marker."""
        self._address = address
        self._root = address.prefix
        self._workers = workers
        try:
            self._client = Client(address, timeouts, workers)
        except Exception as error:
            raise node_error(error) from None
        self._created = False
        self._deletes_batches = True
        self._last_upload_worked = False

    async def call(self, request: "Callable[[Bucket], Awaitable[T]]") -> T:
        try:
            return await request(self)
        except NodeError:
            raise
        except Exception as error:
            raise node_error(error) from None  # the original's text may hold a key

    async def create(self) -> bool:
        if self._address.bucket.endswith(_DIRECTORY_BUCKETS):
            raise NodeError(
                "a directory bucket lists keys out of order, so a listing could miss a file: "
                "use a general purpose bucket"
            )
        if await self._exists():
            return False
        report_progress()
        body = []
        region = self._client.route.client.meta.region_name
        if region not in _REGIONS_WITHOUT_CONSTRAINT:
            place = f"<LocationConstraint>{region}</LocationConstraint>"
            body = [_document("CreateBucketConfiguration", place)]
        try:
            await self._ask(Request("PUT", body=body))
        except RefusedError as error:
            if error.refusal.status == 409 and await self._exists():  # another node was quicker
                return False
            raise NodeError(f"cannot create the bucket: {error.refusal.error()}") from None
        self._created = True
        return True

    async def undo_create(self) -> None:
        # SeaweedFS deletes a bucket with all that it holds, so look first.
        if self._created and is_empty((await self._ask(_listing({}))).result):
            report_progress()
            await self._ask(Request("DELETE"))
            self._created = False

    async def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        if sum(map(len, chunks)) < _SMALL_BODY_BYTES:
            await self._put(key, chunks, ask_first=False)
            return
        # A server that refuses a large body hangs up on it, and its reason may be lost. Asking
        # first costs a round trip, so it is done only until an upload has worked.
        try:
            await self._put(key, chunks, ask_first=not self._last_upload_worked)
        except BaseException:
            self._last_upload_worked = False
            raise
        self._last_upload_worked = True

    async def read(self, key: str, start: int, length: int, consume: Callable[[Take], T]) -> T:
        headers = {"range": f"bytes={start}-{start + length - 1}"}
        try:
            response = await self._client.send(Request("GET", self._root + key, headers=headers))
        except RefusedError as error:
            if error.refusal.status == 416:
                return consume(pieces_of(b""))
            _raise_if_missing(error.refusal)
            raise
        try:
            skipped, size = _place_of_range(response, start, length)
        except NodeError:
            response.close()
            raise
        if skipped + size >= LARGE_BYTES:
            return await self._workers.run(_stream, response, skipped, size, consume)
        with response:
            data = await _exactly(response, skipped + size)
        return consume(pieces_of(memoryview(data)[skipped:]))

    async def list(
        self, prefix: str, recursive: bool, details: bool, cursor: object, limit: int | None = None
    ) -> Page:
        position = cursor if isinstance(cursor, Cursor) else Cursor()
        options = {
            "prefix": self._root + prefix,
            "max-keys": str(min(limit or PAGE_KEYS, PAGE_KEYS)),
        }
        if not recursive:
            options["delimiter"] = "/"
        if position.token:
            options["continuation-token"] = position.token
        elif position.after:
            options["start-after"] = position.after
        with await self._client.send(_listing(options)) as response:
            xml = await response.read_document()

        def parse() -> Page:
            query = Query(self._root, prefix, recursive, details, PAGE_KEYS)
            return parse_page(parse_result(response.headers, xml), query, position)

        return parse() if len(xml) < _SHORT_LISTING_BYTES else await self._workers.run(parse)

    async def delete(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), DELETE_BATCH):
            batch = keys[start : start + DELETE_BATCH]
            if len(batch) == 1 or not await self._delete_batch(batch):
                for key in batch:
                    await self._delete_one(key)
                    report_progress()
            report_progress()

    async def copy(self, source: str, target: str) -> None:
        if source == target:  # S3 refuses to copy a key onto itself
            await self.read(source, 0, 1, lambda take: take(1))
            return
        headers = self._storage_headers(target)
        headers["x-amz-copy-source"] = quote(f"{self._address.bucket}/{self._root}{source}")
        try:
            _, result = await self._ask(Request("PUT", self._root + target, {}, headers, []))
        except RefusedError as error:
            _raise_if_missing(error.refusal)
            raise
        if result.find("{*}ETag") is None and result.find("{*}LastModified") is None:
            raise TransientNodeError("the server did not confirm the copy")

    async def _ask(self, request: Request) -> _Answer:
        with await self._client.send(request) as response:
            xml = await response.read_document()
        return _Answer(response.headers, parse_result(response.headers, xml))

    def _storage_headers(self, key: str) -> dict[str, str]:
        """Only shards take the class: all else is small, short-lived, and needed to find them."""
        address = self._address
        headers = {
            "x-amz-storage-class": address.storage_class if key.startswith(SHARDS) else None,
            "x-amz-server-side-encryption": address.sse,
            "x-amz-server-side-encryption-aws-kms-key-id": address.kms_key,
        }
        return {name: value for name, value in headers.items() if value}

    def _checksum_headers(self, chunks: Sequence[Bytes]) -> dict[str, str]:
        if not self._client.route.wants_checksums:
            return {}
        crc = reduce(lambda value, chunk: zlib.crc32(chunk, value), chunks, 0)
        return {
            "x-amz-sdk-checksum-algorithm": "CRC32",
            "x-amz-checksum-crc32": base64.b64encode(crc.to_bytes(4)).decode(),
        }

    async def _put(self, key: str, chunks: Sequence[Bytes], ask_first: bool) -> None:
        headers = self._storage_headers(key) | self._checksum_headers(chunks)
        answer = await self._ask(Request("PUT", self._root + key, {}, headers, chunks, ask_first))
        if "etag" not in answer.headers:
            raise NodeError(_NOT_S3)

    async def _exists(self) -> bool:
        """Asks with a listing, which a key confined to the prefix may do, unlike HeadBucket."""
        try:
            await self.list("", recursive=False, details=False, cursor=None)
        except RefusedError as error:
            if error.refusal.code == "NoSuchBucket":
                return False
            raise
        return True

    async def _delete_batch(self, keys: Sequence[str]) -> bool:
        """Whether the server took the keys in one request."""
        if not self._deletes_batches:
            return False
        names = (escape(self._root + key, quote=False) for key in keys)
        objects = "".join(f"<Object><Key>{name}</Key></Object>" for name in names)
        body = _document("Delete", f"{objects}<Quiet>true</Quiet>")
        digest = hashlib.md5(body, usedforsecurity=False).digest()  # older servers know no CRC
        headers = self._checksum_headers([body])
        headers["content-md5"] = base64.b64encode(digest).decode()
        try:
            _, result = await self._ask(Request("POST", "", {"delete": ""}, headers, [body]))
        except RefusedError as error:
            refusal = error.refusal
            if not (refusal.is_unsupported or refusal.is_unexplained):
                raise
            report_progress()
            await self._delete_one(keys[0])  # raises if the trouble is not with batches
            if refusal.is_unsupported or refusal.code in _NO_BATCH_DELETE:
                self._deletes_batches = False
            return False
        for failure in result.iterfind("{*}Error"):
            if (refusal := Refusal.of(200, {}, failure)).code != "NoSuchKey":
                raise refusal.error()
        return True

    async def _delete_one(self, key: str) -> None:
        try:
            headers, _ = await self._ask(Request("DELETE", self._root + key))
        except RefusedError as error:
            if error.refusal.code != "NoSuchKey":
                raise
        else:
            self.keeps_versions = headers.get("x-amz-delete-marker", "").lower() == "true"


def _listing(options: Mapping[str, str]) -> Request:
    return Request("GET", query={"list-type": "2", "encoding-type": "url", **options})


def _document(tag: str, content: str) -> bytes:
    return f'<{tag} xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{content}</{tag}>'.encode()


def _raise_if_missing(refusal: Refusal) -> None:
    if refusal[:2] == (404, "NoSuchKey"):
        raise KeyMissingError("no such key") from None


def _place_of_range(response: Response, start: int, length: int) -> tuple[int, int]:
    """Where in the body the range begins, and its size. Some servers send the whole value."""
    content_range = response.headers.get("content-range")
    if response.status != 206 and content_range is None:
        if response.status != 200 or response.length is None or "etag" not in response.headers:
            raise NodeError(_NOT_S3)
        return (start, min(length, response.length - start)) if start < response.length else (0, 0)
    if match := _CONTENT_RANGE.fullmatch(content_range or ""):
        end = start + length if match[3] == "*" else min(start + length, int(match[3]))
        is_asked = (int(match[1]), int(match[2]) + 1) == (start, end)
        if is_asked and (response.length or 0) <= end - start:
            return 0, end - start
    raise NodeError("the server sent another range than the one asked for")


async def _exactly(response: Response, size: int) -> Bytes:
    if len(data := await response.read(size)) != size:
        raise TransientNodeError("the answer was cut short")
    return data


def _stream(response: Response, skipped: int, left: int, consume: Callable[[Take], T]) -> T:
    """Runs on a thread. What `consume` does not take is not downloaded."""

    def take(size: int) -> Bytes:
        nonlocal left
        size = min(size, left)
        left -= size
        return finish(_exactly(response, size))

    with response:
        for done in range(0, skipped, LARGE_BYTES):
            finish(_exactly(response, min(LARGE_BYTES, skipped - done)))
        return consume(take)
