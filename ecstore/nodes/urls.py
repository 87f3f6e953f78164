"""Turns what a user typed into a node. No error here repeats a value that could be a secret."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import cast
from urllib.parse import unquote_to_bytes

from ecstore.nodes.base import Node, Timeouts
from ecstore.nodes.options import NO_CREDENTIALS, format_options, parse_options
from ecstore.util.plugins import load_plugin, plugin_names

# Two letters at least, so that a Windows drive is not a scheme.
_SCHEME = re.compile(r"([a-z][a-z0-9+.-]+):(//?)", re.IGNORECASE)
_RCLONE_REMOTE = re.compile(r"\w[\w.@+-]+:")
_PATH_WITH_OPTIONS = re.compile(r"(.*)\?([\w-]+=[^?]*)", re.DOTALL)
_WEIGHT = re.compile(r"[0-9]{1,17}(\.[0-9]{1,6})?|\.[0-9]{1,6}")


def open_node(
    url: str | os.PathLike[str],
    timeouts: Timeouts = Timeouts(),  # noqa: B008 (frozen)
    base: Path | None = None,
) -> Node:
    """Build the node that a URL or a path names, without touching it.

    A relative path starts at `base`, or else at the working directory.
    """
    url = split_weight(url)[0] if isinstance(url, str) else url
    scheme = _scheme(os.fspath(url))
    if scheme == "file":
        url = directory_url(*parse_directory(url, base))
    return _driver(scheme)(os.fspath(url), timeouts)


def split_weight(url: str) -> tuple[str, float | None]:
    """Take the option `weight` out of a URL. It belongs to the node's slot, not to its address."""
    address, mark, query = url.rpartition("?")
    options = query.split("&") if mark else []
    given = [each for each in options if each.startswith("weight=")]
    if not given:
        return url, None
    text = parse_options("&".join(given), ["weight"])["weight"]
    if not (_WEIGHT.fullmatch(text) and float(text)):
        raise ValueError("the node option 'weight' must be a number above 0, such as 2 or 0.5")
    rest = "&".join(each for each in options if each not in given)
    return f"{address}?{rest}" if rest else address, float(text)


def parse_directory(
    url: str | os.PathLike[str], base: Path | None = None
) -> tuple[str, dict[str, str]]:
    """The absolute path and the options of a local node. A path object is taken literally."""
    path, query = os.fspath(url), ""
    if _scheme(path) == "file" and _SCHEME.match(path):
        address, _, query = path.partition("://")[2].partition("?")
        path = _file_url_path(address)
    elif isinstance(url, str) and (match := _PATH_WITH_OPTIONS.fullmatch(path)):
        path, query = match.groups()
    options = parse_options(query, ["domain"])
    if not path.strip():
        raise ValueError("a node needs a path or a URL, and this one is empty")
    if "\0" in path:
        raise ValueError("a node's path cannot hold a NUL character")
    if base is None and isinstance(url, str) and (remote := _RCLONE_REMOTE.match(path)):
        warnings.warn(
            f"the node that starts with {remote[0]!r} is a folder in {os.getcwd()}, not a remote; "
            "write a URL such as s3://BUCKET/PREFIX, or put './' in front",
            stacklevel=1,
        )
    return os.path.abspath(os.path.join(base or "", os.path.expanduser(path))), options


def directory_url(path: str, options: Mapping[str, str]) -> str:
    """The plain path where that reads back the same, and a `file://` URL otherwise."""
    plain = "?" not in path and path.isprintable()
    return (path if plain else Path(path).as_uri()) + format_options(options)


def _scheme(url: str) -> str:
    match = _SCHEME.match(url.lstrip())
    if not match:
        return "file"
    scheme = match[1].lower()
    if match[2] != "//" or url[0].isspace():
        raise ValueError(
            f"a node URL starts with exactly '{scheme}://'; for a directory of that name, "
            "put './' in front"
        )
    return scheme


def _file_url_path(address: str) -> str:
    host, slash, rest = address.partition("/")
    if "@" in host or ":" in host:
        raise ValueError(NO_CREDENTIALS)
    path = os.fsdecode(unquote_to_bytes(os.fsencode(slash + rest)))
    if host.lower() in ("", "localhost"):
        return re.sub(r"^/(?=[A-Za-z]:)", "", path) if os.name == "nt" else path
    if os.name == "nt":
        return f"//{host}{path}"
    raise ValueError("a file URL has three slashes and an absolute path: file:///mnt/disk1")


@cache
def _driver(scheme: str) -> Callable[[str, Timeouts], Node]:
    if scheme not in plugin_names("ecstore.nodes"):
        from ecstore.nodes.remote import address as remote_address
        from ecstore.nodes.remote import node as remote

        if remote_address.fsspec_knows(scheme):
            return remote.RemoteNode
    driver = load_plugin("ecstore.nodes", scheme, "node scheme")
    if not (isinstance(driver, type) and issubclass(driver, Node)):
        raise ValueError(f"the node scheme {scheme!r} is broken: it is not a subclass of Node")
    return cast("Callable[[str, Timeouts], Node]", driver)
