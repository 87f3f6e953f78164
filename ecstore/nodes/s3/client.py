"""Builds boto3 clients that send plain requests, once, and cheaply."""

import base64
import hashlib
import os
import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import boto3
import botocore.loaders
import botocore.session
from botocore import UNSIGNED
from botocore.config import Config

from ecstore.nodes.base import Bytes, Timeouts
from ecstore.nodes.s3.address import AWS_HOST, S3Address, bucket_namespace
from ecstore.nodes.s3.connection import watch_connections
from ecstore.nodes.s3.credentials import Login, aws_variables
from ecstore.nodes.s3.refusals import REDIRECTS

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

PIECE_BYTES = 256 << 10
READS = ("GetObject", "ListObjectsV2", "HeadBucket")

_HEADERS = ("Content-Length", "Content-Range", "ETag")


class Upload:
    """A PUT body that sends chunks without first joining them all.

    Small chunks are joined into pieces that stay in the CPU's cache, since each piece costs a
    system call. It has no `read`, so botocore does not wait for `100 Continue` unless `ask_first`.
    """

    def __init__(self, chunks: Sequence[Bytes], ask_first: bool) -> None:
        self._chunks = chunks
        self._edges = [0, *accumulate(map(len, chunks))]
        self.ask_first = ask_first

    def __len__(self) -> int:
        return self._edges[-1]

    def __iter__(self) -> Iterator[Bytes]:
        edges, done = self._edges, 0
        while done < len(self._chunks):
            stop = max(done + 1, bisect_right(edges, edges[done] + PIECE_BYTES) - 1)
            run = self._chunks[done:stop]
            yield run[0] if len(run) == 1 else b"".join(run)
            done = stop

    def seek(self, offset: int) -> None:
        """botocore rewinds a body to follow a redirect. Each iteration starts afresh anyway."""


class Session:
    """The configuration and credentials of one profile, shared by the nodes that use it."""

    def __init__(self, profile: str | None, region: str | None) -> None:
        self.login = Login(partial(_new_session, profile, region))
        core = _new_session(profile, None)
        settings = core.get_scoped_config()  # raises, so that a broken profile is not kept
        core.register_component("credential_provider", self.login)
        self._session = boto3.Session(botocore_session=core)
        self._lock = threading.Lock()  # clients are thread-safe, sessions are not
        self._checksums: Any = (
            os.environ.get("AWS_REQUEST_CHECKSUM_CALCULATION")
            or settings.get("request_checksum_calculation")
            or "when_required"  # botocore's own default is one that many servers refuse
        )

    def client(self, address: S3Address, timeouts: Timeouts, connections: int) -> "S3Client":
        config = Config(
            connect_timeout=timeouts.connect,
            read_timeout=timeouts.read,
            max_pool_connections=connections,
            retries={"mode": "standard", "total_max_attempts": 1},
            request_checksum_calculation=self._checksums,
            response_checksum_validation="when_required",
            parameter_validation=False,
            tcp_keepalive=True,
            s3={"payload_signing_enabled": False},
        )
        client = self._build(address, config)
        watch_connections(client, timeouts.read)
        events: Any = client.meta.events
        on_aws = bucket_namespace(client.meta.endpoint_url) == AWS_HOST
        events.register_first("needs-retry.s3", partial(_limit_redirects, on_aws))
        events.register("before-call.s3.PutObject", _ask_first)
        events.register("before-call.s3.DeleteObjects", _add_md5)
        events.register("before-parse.s3.ListObjectsV2", _keep_xml)
        events.register("before-parse.s3.GetObject", _trim_headers)
        events.register("before-parse.s3.PutObject", _trim_headers)
        if address.requester_pays:
            events.register("before-call.s3", _offer_to_pay)
        if address.anon:
            events.register_first("choose-signer.s3", lambda **_: UNSIGNED)
        elif not address.profile:
            for operation in READS:
                events.register(f"choose-signer.s3.{operation}", self._sign_if_possible)
        return client

    def endpoint(self, address: S3Address) -> str:
        """Where requests go, which boto3's configuration decides if the URL does not."""
        return self._build(address, Config(signature_version=UNSIGNED)).meta.endpoint_url

    def _build(self, address: S3Address, config: Config) -> "S3Client":
        with self._lock:
            return self._session.client(
                "s3", region_name=address.region, endpoint_url=address.endpoint, config=config
            )

    def _sign_if_possible(self, **_: Any) -> object:
        """With no credentials at all, a public pool can still be read."""
        return UNSIGNED if self.login.is_missing() else None


_sessions: WeakValueDictionary[object, Session] = WeakValueDictionary()
_sessions_lock = threading.Lock()


def shared_session(address: S3Address) -> Session:
    """One session for as long as a node uses it and the environment stays the same."""
    key = address.profile, aws_variables()
    with _sessions_lock:
        session = _sessions.get(key)
        if session is None:
            session = _sessions[key] = Session(address.profile, address.region)
        return session


def wants_checksums(client: "S3Client") -> bool:
    """Whether the user has asked for a checksum on every upload, as Object Lock needs."""
    config: Any = client.meta.config
    return bool(config.request_checksum_calculation == "when_supported")


def _new_session(profile: str | None, region: str | None) -> botocore.session.Session:
    """`region` is where a role is assumed."""
    core = botocore.session.Session(profile=profile)
    core.register_component("data_loader", _loader(os.environ.get("AWS_DATA_PATH")))
    if region:
        core.set_config_variable("region", region)
    return core


def _forget_sessions() -> None:
    """A forked child must not wait for locks that its parent's threads held."""
    global _sessions_lock
    _sessions_lock = threading.Lock()
    _sessions.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_sessions)


@cache
def _loader(data_path: str | None) -> botocore.loaders.Loader:
    """Parsing S3's service model is most of what a first client costs, so it is done once."""
    return botocore.loaders.create_loader(data_path)


def _ask_first(params: dict[str, Any], **_: Any) -> None:
    body = params["body"]
    if isinstance(body, Upload) and body.ask_first:
        params["headers"]["Expect"] = "100-continue"


def _offer_to_pay(params: dict[str, Any], **_: Any) -> None:
    params["headers"]["x-amz-request-payer"] = "requester"


def _add_md5(params: dict[str, Any], **_: Any) -> None:
    """Servers take a batch with Content-MD5. Older ones do not know the CRC that botocore sends."""
    digest = hashlib.md5(params["body"], usedforsecurity=False).digest()
    params["headers"]["Content-MD5"] = base64.b64encode(digest).decode()
    if params["context"]["client_config"].request_checksum_calculation != "when_supported":
        params["context"].pop("checksum", None)


def _limit_redirects(
    on_aws: bool, request_dict: dict[str, Any], response: Any, operation: Any, **_: Any
) -> None:
    """Told of no region, botocore asks for it with HeadBucket, and if redirected asks again."""
    if response is None or response[0].status_code not in REDIRECTS:
        return
    http, parsed = response
    named = "x-amz-bucket-region" in http.headers or "Region" in parsed.get("Error", {})
    if operation.name == "HeadBucket" or not (on_aws or named):
        request_dict["context"].setdefault("s3_redirect", {})["redirected"] = True


def _trim_headers(response_dict: dict[str, Any], **_: Any) -> None:
    """Spare botocore the parsing of dates and dozens of other headers that nothing reads."""
    if response_dict["status_code"] < 300:
        headers = response_dict["headers"]
        response_dict["headers"] = {name: headers[name] for name in _HEADERS if name in headers}


def _keep_xml(
    response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **_: Any
) -> None:
    """Hand a listing over unparsed: botocore is slow, and reads any XML as an empty bucket."""
    if response_dict["status_code"] == 200:
        customized_response_dict["Xml"] = response_dict["body"]
        response_dict["body"] = b""
