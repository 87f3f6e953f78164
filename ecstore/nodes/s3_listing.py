"""Reads a ListObjectsV2 answer. Whatever might be a part of a listing passed off as all, fails."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from ecstore.nodes.base import Listed, ListedInArchive, NodeError, Page, TransientNodeError
from ecstore.nodes.keys import is_hidden

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ARCHIVE_CLASSES = ("GLACIER", "DEEP_ARCHIVE")


class Cursor(NamedTuple):
    """A continuation token, and an earlier one that reveals a cycle (Brent's method)."""

    token: str
    pages: int
    landmark: str


def parse_page(xml: bytes, root: str, prefix: str, details: bool, cursor: Cursor | None) -> Page:
    """The keys under `root + prefix`, named from `root`."""
    try:
        return _parse(ElementTree.fromstring(xml), root, prefix, details, cursor)
    except (ElementTree.ParseError, LookupError, ValueError):
        raise TransientNodeError("the listing is cut short or malformed") from None


def is_empty(xml: bytes) -> bool:
    """Whether a listing is complete and shows nothing, hidden keys included."""
    result = ElementTree.fromstring(xml)
    return result.findtext("{*}IsTruncated") == "false" and result.find("{*}Contents") is None


def _parse(
    result: ElementTree.Element, root: str, prefix: str, details: bool, cursor: Cursor | None
) -> Page:
    namespace = result.tag[: result.tag.find("}") + 1]
    truncated = result.findtext(namespace + "IsTruncated")
    if result.tag != namespace + "ListBucketResult" or truncated not in ("true", "false"):
        raise NodeError("the answer is not an S3 listing: check the endpoint")
    encoded = result.findtext(namespace + "EncodingType") == "url"

    def name(element: ElementTree.Element, tag: str) -> str:
        text = element.findtext(namespace + tag, "")
        text = unquote_plus(text) if encoded else text
        if not text.startswith(root + prefix):
            raise NodeError("the server listed a key outside the prefix it was asked for")
        return text[len(root) :]

    keys = []
    for entry in result.findall(namespace + "Contents"):
        key = name(entry, "Key")
        if key and key[-1] != "/" and not is_hidden(key):  # consoles mark folders with `name/`
            keys.append(_listed(key, entry, namespace, details))
    folders = [name(entry, "Prefix") for entry in result.findall(namespace + "CommonPrefixes")]
    folders = [folder for folder in folders if folder != prefix and not is_hidden(folder)]
    if truncated == "false":
        return Page(keys, folders)
    token = result.findtext(namespace + "NextContinuationToken")
    return Page(keys, folders, _advance(cursor, token))


def _listed(key: str, entry: ElementTree.Element, namespace: str, details: bool) -> Listed:
    archived = entry.findtext(namespace + "StorageClass") in _ARCHIVE_CLASSES
    kind = ListedInArchive if archived else Listed
    if not details:
        return kind(key)
    modified = datetime.fromisoformat(entry.findtext(namespace + "LastModified", ""))
    age = modified.replace(tzinfo=modified.tzinfo or UTC) - _EPOCH
    size = int(entry.findtext(namespace + "Size", ""))
    return kind(key, size, age // timedelta(microseconds=1) * 1000)


def _advance(cursor: Cursor | None, token: str | None) -> Cursor:
    if not token:
        raise NodeError("the server cut a listing short and gave no way to continue it")
    if cursor is None:
        return Cursor(token, 1, token)
    if token in (cursor.token, cursor.landmark):
        raise NodeError("the server's listing goes round in circles")
    pages = cursor.pages + 1
    return Cursor(token, pages, token if pages.bit_count() == 1 else cursor.landmark)
