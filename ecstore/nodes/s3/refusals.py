"""Says in a few words what an S3 server's error means.

Servers repeat keys in their messages, so only the status and the code are passed on.
"""

import re
import time
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple
from xml.etree import ElementTree

from ecstore.nodes.base import (
    KeyArchivedError,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    ThrottledError,
    TransientNodeError,
)

REDIRECTS = (301, 302, 303, 307, 308)


class _Cause(NamedTuple):
    kind: type[NodeError]
    words: str
    advice: str = ""


_BAD_KEY = _Cause(NodeError, "access denied", "check the key")
_EXPIRED = _Cause(NodeError, "the credentials have expired", "renew them")
_DENIED = _Cause(
    NodeError,
    "access denied",
    "check the key and its permissions, and whether the bucket needs ?sse= or ?requester_pays=",
)
_WRONG_REGION = _Cause(NodeError, "wrong region or endpoint", "set ?region= on the node")
_TO_HTTPS = _Cause(
    NodeError, "the endpoint redirects to an https:// address", "make that ?endpoint="
)
_ELSEWHERE = _Cause(NodeError, "the endpoint redirects elsewhere", "check ?endpoint=")
_FULL = _Cause(NodeFullError, "the storage is full")
_BUSY = _Cause(ThrottledError, "the server is busy")
_SERVER_ERROR = _Cause(TransientNodeError, "server error")
_CUT_SHORT = _Cause(TransientNodeError, "the request did not arrive whole")
_UNSUPPORTED = _Cause(NodeError, "the server does not support the request")
_REFUSED = _Cause(NodeError, "the request was refused")
_KMS = _Cause(NodeError, "the KMS key cannot be used", "check ?kms_key=, its state and its policy")
_REQUESTER_PAYS = _Cause(
    NodeError, "the requester must pay", "set ?requester_pays=true on the node"
)
_VIRTUAL_HOSTS = _Cause(
    NodeError,
    "the server wants the bucket in the host name",
    "set addressing_style = virtual under s3 in the profile",
)

# Those of botocore's standard retry mode, then others that S3, MinIO and KMS use.
_THROTTLING_CODES = (
    "BandwidthLimitExceeded",
    "EC2ThrottledException",
    "LimitExceededException",
    "PriorRequestNotComplete",
    "ProvisionedThroughputExceededException",
    "RequestLimitExceeded",
    "RequestThrottled",
    "RequestThrottledException",
    "SlowDown",
    "ThrottledException",
    "Throttling",
    "ThrottlingException",
    "TooManyRequestsException",
    "TransactionInProgressException",
    "KMS.ThrottlingException",
    "ServiceUnavailable",
    "SlowDownRead",
    "SlowDownWrite",
    "TooManyRequests",
)
_BY_CODE = {
    "NoSuchBucket": _Cause(NodeUnreachableError, "the bucket does not exist"),
    "InvalidObjectState": _Cause(
        KeyArchivedError, "the key is archived", "restore it to a readable class"
    ),
    "AccessDenied": _DENIED,
    "InvalidAccessKeyId": _BAD_KEY,
    "SignatureDoesNotMatch": _BAD_KEY,
    "InvalidToken": _BAD_KEY,
    "InvalidTokenId": _BAD_KEY,
    "ExpiredToken": _EXPIRED,
    "TokenRefreshRequired": _EXPIRED,
    "RequestTimeTooSkewed": _Cause(
        NodeError, "the server's time differs", "set this machine's clock"
    ),
    "AuthorizationHeaderMalformed": _WRONG_REGION,
    "IllegalLocationConstraintException": _WRONG_REGION,
    "InvalidLocationConstraint": _WRONG_REGION,
    "InvalidRegion": _WRONG_REGION,
    "InvalidRegionName": _WRONG_REGION._replace(advice="set ?region= on the node; on R2, to auto"),
    "PermanentRedirect": _WRONG_REGION,
    "InvalidBucketName": _Cause(
        NodeError, "invalid bucket name", "use 3 to 63 of a-z, 0-9 and '-'"
    ),
    "BucketAlreadyExists": _Cause(NodeError, "the bucket's name is taken", "choose another"),
    "InvalidStorageClass": _Cause(
        NodeError, "the server has no such storage class", "check ?storage_class="
    ),
    "PathStyleDomainForbidden": _VIRTUAL_HOSTS,
    "SecondLevelDomainForbidden": _VIRTUAL_HOSTS,
    "VirtualHostDomainRequired": _VIRTUAL_HOSTS,
    "QuotaExceeded": _FULL,
    "XMinioAdminBucketQuotaExceeded": _FULL,
    "XMinioStorageFull": _FULL,
    "InsufficientCapacity": _FULL,
    "OperationAborted": _Cause(TransientNodeError, "another request was in the way"),
    "InternalError": _SERVER_ERROR,
    "KMS.KMSInternalException": _SERVER_ERROR,
    "RequestTimeout": _CUT_SHORT,
    "RequestTimeoutException": _CUT_SHORT,
    "IncompleteBody": _CUT_SHORT,
    **dict.fromkeys(_THROTTLING_CODES, _BUSY),
}
_BY_STATUS = {
    401: _BAD_KEY,
    403: _DENIED,
    404: _Cause(NodeError, "not found", "check the endpoint and the bucket"),
    405: _UNSUPPORTED,
    407: _Cause(
        NodeUnreachableError, "the HTTP proxy wants a password", "put it in the proxy's URL"
    ),
    408: _CUT_SHORT,
    429: _BUSY,
    501: _UNSUPPORTED,
    503: _BUSY,
    507: _FULL,
}

# Causes that share a code such as AccessDenied with others, and differ only in their text. Each
# phrase holds a space, which no key does, since a message may quote the key.
_FULL_TEXT = re.compile(
    r"storage cap exceeded|no free volumes|no (more )?writable volumes|no space left on device"
)
_BY_TEXT = {
    r"(content-md5|x-amz-checksum).* object lock": _Cause(
        NodeError,
        "a bucket with Object Lock wants a checksum",
        "set request_checksum_calculation = when_supported in the profile",
    ),
    r"perform: kms:|kms is not configured": _KMS,
    r"server.side encryption| x-amz-server-side-encryption": _Cause(
        NodeError, "the bucket wants other encryption settings", "check ?sse= and ?kms_key="
    ),
    r"requester pays": _REQUESTER_PAYS,
    r"virtual[ -]host(ed)? ": _VIRTUAL_HOSTS,
}

# Words in camel case, such as KMS.DisabledException or MissingContentMD5, which a key is not.
_CODE = re.compile(
    r"([A-Z][A-Za-z]{1,15}\.)?([A-Z]{1,6}([0-9]{1,3}[A-Z])?[a-z]+){1,8}([A-Z]{1,6}[0-9]{0,3})?"
)


class Refusal(NamedTuple):
    """An error that a server answered. It never means that a key is absent."""

    status: int
    code: str
    text: str = ""
    headers: Mapping[str, str] = {}
    region: str = ""
    """Where the server says that the bucket is."""

    @classmethod
    def parse(cls, status: int, headers: Mapping[str, str], body: bytes) -> "Refusal":
        error = _parse_xml(body)
        return cls.of(status, headers, ElementTree.Element("") if error is None else error)

    @classmethod
    def of(cls, status: int, headers: Mapping[str, str], error: ElementTree.Element) -> "Refusal":
        code, text, region = (
            error.findtext(f".//{{*}}{tag}", "") for tag in ("Code", "Message", "Region")
        )
        return cls(status, code, text, headers, headers.get("x-amz-bucket-region", region))

    @property
    def label(self) -> str:
        is_word = len(self.code) <= 64 and _CODE.fullmatch(self.code)
        return f"{self.status} {self.code}" if is_word else f"{self.status}"

    @property
    def blames_key(self) -> bool:
        """Whether the server does not know the key, or no longer takes it."""
        return self._cause() in (_BAD_KEY, _EXPIRED)

    @property
    def denies_access(self) -> bool:
        return self.blames_key or self._cause() == _DENIED

    @property
    def suggests_region(self) -> bool:
        """Whether the same request may work in the bucket's own region."""
        if self.code == "AuthorizationHeaderMalformed":
            return bool(self.region)
        moved = self.code in ("PermanentRedirect", "IllegalLocationConstraintException")
        return moved or self.status in (301, 302, 307)

    @property
    def is_unexplained(self) -> bool:
        return self._cause() == _REFUSED

    @property
    def is_unsupported(self) -> bool:
        return self._cause() == _UNSUPPORTED

    def error(self) -> NodeError:
        kind, words, advice = self._cause()
        message = f"{words} ({self.label}): {advice}" if advice else f"{words} ({self.label})"
        if kind is ThrottledError:
            return ThrottledError(message, _retry_after(self.headers))
        return kind(message)

    def _cause(self) -> _Cause:
        text = self.text[:2000].lower()
        if _FULL_TEXT.search(text):
            return _FULL
        known = _BY_CODE.get(self.code)
        if known and known != _DENIED:
            return known
        if self.status in REDIRECTS:
            if "x-amz-bucket-region" in self.headers:
                return _WRONG_REGION
            secure = self.headers.get("location", "").lower().startswith("https:")
            return _TO_HTTPS if secure else _ELSEWHERE
        other = _SERVER_ERROR if self.status >= 500 else _REFUSED
        general = known or _BY_STATUS.get(self.status, other)
        if general.kind is not NodeError:
            return general
        if self.code.startswith("KMS."):
            return _KMS
        return next((cause for words, cause in _BY_TEXT.items() if re.search(words, text)), general)


class RefusedError(Exception):
    """Carries a refusal to the request that knows what it means."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__()
        self.refusal = refusal


def parse_result(headers: Mapping[str, str], body: bytes) -> ElementTree.Element:
    """The XML of a success, with no tag if there is none. S3 may still fail after sending 200."""
    if not body:
        return ElementTree.Element("")
    if (result := _parse_xml(body)) is None:
        raise RefusedError(Refusal(500, ""))
    if result.tag.rpartition("}")[2] == "Error":
        raise RefusedError(Refusal.of(500, headers, result))
    return result


def _parse_xml(body: bytes) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(body.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError):  # the last two for its encoding
        return None


def _retry_after(headers: Mapping[str, str]) -> float | None:
    """Retry-After in seconds. A date counts from the answer's own, since clocks differ."""
    value = headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", value):
        return float(value)
    if (until := _http_date(value)) is None:
        return None
    return max(0.0, until - (_http_date(headers.get("date", "")) or time.time()))


def _http_date(text: str) -> float | None:
    try:
        parts = parsedate_tz(text)
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None
