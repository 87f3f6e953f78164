"""The blocking requests behind an S3 node. No answer is taken at face value."""

import base64
import re
import threading
import zlib
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeVar

from botocore.exceptions import BotoCoreError, ClientError
from botocore.response import StreamingBody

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
from ecstore.nodes.s3.address import AWS_HOST, S3Address
from ecstore.nodes.s3.client import PIECE_BYTES, Session, Upload, shared_session, wants_checksums
from ecstore.nodes.s3.credentials import Login
from ecstore.nodes.s3.errors import NO_CREDENTIALS_FOUND, node_error
from ecstore.nodes.s3.listing import Cursor, Query, is_empty, parse_page
from ecstore.nodes.s3.refusals import Refusal

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

T = TypeVar("T")

DELETE_BATCH = 1000
PAGE_KEYS = 1000
SHARDS = "data/"

_SMALL_BODY_BYTES = 64 << 10
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+|\*)")
_REGIONS_WITHOUT_CONSTRAINT = (None, "us-east-1", "aws-global", "auto")
_NO_BATCH_DELETE = ("MissingContentLength", "MissingContentMD5", "NotImplemented")
_DIRECTORY_BUCKETS = ("--x-s3", "--xa-s3")
_NOT_S3 = "the answer is not from an S3 server: check the endpoint"


class Bucket:
    """One prefix of one bucket. Safe to call from many threads."""

    def __init__(self, address: S3Address, timeouts: Timeouts, connections: int) -> None:
        self.keeps_versions = False
        """Whether the last single delete only hid its key behind a marker."""
        self._address = address
        self._name = address.bucket
        self._root = address.prefix
        self._timeouts = timeouts
        self._connections = connections
        self._lock = threading.Lock()
        self._connection: tuple[Session, S3Client] | None = None
        self._created = False
        self._deletes_batches = True
        self._last_upload_worked = False

    def call(self, request: "Callable[[Bucket], T]") -> T:
        """Make a request, and once more if its credentials were refused and there are new ones."""
        try:
            login = self._connect()[0].login
            if not self._address.anon:
                login.is_missing()  # the first look-up is not a renewal
            generation = login.generation
            try:
                return request(self)
            except ClientError as error:
                if not self._renew(login, generation, error):
                    raise
            report_progress()
            return request(self)
        except NodeError:
            raise
        except Exception as error:
            raise node_error(error) from None  # the original's text may hold a key

    def configured_endpoint(self) -> str:
        try:
            return shared_session(self._address).endpoint(self._address)
        except (BotoCoreError, ValueError):  # the first request will say what is wrong
            return f"https://{AWS_HOST}"

    def create(self) -> bool:
        if self._name.endswith(_DIRECTORY_BUCKETS):
            raise NodeError(
                "a directory bucket lists keys out of order, so a listing could miss a file: "
                "use a general purpose bucket"
            )
        if self._exists():
            return False
        report_progress()
        client = self._client()
        options: dict[str, Any] = {}
        if client.meta.region_name not in _REGIONS_WITHOUT_CONSTRAINT:
            options["CreateBucketConfiguration"] = {"LocationConstraint": client.meta.region_name}
        try:
            client.create_bucket(Bucket=self._name, **options)
        except ClientError as error:
            refusal = Refusal.of(error)
            if refusal.status == 409 and self._exists():  # another node in this bucket was quicker
                return False
            raise NodeError(f"cannot create the bucket: {refusal.error()}") from None
        self._created = True
        return True

    def undo_create(self) -> None:
        # SeaweedFS deletes a bucket with all that it holds, so look first.
        if self._created and is_empty(self._list_xml()):
            report_progress()
            self._client().delete_bucket(Bucket=self._name)
            self._created = False

    def write(self, key: str, chunks: Sequence[Bytes]) -> None:
        # A server that refuses a large body hangs up on it, and its reason is lost. Asking first
        # costs a round trip, so it is done only until an upload has worked.
        upload = Upload(chunks, ask_first=not self._last_upload_worked)
        if len(upload) < _SMALL_BODY_BYTES:
            self._put(key, chunks, bytearray().join(chunks))
            return
        try:
            self._put(key, chunks, upload)
        except BaseException:
            self._last_upload_worked = False
            raise
        self._last_upload_worked = True

    def read(self, key: str, start: int, length: int, consume: Callable[[Take], T]) -> T:
        try:
            answer = self._client().get_object(
                Bucket=self._name, Key=self._root + key, Range=f"bytes={start}-{start + length - 1}"
            )
        except ClientError as error:
            if Refusal.of(error).status == 416:
                return consume(pieces_of(b""))
            _raise_if_missing(error)
            raise
        with closing(answer["Body"]) as body:
            if answer["ResponseMetadata"]["HTTPStatusCode"] == 206 or "ContentRange" in answer:
                size = _range_size(answer.get("ContentRange"), start, length)
                return consume(_pieces(body, size))
            if "ContentLength" not in answer or "ETag" not in answer:
                raise NodeError(_NOT_S3)
            return consume(_slice_whole(body, answer["ContentLength"], start, length))

    def list(
        self, prefix: str, recursive: bool, details: bool, cursor: object, limit: int | None = None
    ) -> Page:
        position = cursor if isinstance(cursor, Cursor) else Cursor()
        options: dict[str, Any] = {} if recursive else {"Delimiter": "/"}
        options["MaxKeys"] = min(limit or PAGE_KEYS, PAGE_KEYS)
        if position.token:
            options["ContinuationToken"] = position.token
        elif position.after:
            options["StartAfter"] = position.after
        xml = self._list_xml(Prefix=self._root + prefix, **options)
        return parse_page(xml, Query(self._root, prefix, recursive, details, PAGE_KEYS), position)

    def delete(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), DELETE_BATCH):
            batch = keys[start : start + DELETE_BATCH]
            if len(batch) == 1 or not self._delete_batch(batch):
                for key in batch:
                    self._delete_one(key)
                    report_progress()
            report_progress()

    def copy(self, source: str, target: str) -> None:
        if source == target:  # S3 refuses to copy a key onto itself
            self.read(source, 0, 1, lambda take: take(1))
            return
        try:
            answer = self._client().copy_object(
                Bucket=self._name,
                Key=self._root + target,
                CopySource={"Bucket": self._name, "Key": self._root + source},
                **self._storage_options(target),
            )
        except ClientError as error:
            _raise_if_missing(error)
            raise
        if not answer.get("CopyObjectResult"):
            raise TransientNodeError("the server did not confirm the copy")

    def _connect(self) -> "tuple[Session, S3Client]":
        with self._lock:
            if self._connection is None:
                session = shared_session(self._address)
                client = session.client(self._address, self._timeouts, self._connections)
                self._connection = session, client
            return self._connection

    def _client(self) -> "S3Client":
        return self._connect()[1]

    def _renew(self, login: Login, generation: int, error: ClientError) -> bool:
        """Whether to send a refused request again. Raises if it was refused for being unsigned."""
        refusal = Refusal.of(error)
        unsigned = self._address.anon or login.is_missing()
        if not (refusal.denies_access or (unsigned and refusal.is_unexplained)):
            return False
        if self._address.anon:
            raise NodeError(
                f"the bucket allows no such anonymous request ({refusal.label})"
            ) from None
        if login.renew(generation, refusal.blames_key):
            return True
        if unsigned:
            raise NodeError(NO_CREDENTIALS_FOUND) from None
        return False

    def _storage_options(self, key: str) -> dict[str, Any]:
        """Only shards take the class: all else is small, short-lived, and needed to find them."""
        address = self._address
        options = {
            "StorageClass": address.storage_class if key.startswith(SHARDS) else None,
            "ServerSideEncryption": address.sse,
            "SSEKMSKeyId": address.kms_key,
        }
        return {name: value for name, value in options.items() if value}

    def _put(self, key: str, chunks: Sequence[Bytes], body: Any) -> None:
        client, options = self._client(), self._storage_options(key)
        if wants_checksums(client):  # botocore's own would come after a chunked body
            crc = reduce(lambda value, chunk: zlib.crc32(chunk, value), chunks, 0)
            options["ChecksumAlgorithm"] = "CRC32"
            options["ChecksumCRC32"] = base64.b64encode(crc.to_bytes(4)).decode()
        answer = client.put_object(Bucket=self._name, Key=self._root + key, Body=body, **options)
        if "ETag" not in answer:
            raise NodeError(_NOT_S3)

    def _list_xml(self, **options: Any) -> bytes:
        answer: Any = self._client().list_objects_v2(Bucket=self._name, **options)
        xml: bytes = answer.get("Xml", b"")
        return xml

    def _exists(self) -> bool:
        """Asks with a listing, which a key confined to the prefix may do, unlike HeadBucket."""
        try:
            self.list("", recursive=False, details=False, cursor=None)
        except ClientError as error:
            if Refusal.of(error).code == "NoSuchBucket":
                return False
            raise
        return True

    def _delete_batch(self, keys: Sequence[str]) -> bool:
        """Whether the server took the keys in one request."""
        if not self._deletes_batches:
            return False
        try:
            answer = self._client().delete_objects(
                Bucket=self._name,
                Delete={"Objects": [{"Key": self._root + key} for key in keys], "Quiet": True},
            )
        except ClientError as error:
            refusal = Refusal.of(error)
            if not (refusal.is_unsupported or refusal.is_unexplained):
                raise
            report_progress()
            self._delete_one(keys[0])  # raises if the trouble is not with batches
            if refusal.is_unsupported or refusal.code in _NO_BATCH_DELETE:
                self._deletes_batches = False
            return False
        for failure in answer.get("Errors", ()):
            if (code := failure.get("Code") or "") != "NoSuchKey":
                raise Refusal(200, code, failure.get("Message") or "").error()
        return True

    def _delete_one(self, key: str) -> None:
        try:
            answer = self._client().delete_object(Bucket=self._name, Key=self._root + key)
        except ClientError as error:
            if Refusal.of(error).code != "NoSuchKey":
                raise
        else:
            self.keeps_versions = answer.get("DeleteMarker", False)


def _raise_if_missing(error: ClientError) -> None:
    if Refusal.of(error)[:2] == (404, "NoSuchKey"):
        raise KeyMissingError("no such key") from None


def _range_size(content_range: str | None, start: int, length: int) -> int:
    """The size of a partial answer, provided that it is the part that was asked for."""
    if match := _CONTENT_RANGE.fullmatch(content_range or ""):
        end = start + length if match[3] == "*" else min(start + length, int(match[3]))
        if (int(match[1]), int(match[2]) + 1) == (start, end) and end >= start:
            return end - start
    raise NodeError("the server sent another range than the one asked for")


def _slice_whole(body: StreamingBody, size: int, start: int, length: int) -> Take:
    """Take the range out of a whole value, from a server that ignores ranges."""
    if start >= size:
        return pieces_of(b"")
    skip = _pieces(body, start)
    while skip(PIECE_BYTES):
        pass
    return _pieces(body, min(length, size - start))


def _pieces(body: StreamingBody, promised: int) -> Take:
    done = 0

    def take(size: int) -> bytes:
        nonlocal done
        size = min(size, promised - done)
        piece = body.read(size) if size else b""
        done += len(piece)
        if len(piece) != size:
            raise TransientNodeError(f"the answer was cut short at {done} of {promised} bytes")
        return piece

    return take
