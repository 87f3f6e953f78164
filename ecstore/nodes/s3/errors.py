"""Says in a few words what failed: the network, TLS, the configuration or the credentials.

Credential providers repeat keys in their messages, so no exception's text is passed on.
"""

import socket
import ssl

from botocore import exceptions

from ecstore.nodes.base import NodeError, NodeUnreachableError, TransientNodeError
from ecstore.nodes.s3.refusals import Refusal, RefusedError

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
_TLS_HANG_UPS = (ssl.SSLEOFError, ssl.SSLZeroReturnError)
_SOCKET_ERRORS = (socket.gaierror, TimeoutError, ssl.SSLError, ConnectionError)


class UnknownHostError(TransientNodeError, NodeUnreachableError):
    """Resolvers fail now and then, so a name is tried again before the node counts as absent."""


def node_error(error: Exception) -> NodeError:
    """The error for anything that a request to the bucket raised."""
    if isinstance(error, RefusedError):
        return error.refusal.error()
    if named := _configuration_error(error):
        return named
    if network := _botocore_network_error(error):
        return network
    if isinstance(error, OSError):
        return network_error(error)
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
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        refusal = Refusal(status, error.response.get("Error", {}).get("Code") or "")
        cause = f"{error.operation_name} was refused ({refusal.label}): check the profile"
    elif network := _botocore_network_error(error):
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


def network_error(error: OSError, *, connecting: bool = False) -> NodeError:
    if isinstance(error, socket.gaierror):
        return UnknownHostError("unknown host: check the endpoint")
    if isinstance(error, TimeoutError):
        step = "connecting" if connecting else "waiting for the server"
        return NodeUnreachableError(f"timed out {step}")
    if isinstance(error, ssl.SSLError) and not isinstance(error, _TLS_HANG_UPS):
        return NodeUnreachableError(f"TLS failed, as {_tls_cause(error)}")
    if connecting:
        refused = isinstance(error, ConnectionRefusedError)
        return NodeUnreachableError("connection refused" if refused else "cannot connect")
    return TransientNodeError("the connection was dropped")


def proxy_error(error: BaseException) -> NodeError:
    if isinstance(error, ssl.SSLError):
        return NodeUnreachableError(
            "TLS to the HTTP proxy failed: check its scheme and certificate"
        )
    return NodeUnreachableError("cannot reach the HTTP proxy")


def bundle_error() -> NodeError:
    return NodeUnreachableError(
        f"TLS failed, as the CA bundle is missing or holds no certificate: check {_BUNDLE}"
    )


def _botocore_network_error(error: Exception) -> NodeError | None:
    """botocore makes requests of its own to get credentials, and wraps their sockets' errors."""
    if not isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError):
        return None
    first: BaseException = error
    while first.__context__ and not isinstance(first, _SOCKET_ERRORS):
        first = first.__context__
    if isinstance(error, exceptions.ProxyConnectionError):
        return proxy_error(first)
    if isinstance(error, exceptions.SSLError) and not isinstance(first, ssl.SSLError):
        first = ssl.SSLError()
    connecting = isinstance(error, exceptions.ConnectionError)
    return network_error(first if isinstance(first, OSError) else OSError(), connecting=connecting)


def _tls_cause(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        untrusted = f"the server's certificate is not trusted: name its CA with {_BUNDLE}"
        return _BY_VERIFY_CODE.get(error.verify_code, untrusted)
    if getattr(error, "reason", None) in _NOT_TLS:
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
