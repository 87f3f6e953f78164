"""The parts of an `s3://bucket/prefix?endpoint=...` URL."""

import ipaddress
import os
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import SplitResult, quote, unquote, urlsplit

from ecstore.nodes.keys import MAX_KEY_BYTES
from ecstore.nodes.options import NO_CREDENTIALS, format_options, parse_options

AWS_HOST = "s3.amazonaws.com"
ARCHIVE_CLASSES = ("GLACIER", "DEEP_ARCHIVE")
REGION = re.compile(r"[A-Za-z0-9]([A-Za-z0-9-]{0,61}[A-Za-z0-9])?")

_SWITCHES = ("requester_pays", "anon")
_OPTIONS = (
    "endpoint",
    "region",
    "profile",
    "domain",
    "storage_class",
    "sse",
    "kms_key",
    *_SWITCHES,
)
_AWS_CLASSES = (
    *ARCHIVE_CLASSES,
    "GLACIER_IR",
    "INTELLIGENT_TIERING",
    "ONEZONE_IA",
    "REDUCED_REDUNDANCY",
    "STANDARD",
    "STANDARD_IA",
)
_ENCRYPTIONS = {name.lower(): name for name in ("AES256", "aws:kms", "aws:kms:dsse")}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_MAX_PREFIX_BYTES = 1024 - MAX_KEY_BYTES
_DEFAULT_PORTS = {"http": 80, "https": 443}
_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")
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
    storage_class: str | None = None
    sse: str | None = None
    kms_key: str | None = None
    requester_pays: bool = False
    anon: bool = False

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
        options: dict[str, Any] = parse_options(query, _OPTIONS)
        if "endpoint" in options:
            options["endpoint"] = _parse_endpoint(options["endpoint"])
        if "region" in options and not REGION.fullmatch(options["region"]):
            raise ValueError("a region has only letters, digits and hyphens, like us-east-1")
        if "storage_class" in options:
            options["storage_class"] = _parse_storage_class(options["storage_class"])
        if "sse" in options or "kms_key" in options:
            options["sse"] = _parse_encryption(options.get("sse"), options.get("kms_key"))
        options |= {
            name: _parse_switch(name, options[name]) for name in _SWITCHES if name in options
        }
        if options.get("anon") and options.get("requester_pays"):
            raise ValueError("an anonymous requester cannot pay: drop anon= or requester_pays=")
        return cls(bucket, _parse_prefix(prefix), **options)

    @property
    def url(self) -> str:
        options = {
            name: "true" if value is True else value
            for name in _OPTIONS
            if (value := getattr(self, name))
        }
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


def host_header(url: SplitResult) -> str:
    return _netloc(url.scheme, url.hostname or "", url.port)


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


def _parse_storage_class(name: str) -> str:
    """Servers other than AWS have classes of their own, which are taken as typed."""
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,64}", name):
        raise ValueError("a storage class is one word, like STANDARD_IA")
    usual = name.upper().replace("-", "_")
    return usual if usual in _AWS_CLASSES else name


def _parse_encryption(sse: str | None, kms_key: str | None) -> str:
    if (method := _ENCRYPTIONS.get((sse or "aws:kms").lower())) is None:
        raise ValueError(f"the node option 'sse' is one of {', '.join(_ENCRYPTIONS.values())}")
    if kms_key and method == "AES256":
        raise ValueError("kms_key= goes with sse=aws:kms, and sse=AES256 takes no key")
    if kms_key and not re.fullmatch(r"[A-Za-z0-9:/._-]{1,2048}", kms_key):
        raise ValueError("kms_key= is the id, alias or ARN of a key, and never the key itself")
    return method


def _parse_switch(name: str, value: str) -> bool:
    if value.lower() not in _TRUTHS:
        raise ValueError(f"the node option {name!r} is true or false")
    return _TRUTHS[value.lower()]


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
