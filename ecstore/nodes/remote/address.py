"""The URL of a node that fsspec reaches, and the settings that go with it."""

import configparser
import re
from dataclasses import dataclass
from typing import Any, Self

import fsspec
import fsspec.config

from ecstore.nodes.base import NodeError
from ecstore.nodes.options import format_options, parse_options

_NO_CREDENTIALS = (
    "a node URL must not hold credentials; set them in fsspec's configuration, "
    "or as in FSSPEC_SFTP_PASSWORD"
)
_SAME_AS = {"ssh": "sftp", "gcs": "gs", "abfs": "az", "abfss": "az"}
_OBJECT_STORES = ("gs", "az", "oss", "oci")
_DEFAULT_PORTS = {"sftp": 22, "ftp": 21}
_UNFIT = {
    "local": "give the directory's path",
    "s3a": "write s3://",
    "ecstore": "pools do not nest",
    **dict.fromkeys(("http", "https"), "for an S3 server, write s3://BUCKET?endpoint=URL"),
    **dict.fromkeys(
        ("blockcache", "cached", "filecache", "simplecache", "zip", "tar"),
        "it does not store each write at once",
    ),
}
_AUTHORITY = re.compile(r"(?:([^@:]+)@)?(\[[0-9A-Fa-f:.]+\]|[^@:\[\]]*)(?::([0-9]{1,5}))?")


def fsspec_knows(scheme: str) -> bool:
    return scheme in fsspec.registry or scheme in fsspec.available_protocols()


@dataclass(frozen=True)
class RemoteAddress:
    scheme: str
    user: str | None
    host: str
    """Or a bucket, or a container."""
    port: int | None
    parts: tuple[str, ...]
    options: dict[str, str]

    @classmethod
    def parse(cls, url: str) -> Self:
        scheme, _, rest = url.partition("://")
        if (scheme := scheme.lower()) in _UNFIT:
            raise ValueError(f"{scheme}:// cannot be a node: {_UNFIT[scheme]}")
        if ":" in rest.rpartition("@")[0]:  # a password may hold any character, even a slash
            raise ValueError(_NO_CREDENTIALS)
        place, _, query = rest.partition("?")
        options = parse_options(query, ["domain", "profile"], no_credentials=_NO_CREDENTIALS)
        authority, _, path = place.partition("/")
        parts = tuple(part for part in path.split("/") if part)
        match = _AUTHORITY.fullmatch(authority)
        if not match or not match[2] or int(match[3] or 0) > 65535 or not place.isprintable():
            raise ValueError(f"write the node as {scheme}://[USER@]HOST[:PORT]/PATH")
        if re.search(r"[*#\[]|::", path) or {".", ".."} & set(parts):
            raise ValueError("this node's path cannot hold '*', '#', '[', '::', '.' or '..'")
        return cls(scheme, match[1], match[2], int(match[3]) if match[3] else None, parts, options)

    @property
    def kind(self) -> str:
        return _SAME_AS.get(self.scheme, self.scheme)

    @property
    def server(self) -> str:
        return self.host + ("" if self.port is None else f":{self.port}")

    @property
    def is_object_store(self) -> bool:
        return self.kind in _OBJECT_STORES

    @property
    def domain(self) -> str:
        return self.options.get("domain", self.kind if self.is_object_store else self.server)

    @property
    def name(self) -> str:
        user = f"{self.user}@" if self.user else ""
        return f"{self.scheme}://{user}{self.server}/{'/'.join(self.parts)}"

    @property
    def url(self) -> str:
        return self.name + format_options(self.options)

    @property
    def location(self) -> tuple[str, ...]:
        host = self.host.lower().replace("localhost", "127.0.0.1")
        port = self.port or _DEFAULT_PORTS.get(self.kind)
        return (self.kind, f"{self.user or ''}@{host}:{port}", *self.parts)

    def settings(self, filesystem: Any) -> dict[str, Any]:
        """The arguments for the filesystem: its protocol's, then the profile's, then the URL's."""
        profile = self.options.get("profile", "").lower()
        sections = _configuration()
        if profile and profile not in sections:
            raise NodeError(f"fsspec's configuration has no section {profile!r}")
        settings: dict[str, Any] = fsspec.config.apply_config(
            filesystem, sections.get(profile, {}), sections
        )
        if "password" in settings:  # fsspec reads a variable of digits as a number
            settings["password"] = str(settings["password"])
        settings |= filesystem._get_kwargs_from_urls(self.name)
        if "host" in settings and self.host.startswith("["):  # fsspec cuts it at a colon
            settings["host"] = self.host.strip("[]")
        return settings


def _read_configuration() -> dict[str, dict[str, Any]] | None:
    sections: dict[str, dict[str, Any]] = {}
    try:
        fsspec.config.set_conf_files(fsspec.config.conf_dir, sections)
    except (OSError, ValueError, TypeError, configparser.Error):  # it may be half written
        return None
    fsspec.config.set_conf_env(sections)
    return sections


_AT_START = _read_configuration() or {}


def _configuration() -> dict[str, dict[str, Any]]:
    """fsspec reads its files once. Take up later edits, but not over what the program has set."""
    sections = {name: dict(values) for name, values in fsspec.config.conf.copy().items()}
    for name, values in (_read_configuration() or {}).items():
        before = _AT_START.get(name, {})
        for key, value in values.items():
            if sections.get(name, {}).get(key) == before.get(key):
                sections.setdefault(name, {})[key] = value
    return sections
