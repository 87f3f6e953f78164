"""The parts of an `s3://bucket/prefix?endpoint=...` URL."""

import ipaddress
import os
import re
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from ecstore.nodes.keys import MAX_KEY_BYTES
from ecstore.nodes.urls import NO_CREDENTIALS, format_options, parse_options

AWS_HOST = "s3.amazonaws.com"

_OPTIONS = ("endpoint", "region", "profile", "domain")
_MAX_PREFIX_BYTES = 1024 - MAX_KEY_BYTES
_DEFAULT_PORTS = {"http": 80, "https": 443}
_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")
_REGION = re.compile(r"[A-Za-z0-9]([A-Za-z0-9-]{0,61}[A-Za-z0-9])?")
_HOST = re.compile(r"[a-z0-9._-]+|[0-9a-f:.]+")
_AWS_HOSTS = re.compile(r"s3([.-][a-z0-9.-]+)?\.amazonaws\.com")


@dataclass(frozen=True)
class S3Address:
    bucket: str
    prefix: str
    """Empty, or ending in `/`."""
    endpoint: str | None = None
    region: str | None = None
    profile: str | None = None
    domain: str | None = None

    @classmethod
    def parse(cls, url: str) -> "S3Address":
        address, _, query = url.partition("://")[2].partition("?")
        bucket, _, prefix = address.partition("/")
        if "@" in bucket or (":" in bucket and "@" in url):  # a secret key may hold a slash
            raise ValueError(NO_CREDENTIALS)
        if not _BUCKET.fullmatch(bucket):
            raise ValueError(
                "an S3 node is s3://BUCKET/PREFIX?endpoint=http://HOST:PORT, "
                "and a bucket's name has only letters, digits, dots and hyphens"
            )
        options = parse_options(query, _OPTIONS)
        if "endpoint" in options:
            options["endpoint"] = _parse_endpoint(options["endpoint"])
        if "region" in options and not _REGION.fullmatch(options["region"]):
            raise ValueError("a region has only letters, digits and hyphens, like us-east-1")
        return cls(bucket, _parse_prefix(prefix), **options)

    @property
    def url(self) -> str:
        options = {name: value for name in _OPTIONS if (value := getattr(self, name))}
        return self._path + format_options(options)

    @property
    def name(self) -> str:
        if self.endpoint:
            return f"{self._path} at {urlsplit(self.endpoint).netloc}"
        return f"{self._path} as {self.profile}" if self.profile else self._path

    @property
    def default_domain(self) -> str:
        configured = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        endpoint = self.endpoint or (configured and _parse_endpoint(configured))
        return server_of(endpoint) if endpoint else AWS_HOST

    @property
    def _path(self) -> str:
        return f"s3://{self.bucket}/{quote(self.prefix, safe='/@=!+')}".rstrip("/")


def server_of(endpoint: str) -> str:
    """The host and port, spelled the same for every usual way of writing them."""
    parts = urlsplit(endpoint)
    host = (parts.hostname or "").rstrip(".")
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        host = "127.0.0.1" if host == "localhost" else host
    else:
        host = "127.0.0.1" if str(address) in ("::1", "::", "0.0.0.0") else str(address)
    return _netloc(parts.scheme, host, parts.port)


def bucket_namespace(endpoint: str) -> str:
    """Equal for two endpoints on which one bucket name means one bucket."""
    server = server_of(endpoint)
    return (
        AWS_HOST if _AWS_HOSTS.fullmatch(server) else server + urlsplit(endpoint).path.rstrip("/")
    )


def _netloc(scheme: str, host: str, port: int | None) -> str:
    host = f"[{host}]" if ":" in host else host
    return host if port in (None, _DEFAULT_PORTS.get(scheme)) else f"{host}:{port}"


def _parse_endpoint(endpoint: str) -> str:
    if "@" in endpoint:
        raise ValueError(NO_CREDENTIALS)
    malformed = ValueError("an endpoint is http://HOST[:PORT] or https://HOST[:PORT]")
    try:
        parts = urlsplit(endpoint)
        host, port = parts.hostname or "", parts.port
    except ValueError:
        raise malformed from None
    if parts.scheme not in _DEFAULT_PORTS or not _HOST.fullmatch(host):
        raise malformed
    if parts.query or parts.fragment or port == 0:
        raise malformed
    return f"{parts.scheme}://{_netloc(parts.scheme, host, port)}{parts.path.rstrip('/')}"


def _parse_prefix(quoted: str) -> str:
    parts = [part for part in unquote(quoted).split("/") if part]
    prefix = "".join(f"{part}/" for part in parts)
    if "." in parts or ".." in parts or "\\" in prefix or not prefix.isprintable():
        raise ValueError("an S3 prefix cannot hold '.', '..', a backslash or a control character")
    if re.search(rf"&({'|'.join(_OPTIONS)})=", prefix):
        raise ValueError("a node's first option follows '?', not '&'")
    if len(prefix.encode()) > _MAX_PREFIX_BYTES:
        raise ValueError(f"an S3 prefix is at most {_MAX_PREFIX_BYTES - 1} bytes")
    return prefix
