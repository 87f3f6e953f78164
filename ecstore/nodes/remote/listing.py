"""Shows that a folder's listing is whole. Some servers stop at a cap and still report success.

A cap cuts every listing to the same length, so a listing is whole if the same connection has
given a longer one. For the longest yet, a hidden empty file is added: the next must be longer.
"""

import re
from collections.abc import Callable
from contextlib import suppress

from ecstore.nodes.base import NodeError
from ecstore.nodes.keys import temp_name
from ecstore.nodes.remote.session import NO_ANSWER, Child, Listing, Session

_PROBES = 4
"""Another client's delete may cancel one out, but hardly each in turn."""


class CutListingError(NodeError):
    """The server leaves names out of long listings."""


def whole_listing(
    session: Session, path: str, root: str, before_writing: Callable[[], None]
) -> list[Child]:
    """Everything in the folder at `path`, or an error. `root` is a folder with few entries."""
    listing = _list(session, path)
    if not listing.children and session.has_folders:
        with session.translated():  # servers skip what they cannot stat, which may be everything
            session.require(path, folder=True)
    if session.lowest_cap is None or listing.length < max(session.lowest_cap, session.longest):
        return listing.children
    before_writing()
    probes: list[str] = []
    try:
        return _prove(session, path, root, listing, probes).children
    finally:
        with suppress(NodeError):  # a sweep removes what stays
            for probe in probes:
                with session.translated():
                    session.remove(probe)


def _prove(session: Session, path: str, root: str, first: Listing, probes: list[str]) -> Listing:
    for _ in range(_PROBES):
        if not _add_probe(session, path, probes):
            break
        if (again := _list(session, path)).length != first.length:
            return first if first.length < again.length else again
    else:
        if _shows_probes(session, root, first, probes):
            raise _cut(session, first, "cuts listings")
    if _looks_cut(session, root, first):
        raise _cut(session, first, "seems to cut listings")
    return first


def _shows_probes(session: Session, root: str, long: Listing, probes: list[str]) -> bool:
    """False for a server that hides names with a leading dot, where a probe proves nothing."""
    if not _add_probe(session, root, probes):
        return True
    short = _list(session, root)
    name = probes[-1].rpartition("/")[2]
    return short.length >= long.length or any(child.name == name for child in short.children)


def _looks_cut(session: Session, root: str, listing: Listing) -> bool:
    """The signs that are left where no probe can be used, as on a read-only account."""
    if str(listing.length) in re.findall(r"\d+", listing.reply[3:]):
        short = _list(session, root)
        if short.length < listing.length:  # in any language, a cut is worded differently
            return re.sub(r"\d+", "", short.reply) != re.sub(r"\d+", "", listing.reply)
    return session.is_usual_cap(listing.length) or session.is_usual_cap(len(listing.children))


def _list(session: Session, path: str) -> Listing:
    with session.translated():
        listing = session.list_folder(path)
    if "truncated" in listing.reply.replace(path, "").lower():
        raise _cut(session, listing, "cuts listings")
    session.longest = max(session.longest, listing.length)
    return listing


def _add_probe(session: Session, folder: str, probes: list[str]) -> bool:
    probes.append(f"{folder.rstrip('/')}/{temp_name()}")  # a write that fails may leave it too
    try:
        with session.translated():
            session.write(probes[-1], b"")
    except NodeError as error:
        refused = str(error).startswith("450")  # as some FTP servers word it
        if isinstance(error, NO_ANSWER) and not refused:
            raise
        return False
    return True


def _cut(session: Session, listing: Listing, verb: str) -> CutListingError:
    return CutListingError(
        f"the server {verb} at {listing.length} names, and a folder has outgrown that: "
        f"raise {session.cap_setting}"
    )
