"""Says in a few words why an S3 request failed.

Servers and credential providers repeat keys in their messages, so only codes are passed on.
"""

import re
import socket
import ssl
import time
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz

import urllib3.exceptions
from botocore import exceptions
from botocore.parsers import ResponseParserError

from ecstore.nodes.base import (
    KeyArchivedError,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    ThrottledError,
    TransientNodeError,
)

_Cause = tuple[type[NodeError], str, str]

_BAD_KEY: _Cause = (NodeError, "access denied", "check the key")
_EXPIRED: _Cause = (NodeError, "the credentials have expired", "renew them")
_WRONG_REGION: _Cause = (NodeError, "wrong region or endpoint", "set ?region= on the node")
_FULL: _Cause = (NodeFullError, "the storage is full", "")
_BUSY: _Cause = (ThrottledError, "the server is busy", "")
_SERVER_ERROR: _Cause = (TransientNodeError, "server error", "")
_CUT_SHORT: _Cause = (TransientNodeError, "the request did not arrive whole", "")
_DENIED: _Cause = (NodeError, "access denied", "check the key and its permissions")
_UNSUPPORTED: _Cause = (NodeError, "the server does not support the request", "")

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
_BY_CODE: dict[str, _Cause] = {
    "NoSuchBucket": (NodeUnreachableError, "the bucket does not exist", ""),
    "InvalidObjectState": (
        KeyArchivedError,
        "the key is archived",
        "restore it to a readable class",
    ),
    "AccessDenied": _DENIED,
    "InvalidAccessKeyId": _BAD_KEY,
    "SignatureDoesNotMatch": _BAD_KEY,
    "InvalidToken": _BAD_KEY,
    "ExpiredToken": _EXPIRED,
    "RequestTimeTooSkewed": (NodeError, "the server's time differs", "set this machine's clock"),
    "AuthorizationHeaderMalformed": _WRONG_REGION,
    "IllegalLocationConstraintException": _WRONG_REGION,
    "InvalidLocationConstraint": _WRONG_REGION,
    "InvalidRegion": _WRONG_REGION,
    "InvalidBucketName": (NodeError, "invalid bucket name", "use 3 to 63 of a-z, 0-9 and '-'"),
    "BucketAlreadyExists": (NodeError, "the bucket's name is taken", "choose another"),
    "QuotaExceeded": _FULL,
    "XMinioAdminBucketQuotaExceeded": _FULL,
    "XMinioStorageFull": _FULL,
    "InsufficientCapacity": _FULL,
    "OperationAborted": (TransientNodeError, "another request was in the way", ""),
    "InternalError": _SERVER_ERROR,
    "RequestTimeout": _CUT_SHORT,
    "RequestTimeoutException": _CUT_SHORT,
    "IncompleteBody": _CUT_SHORT,
    **dict.fromkeys(_THROTTLING_CODES, _BUSY),
}
_BY_STATUS: dict[int, _Cause] = {
    301: _WRONG_REGION,
    307: _WRONG_REGION,
    401: _BAD_KEY,
    403: _DENIED,
    404: (NodeError, "not found", "check the endpoint and the bucket"),
    405: _UNSUPPORTED,
    408: _CUT_SHORT,
    429: _BUSY,
    501: _UNSUPPORTED,
    503: _BUSY,
    507: _FULL,
}

# Causes that share a code such as AccessDenied with others, and differ only in their text.
_BY_TEXT: dict[str, _Cause] = {
    "storage cap exceeded": _FULL,  # Backblaze B2
    "no free volumes|no (more )?writable volumes|no space left on device": _FULL,
}

_TIMEOUTS = (exceptions.ReadTimeoutError, urllib3.exceptions.TimeoutError, TimeoutError)
_DROPPED = (
    exceptions.ConnectionClosedError,
    exceptions.ResponseStreamingError,
    exceptions.IncompleteReadError,
    urllib3.exceptions.HTTPError,
    ConnectionError,
)
_NO_LOGIN = (
    exceptions.PartialCredentialsError,
    exceptions.CredentialRetrievalError,
    exceptions.TokenRetrievalError,
    exceptions.SSOError,
)


def status_and_code(error: exceptions.ClientError) -> tuple[int, str]:
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return status, error.response.get("Error", {}).get("Code") or ""


def refusal(status: int, code: str, text: str = "", retry_after: float | None = None) -> NodeError:
    """The error for an answer from the server. It never means that a key is absent."""
    other = _SERVER_ERROR if status >= 500 else (NodeError, "the request was refused", "")
    worded = (cause for words, cause in _BY_TEXT.items() if re.search(words, text.lower()))
    kind, cause, advice = next(worded, None) or _BY_CODE.get(code) or _BY_STATUS.get(status, other)
    is_word = re.fullmatch(r"[A-Z][a-z][A-Za-z]{0,60}|XMinio[A-Za-z]{0,60}", code)
    answer = f"{status} {code}" if is_word else f"{status}"
    message = f"{cause} ({answer}): {advice}" if advice else f"{cause} ({answer})"
    return ThrottledError(message, retry_after) if kind is ThrottledError else kind(message)


def node_error(error: Exception) -> NodeError:
    """The error for anything that boto3 raised."""
    if isinstance(error, exceptions.ClientError):
        text = error.response.get("Error", {}).get("Message") or ""
        headers = error.response.get("ResponseMetadata", {}).get("HTTPHeaders", {})
        return refusal(*status_and_code(error), text, _retry_after(headers))
    return _network_error(error) or _setup_error(error)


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


def _network_error(error: Exception) -> NodeError | None:
    if isinstance(error, exceptions.ConnectTimeoutError):
        return NodeUnreachableError("timed out connecting")
    if isinstance(error, exceptions.ProxyConnectionError):
        return NodeUnreachableError("cannot reach the HTTP proxy")
    if isinstance(error, exceptions.EndpointConnectionError):
        if _caused_by(error, socket.gaierror):
            return NodeUnreachableError("unknown host: check the endpoint")
        refused = _caused_by(error, ConnectionRefusedError)
        return NodeUnreachableError("connection refused" if refused else "cannot connect")
    if _caused_by(error, _TIMEOUTS):
        return NodeUnreachableError("timed out waiting for the server")
    if isinstance(error, _DROPPED) or _caused_by(error, ssl.SSLEOFError):
        return TransientNodeError("the connection was dropped")
    if isinstance(error, exceptions.SSLError):
        return NodeUnreachableError("TLS failed: check the endpoint's scheme and certificate")
    return None


def _setup_error(error: Exception) -> NodeError:
    name = type(error).__name__
    if isinstance(error, exceptions.NoCredentialsError):
        return NodeError(
            "no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use ?profile="
        )
    if isinstance(error, exceptions.ProfileNotFound):
        return NodeError(f"the AWS profile {error.kwargs['profile']!r} does not exist")
    if isinstance(error, exceptions.ConfigParseError):
        return NodeError(f"cannot parse {error.kwargs['path']}")
    if isinstance(error, _NO_LOGIN):
        return NodeError(f"cannot get credentials ({name}): check the profile, or log in again")
    if isinstance(error, ResponseParserError):
        return TransientNodeError("the answer is not valid XML: check the endpoint")
    return NodeError(f"the request failed ({name}): check the endpoint and the credentials")


def _caused_by(
    error: BaseException | None, kinds: type[Exception] | tuple[type[Exception], ...]
) -> bool:
    while error is not None and not isinstance(error, kinds):
        error = error.__context__
    return error is not None
