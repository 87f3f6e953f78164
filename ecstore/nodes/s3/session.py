"""What boto3 decides: the configuration, and each bucket's URL, proxy, CAs and way of signing."""

import os
import ssl
import threading
from functools import cache, partial
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit
from weakref import WeakValueDictionary

import boto3
import botocore.loaders
import botocore.session
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.httpsession import ProxyConfiguration, get_cert_path
from botocore.utils import get_environ_proxies

from ecstore.nodes.s3.address import S3Address, host_header
from ecstore.nodes.s3.connection import Server
from ecstore.nodes.s3.credentials import Login, aws_variables
from ecstore.nodes.s3.errors import bundle_error
from ecstore.nodes.s3.signing import Signer
from ecstore.util.forks import PerProcess

_PROBE_KEY = "probe"


class Route(NamedTuple):
    """How requests reach one bucket."""

    server: Server
    path: str
    """Encoded. A key follows it after a slash."""
    signer: Signer | None
    """None unless the bucket takes plain Signature Version 4."""
    client: Any
    """The boto3 client that would have sent the requests. Nodes on one endpoint share it."""

    @property
    def wants_checksums(self) -> bool:
        """Whether the user has asked for a checksum on every upload, as Object Lock needs."""
        return bool(self.client.meta.config.request_checksum_calculation == "when_supported")

    def sign_with_boto3(
        self, bucket: str, method: str, target: str, headers: dict[str, str]
    ) -> dict[str, str]:
        """For any other way of signing, such as a directory bucket's sessions. May block."""
        draft = _draft(self.client, bucket, is_copy="x-amz-copy-source" in headers)
        url = self.server.url
        request: Any = AWSRequest(method, f"{url.scheme}://{url.netloc}{target}", headers)
        request.context = draft.request.context
        draft.signer.sign("PutObject", request)  # any operation that `_stop` lets through
        return dict(request.headers.items())


class Session:
    """The configuration and credentials of one profile, shared by the nodes that use it."""

    def __init__(self, profile: str | None, region: str | None) -> None:
        self.login = Login(partial(_new_session, profile, region))
        self._core = _new_session(profile, None)
        settings = self._core.get_scoped_config()  # raises, so that a broken profile is not kept
        self._core.register_component("credential_provider", self.login)
        self._session = boto3.Session(botocore_session=self._core)
        self._lock = threading.Lock()  # clients are thread-safe, sessions are not
        self._clients: dict[object, Any] = {}
        self._contexts: dict[str, ssl.SSLContext] = {}
        checksums: Any = (
            os.environ.get("AWS_REQUEST_CHECKSUM_CALCULATION")
            or settings.get("request_checksum_calculation")
            or "when_required"  # botocore's own default is one that many servers refuse
        )
        self._config = Config(
            request_checksum_calculation=checksums,
            retries={"mode": "standard", "total_max_attempts": 1},
            parameter_validation=False,
            s3={"payload_signing_enabled": False},
        )

    def endpoint(self, address: S3Address) -> str:
        """Where requests go, which boto3's configuration decides if the URL does not."""
        return str(self._client(address.endpoint, address.region).meta.endpoint_url)

    def route(self, address: S3Address, region: str | None) -> Route:
        client = self._client(address.endpoint, region)
        draft = _draft(client, address.bucket, is_copy=False)
        url = urlsplit(draft.request.url)
        url = url._replace(netloc=host_header(url))  # a proxy must not see a password in it
        signer = None
        if draft.version in ("v4", "s3v4"):
            signing = draft.request.context.get("signing", {})
            signer = Signer(
                signing.get("region") or draft.signer.region_name,
                signing.get("signing_name") or draft.signer.signing_name,
            )
        proxies: Any = ProxyConfiguration(get_environ_proxies(client.meta.endpoint_url))
        proxy = proxies.proxy_url_for(draft.request.url)
        bundle = (
            self._core.get_config_variable("ca_bundle")
            or os.environ.get("REQUESTS_CA_BUNDLE")
            or get_cert_path(True)
        )
        server = Server(
            url,
            urlsplit(proxy) if proxy else None,
            proxies.proxy_headers_for(proxy) if proxy else {},
            partial(self._tls_context, os.path.expanduser(str(bundle))),
        )
        path = quote(url.path.rpartition("/")[0], safe="/%!$&'()*+,;=:@")
        return Route(server, path, signer, client)

    def _client(self, endpoint: str | None, region: str | None) -> Any:
        with self._lock:
            if (endpoint, region) not in self._clients:
                client: Any = self._session.client(
                    "s3", region_name=region, endpoint_url=endpoint, config=self._config
                )
                for operation in ("GetObject", "CopyObject"):
                    client.meta.events.register_last(f"before-sign.s3.{operation}", _stop)
                self._clients[endpoint, region] = client
            return self._clients[endpoint, region]

    def _tls_context(self, bundle: str) -> ssl.SSLContext:
        with self._lock:
            if bundle not in self._contexts:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
                try:
                    context.load_verify_locations(bundle)
                except OSError:
                    raise bundle_error() from None
                self._contexts[bundle] = context
            return self._contexts[bundle]


class _Draft(Exception):
    """A request that boto3 was about to sign. Raising it keeps the request from being sent."""

    def __init__(self, request: Any, signer: Any, version: object) -> None:
        self.request = request
        self.signer = signer
        self.version = version


def _stop(request: Any, request_signer: Any, signature_version: object, **_: Any) -> None:
    raise _Draft(request, request_signer, signature_version)


def _draft(client: Any, bucket: str, *, is_copy: bool) -> _Draft:
    try:
        if is_copy:  # a directory bucket has another way of signing for these
            client.copy_object(Bucket=bucket, Key=_PROBE_KEY, CopySource=f"{bucket}/{_PROBE_KEY}")
        client.get_object(Bucket=bucket, Key=_PROBE_KEY)
    except _Draft as draft:
        return draft.with_traceback(None)
    raise RuntimeError("boto3 did not offer the request for signing")


_sessions: PerProcess[WeakValueDictionary[object, Session]] = PerProcess(WeakValueDictionary)
_sessions_lock = PerProcess(threading.Lock)


def shared_session(address: S3Address) -> Session:
    """One session for as long as a node uses it and the environment stays the same."""
    key = address.profile, aws_variables()
    with _sessions_lock.get():
        session = _sessions.get().get(key)
        if session is None:
            session = _sessions.get()[key] = Session(address.profile, address.region)
        return session


def _new_session(profile: str | None, region: str | None) -> botocore.session.Session:
    """`region` is where a role is assumed."""
    core = botocore.session.Session(profile=profile)
    core.register_component("data_loader", _loader(os.environ.get("AWS_DATA_PATH")))
    if region:
        core.set_config_variable("region", region)
    return core


@cache
def _loader(data_path: str | None) -> botocore.loaders.Loader:
    """Parsing S3's service model is most of what a first client costs, so it is done once."""
    return botocore.loaders.create_loader(data_path)
