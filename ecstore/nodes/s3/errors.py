"""Says in a few words why boto3 raised: the network, TLS, the configuration or the credentials.

Credential providers repeat keys in their messages, so no exception's text is passed on.
"""

import re
import socket
import ssl
from typing import TypeVar

import urllib3.exceptions
from botocore import exceptions
from botocore.parsers import ResponseParserError
from urllib3.util.ssl_match_hostname import CertificateError

from ecstore.nodes.base import NodeError, NodeUnreachableError, TransientNodeError
from ecstore.nodes.s3.refusals import Refusal

E = TypeVar("E", bound=BaseException)

NO_CREDENTIALS_FOUND = (
    "no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use ?profile="
)

_BUNDLE = "ca_bundle in the profile, or AWS_CA_BUNDLE"
_OTHER_HOST = "the server's certificate is for another host name: check the endpoint"
_BY_VERIFY_CODE = {  # OpenSSL's X509_V_ERR numbers
    9: "the server's certificate is not valid yet: check this machine's clock",
    10: "the server's certificate has expired",
    62: _OTHER_HOST,
    64: _OTHER_HOST,
}
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")
_TIMEOUTS = (exceptions.ReadTimeoutError, urllib3.exceptions.TimeoutError, TimeoutError)
_DROPPED = (
    exceptions.ConnectionClosedError,
    exceptions.ResponseStreamingError,
    exceptions.IncompleteReadError,
    urllib3.exceptions.HTTPError,
    ConnectionError,
)


class UnknownHostError(TransientNodeError, NodeUnreachableError):
    """Resolvers fail now and then, so a name is tried again before the node counts as absent."""


def node_error(error: Exception) -> NodeError:
    """The error for anything that a request to the bucket raised."""
    if isinstance(error, exceptions.ClientError):
        return Refusal.of(error).error()
    if named := _network_error(error) or _configuration_error(error):
        return named
    if isinstance(error, ResponseParserError):
        return TransientNodeError("the answer is not valid XML: check the endpoint")
    name = type(error).__name__
    return NodeError(f"the request failed ({name}): check the endpoint and the credentials")


def login_error(error: Exception) -> NodeError:
    """The error for anything that a look-up of credentials raised. It never blames the bucket."""
    name = type(error).__name__
    if isinstance(error, NodeError):
        return NodeError(str(error))
    if named := _configuration_error(error):
        return named
    if isinstance(error, RuntimeError) and "expired" in str(error):
        return NodeError("the credentials have expired: renew them")
    if isinstance(error, exceptions.ClientError):
        cause = f"{error.operation_name} was refused ({Refusal.of(error).label}): check the profile"
    elif network := _network_error(error):
        cause = f"the service that issues them is out of reach: {str(network).partition(':')[0]}"
    elif isinstance(error, exceptions.SSOError | exceptions.TokenRetrievalError):
        cause = f"the SSO session is missing or has expired ({name}): run aws sso login"
    elif name.startswith("Login"):  # by name, since older botocores lack these classes
        cause = f"the login is missing or has expired ({name}): run aws login"
    elif isinstance(error, exceptions.NoRegionError):
        cause = "the service that issues them needs a region: set one in the profile"
    elif isinstance(error, exceptions.MissingDependencyException):
        cause = "this kind of profile needs a package: pip install 'botocore[crt]'"
    else:
        cause = f"their source failed ({name}): check the profile, or log in again"
    return NodeError(f"cannot get credentials: {cause}")


def _network_error(error: Exception) -> NodeError | None:
    if isinstance(error, exceptions.ConnectTimeoutError):
        return NodeUnreachableError("timed out connecting")
    if isinstance(error, exceptions.ProxyConnectionError):
        return NodeUnreachableError(_proxy_cause(error))
    if isinstance(error, exceptions.EndpointConnectionError):
        if _cause(error, socket.gaierror):
            return UnknownHostError("unknown host: check the endpoint")
        refused = _cause(error, ConnectionRefusedError)
        return NodeUnreachableError("connection refused" if refused else "cannot connect")
    if any(_cause(error, kind) for kind in _TIMEOUTS):
        return NodeUnreachableError("timed out waiting for the server")
    if isinstance(error, _DROPPED) or _cause(error, ssl.SSLEOFError):
        return TransientNodeError("the connection was dropped")
    if isinstance(error, exceptions.SSLError):
        return NodeUnreachableError(f"TLS failed, as {_tls_cause(error)}")
    return None


def _proxy_cause(error: Exception) -> str:
    if _cause(error, ssl.SSLError):
        return "TLS to the HTTP proxy failed: check its scheme and certificate"
    inner = getattr(_cause(error, urllib3.exceptions.ProxyError), "original_error", "")
    if tunnel := re.match(r"Tunnel connection failed: ([0-9]{3})", str(inner)):
        if tunnel[1] == "407":
            return str(Refusal(407, "").error())
        return f"the HTTP proxy would not connect to the endpoint ({tunnel[1]})"
    return "cannot reach the HTTP proxy"


def _tls_cause(error: Exception) -> str:
    if unverified := _cause(error, ssl.SSLCertVerificationError):
        untrusted = f"the server's certificate is not trusted: name its CA with {_BUNDLE}"
        return _BY_VERIFY_CODE.get(unverified.verify_code, untrusted)
    if _cause(error, CertificateError):  # urllib3 checks some names itself
        return _OTHER_HOST
    failure = _cause(error.__context__, OSError)
    unreadable = failure is not None and not isinstance(failure, ssl.SSLError)
    if unreadable or getattr(failure, "library", None) in ("X509", "PEM"):
        return f"the CA bundle is missing or holds no certificate: check {_BUNDLE}"
    if getattr(failure, "reason", None) in _NOT_TLS:
        return "that port does not speak it: check the endpoint's scheme and port"
    return "the handshake or a record was refused: check the endpoint and the server's TLS settings"


def _configuration_error(error: Exception) -> NodeError | None:
    if isinstance(error, exceptions.ProfileNotFound):
        return NodeError(f"the AWS profile {error.kwargs['profile']!r} does not exist")
    if isinstance(error, exceptions.ConfigParseError):
        return NodeError(
            f"cannot parse {error.kwargs['path']}: it must hold [sections] of name = value, "
            "saved as UTF-8 with no byte-order mark"
        )
    if isinstance(error, exceptions.InvalidChecksumConfigError):
        return NodeError("request_checksum_calculation must be when_supported or when_required")
    return None


def _cause(error: BaseException | None, kind: type[E]) -> E | None:
    while error is not None and not isinstance(error, kind):
        error = error.__context__
    return error
