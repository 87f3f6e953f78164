"""Commands that look at files without reading them."""

from typing import Annotated, Any

import typer

from ecstore.cli.arguments import SCHEME, AllowStale, At, Json, Url, connect, stored_path
from ecstore.cli.output import counted, moment, say, say_json, say_names, say_table, size


def ls(
    url: Annotated[
        str, typer.Argument(metavar="URL", show_default=False, help="ecstore://POOL/PATH")
    ] = SCHEME,
    long: Annotated[bool, typer.Option("--long", "-l", help="Add bytes and time.")] = False,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", "-R", help="Every file below, at any depth.")
    ] = False,
    null: Annotated[
        bool, typer.Option("--null", "-0", help="Exact names, each ended by NUL, for xargs -0.")
    ] = False,
    as_json: Json = False,
    allow_stale: AllowStale = False,
    at: At = None,
    deleted: Annotated[
        bool, typer.Option("--deleted", help="The deleted files that are kept, at any depth.")
    ] = False,
) -> None:
    """List a directory, or with no URL the pools.

    Example: ecstore ls -l ecstore://vault/photos
    """
    path = "" if url == SCHEME else stored_path(url)
    fs = connect(allow_stale=allow_stale, at=at)
    if deleted:
        entries = fs.deleted(stored_path(url))
    elif recursive:
        entries = _files(fs, path)
        if long or as_json:
            entries = [fs.info(e["name"]) if e["type"] == "link" else e for e in entries]
    else:
        entries = fs.ls(path, detail=True)
    if as_json:
        say_json(entries)
    else:
        say_names(map(_long_line if long else _url, entries), null=null)


def _files(fs: Any, path: str) -> list[dict[str, Any]]:
    found = list(fs.find(path, detail=True).values())
    if not found:
        fs.info(path)  # raises, unless it is an empty pool or folder
    return found


def _url(entry: dict[str, Any]) -> str:
    return f"{SCHEME}{entry['name']}{'/' if entry['type'] == 'directory' else ''}"


def _long_line(entry: dict[str, Any]) -> str:
    if entry["type"] == "directory":
        return f"{'-':>13}  {'-':<10} {'-':<8}  {_url(entry)}"
    leads_to = f" -> {entry['destination']}" if "destination" in entry else ""
    when = moment(entry.get("deleted", entry["mtime"]))
    return f"{entry['size']:>13}  {when}  {_url(entry)}{leads_to}"


def stat(url: Url, as_json: Json = False, allow_stale: AllowStale = False) -> None:
    """Show a file's size, version, digest, code and nodes.

    Example: ecstore stat ecstore://vault/photos/cat.jpg
    """
    path = stored_path(url)
    fs = connect(allow_stale=allow_stale)
    entry = fs.info(path)
    if entry["type"] != "directory":
        entry = fs.describe(path)
    if as_json:
        say_json(entry)
        return
    rows = [("name", _url(entry)), ("type", entry["type"])]
    if "destination" in entry:
        rows.append(("destination", entry["destination"]))
    if entry["type"] != "directory":
        rows += [
            ("size", f"{entry['size']} bytes ({size(entry['size'])})"),
            ("modified", moment(entry["mtime"])),
            ("version", entry["version"]),
            ("blake3", entry["blake3"]),
            ("code", entry["code"] or "none: it is small, so every voter holds all of it"),
            ("segments", entry["segments"]),
        ]
        if entry["permissions"] is not None:
            rows.append(("permissions", f"{entry['permissions']:04o}"))
        rows += [("" if index else "nodes", node) for index, node in enumerate(entry["nodes"])]
    say_table(rows)


def du(url: Url, as_json: Json = False, allow_stale: AllowStale = False, at: At = None) -> None:
    """Add up the sizes of the files under a path, before coding.

    Example: ecstore du ecstore://vault/photos
    """
    path = stored_path(url)
    files = _files(connect(allow_stale=allow_stale, at=at), path)
    total = sum(entry["size"] for entry in files)
    if as_json:
        say_json({"name": path, "size": total, "objects": len(files)})
    else:
        say(f"{total} bytes ({size(total)}) in {counted(len(files), 'file')}  {SCHEME}{path}")


def versions(url: Url, as_json: Json = False) -> None:
    """List the versions that are kept of a file, newest first.

    Example: ecstore versions ecstore://vault/notes.txt
    """
    path = stored_path(url)
    kept = connect().versions(path)
    if as_json:
        say_json([version.model_dump() for version in kept])
        return
    rows = [
        (
            each.version,
            moment(each.written),
            "deleted" if each.deleted else size(each.size),
            "current" if each.current else "",
        )
        for each in kept
    ]
    say_table([("VERSION", "WRITTEN", "SIZE", ""), *rows])
