"""The blocking requests behind an S3 node. No answer is taken at face value."""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError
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
from ecstore.nodes.s3_address import AWS_HOST, S3Address
from ecstore.nodes.s3_client import PIECE_BYTES, Session, Upload, shared_session
from ecstore.nodes.s3_errors import node_error, refusal, status_and_code
from ecstore.nodes.s3_listing import Cursor, is_empty, parse_page

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

T = TypeVar("T")

DELETE_BATCH = 1000
PAGE_KEYS = 1000

_SMALL_BODY_BYTES = 64 << 10
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+|\*)")
_REGIONS_WITHOUT_CONSTRAINT = (None, "us-east-1", "aws-global", "auto")
_NO_BATCH_DELETE = (400, 405, 411, 501)
_NOT_S3 = "the answer is not from an S3 server: check the endpoint"


class Bucket:
    """One prefix of one bucket. Safe to call from many threads."""

    def __init__(self, address: S3Address, timeouts: Timeouts, connections: int) -> None:
        self._address = address
        self._name = address.bucket
        self._root = address.prefix
        self._timeouts = timeouts
        self._connections = connections
        self._lock = threading.Lock()
        self._session: Session | None = None
        self._boto: S3Client | None = None
        self._created = False
        self._deletes_batches = True
        self._last_upload_worked = False

    @contextmanager
    def translated_errors(self) -> Iterator[None]:
        try:
            yield
        except NodeError:
            raise
        except Exception as error:
            if isinstance(error, NoCredentialsError):
                with self._lock:
                    self._boto = None  # a client looks for credentials only once
            raise node_error(error) from None  # the original's text may hold a key

    def configured_endpoint(self) -> str:
        try:
            return shared_session(self._address.profile).endpoint(self._address)
        except (BotoCoreError, ValueError):  # the first request will say what is wrong
            return f"https://{AWS_HOST}"

    def warm_up(self) -> None:
        self._client()

    def create(self) -> bool:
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
            status, code = status_and_code(error)
            if status == 409 and self._exists():  # another node in this bucket was quicker
                return False
            raise NodeError(f"cannot create the bucket: {refusal(status, code)}") from None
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
            self._put(self._client(), key, bytearray().join(chunks))
            return
        try:
            self._put(self._client(), key, upload)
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
            if status_and_code(error)[0] == 416:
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
        position = cursor if isinstance(cursor, Cursor) else None
        options: dict[str, Any] = {} if recursive else {"Delimiter": "/"}
        options["MaxKeys"] = min(limit or PAGE_KEYS, PAGE_KEYS)
        if position:
            options["ContinuationToken"] = position.token
        xml = self._list_xml(Prefix=self._root + prefix, **options)
        return parse_page(xml, self._root, prefix, details, position)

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
            )
        except ClientError as error:
            _raise_if_missing(error)
            raise
        if not answer.get("CopyObjectResult"):
            raise TransientNodeError("the server did not confirm the copy")

    def _client(self) -> "S3Client":
        with self._lock:
            if self._boto is None:
                self._session = shared_session(self._address.profile)
                self._boto = self._session.client(self._address, self._timeouts, self._connections)
            return self._boto

    def _put(self, client: "S3Client", key: str, body: Any) -> None:
        if "ETag" not in client.put_object(Bucket=self._name, Key=self._root + key, Body=body):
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
            if status_and_code(error)[1] == "NoSuchBucket":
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
            named = type(node_error(error)) is not NodeError
            if named or status_and_code(error)[0] not in _NO_BATCH_DELETE:
                raise
            self._delete_one(keys[0])  # raises if the trouble is not with batches
            self._deletes_batches = False
            return False
        for failure in answer.get("Errors", ()):
            if failure.get("Code") != "NoSuchKey":
                raise refusal(200, failure.get("Code") or "", failure.get("Message") or "")
        return True

    def _delete_one(self, key: str) -> None:
        try:
            self._client().delete_object(Bucket=self._name, Key=self._root + key)
        except ClientError as error:
            if status_and_code(error)[1] != "NoSuchKey":
                raise


def _raise_if_missing(error: ClientError) -> None:
    if status_and_code(error) == (404, "NoSuchKey"):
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
