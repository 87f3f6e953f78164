"""Reads a ListObjectsV2 answer. Whatever might be a part of a listing passed off as all, fails."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from ecstore.nodes.base import Listed, ListedInArchive, NodeError, Page, TransientNodeError
from ecstore.nodes.keys import is_hidden
from ecstore.nodes.s3.address import ARCHIVE_CLASSES

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Query(NamedTuple):
    """A listing of the keys under `root + prefix`, to be named from `root`."""

    root: str
    prefix: str
    recursive: bool
    details: bool
    full_page: int


class Cursor(NamedTuple):
    """A continuation token, and an earlier one that reveals a cycle (Brent's method)."""

    token: str = ""
    pages: int = 0
    landmark: str = ""
    after: str = ""
    """The highest name on a full page that claimed to be the last. The listing goes on from it."""


def parse_page(result: Element, query: Query, cursor: Cursor) -> Page:
    try:
        return _parse(result, query, cursor)
    except (LookupError, ValueError):
        raise TransientNodeError("the listing is cut short or malformed") from None


def is_empty(result: Element) -> bool:
    """Whether a listing is complete and shows nothing, hidden keys included."""
    return result.findtext("{*}IsTruncated") == "false" and result.find("{*}Contents") is None


def _parse(result: Element, query: Query, cursor: Cursor) -> Page:
    if not result.tag:
        raise LookupError("the answer is empty")
    namespace = result.tag[: result.tag.find("}") + 1]
    truncated = result.findtext(namespace + "IsTruncated")
    if result.tag != namespace + "ListBucketResult" or truncated not in ("true", "false"):
        raise NodeError("the answer is not an S3 listing: check the endpoint")
    encoded = result.findtext(namespace + "EncodingType") == "url"
    asked = query.root + query.prefix

    def name(element: Element, tag: str) -> str:
        text = element.findtext(namespace + tag)
        if not text:
            raise LookupError(tag)
        text = unquote_plus(text) if encoded else text
        if not text.startswith(asked):
            raise NodeError("the server listed a key outside the prefix it was asked for")
        return text

    objects = [(name(entry, "Key"), entry) for entry in result.findall(namespace + "Contents")]
    prefixes = [name(entry, "Prefix") for entry in result.findall(namespace + "CommonPrefixes")]
    names = [whole for whole, _ in objects] + prefixes
    promised = int(result.findtext(namespace + "KeyCount") or 0)
    if promised > len(names) or result.find(namespace + "Error") is not None:
        raise TransientNodeError("the listing is cut short: it lacks keys that the server counted")
    if prefixes and query.recursive:
        raise NodeError("the server listed folders in place of the keys in them")

    keys = []
    for whole, entry in objects:
        key = whole[len(query.root) :]
        if not query.recursive and "/" in whole[len(asked) : -1]:
            raise NodeError("the server listed the keys in a folder in place of the folder")
        # Consoles mark folders with `name/`.
        if whole > cursor.after and whole[-1] != "/" and not is_hidden(key):
            keys.append(_listed(key, entry, namespace, query.details))
    folders = [whole[len(query.root) :] for whole in prefixes if whole > max(asked, cursor.after)]
    folders = [folder for folder in folders if not is_hidden(folder)]
    token = result.findtext(namespace + "NextContinuationToken")
    if truncated == "true" or (token and names and token != cursor.token):
        return Page(keys, folders, _advance(cursor, token))
    return Page(keys, folders, _past_the_end(names, query, cursor))


def _listed(key: str, entry: Element, namespace: str, details: bool) -> Listed:
    archived = entry.findtext(namespace + "StorageClass") in ARCHIVE_CLASSES
    kind = ListedInArchive if archived else Listed
    if not details:
        return kind(key)
    modified = datetime.fromisoformat(entry.findtext(namespace + "LastModified", ""))
    age = modified.replace(tzinfo=modified.tzinfo or UTC) - _EPOCH
    size = int(entry.findtext(namespace + "Size", ""))
    return kind(key, size, age // timedelta(microseconds=1) * 1000)


def _advance(cursor: Cursor, token: str | None) -> Cursor:
    if not token:
        raise NodeError("the server cut a listing short and gave no way to continue it")
    if token in (cursor.token, cursor.landmark):
        raise NodeError("the server's listing goes round in circles")
    pages = cursor.pages + 1
    return Cursor(token, pages, token if pages.bit_count() == 1 else cursor.landmark, cursor.after)


def _past_the_end(names: list[str], query: Query, cursor: Cursor) -> Cursor | None:
    """A full last page looks like one that was cut at the server's limit, so ask what follows."""
    if len(names) < query.full_page:
        return None
    if max(names) <= cursor.after:
        raise NodeError("the server cannot show that a listing is whole: it ignores start-after")
    return Cursor(after=max(names))
