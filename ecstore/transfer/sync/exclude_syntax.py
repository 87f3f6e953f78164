"""Reads excludes that are written as paths or for another tool, so that none just misses.

A pattern always matches what it says as a glob. A path into either folder, and `{a,b}`, match what
they name as well. Other tools' syntax is refused, unless some name matches it as it stands.
"""

import fnmatch
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ecstore.errors import UsageError
from ecstore.store.namespace import tree
from ecstore.transfer.sync.excludes import Excludes, alternatives
from ecstore.transfer.sync.inventory import Inventory, Root
from ecstore.util import long_paths
from ecstore.util.local_names import canonical, to_local, to_stored
from ecstore.util.threads import blocking

_FOREIGN = {
    r"^[a-zA-Z][\w+.-]*://|^~/.|^[A-Za-z]:/": "it is not inside either folder",
    r"^\$(\w+|\{\w+\})/.|^%\w+%": "variables are not expanded",
    r"^([-+PRHS:.][,/!sr]*|exclude|include|merge|dir-merge) |^-_": "filter rules are not read",
    r"^!": "'!' does not negate",
    r"^# ": "comments are not read",
    r"^(re|sh|fm|pp|pf|glob|regexp?|path):|^\(\?[a-z]\)": "prefixes are not read",
    r"\{\{.*\}\}|^\^|..\$\Z|\||\.\+|[@+!]\(.*\)": "it is not read as a regular expression",
    r"\\": "a backslash is no escape or separator; write '/', or '[*]' for a star",
    r"\[\^": "a class is negated as '[!a]'",
    r"\[:[a-z]+:\]": "classes have no names; write '[0-9]'",
    r"\{[^{}]*\.\.[^{}]*\}|\{[^{},]*[*?][^{},]*\}|\.\{\w+\}": "braces list names, as in '{a,b}'",
    r"^\s|\s\Z|[\r\n]|^(['\"]).*\1\Z": "its spaces or quotes count as part of the name",
    r"^\*\.\w+[,; ]+\S|[,;] ?\*\.|/[,;]": "give each pattern an exclude of its own",
}


@dataclass
class Reading:
    """What one pattern was taken to mean."""

    text: str
    globs: list[str] = field(default_factory=list)
    foreign: str | None = None
    """Why it would not do what its author seems to mean."""
    passed_over: list[str] = field(default_factory=list)
    """What it would mean as a path, were there no folder of that name in the folder."""
    warnings: list[str] = field(default_factory=list)


async def read(text: str, ends: Sequence[Root]) -> Reading:
    reading = Reading(text)
    choices = alternatives(text)
    if choices != [text] and ".." not in text.split("/"):
        reading.globs.append(text)  # a name may hold braces
    for pattern in choices:
        await _read_choice(reading, pattern, ends)
    return reading


async def _read_choice(reading: Reading, pattern: str, ends: Sequence[Root]) -> None:
    splits = await blocking(lambda: [split for end in ends if (split := _split(pattern, end))])
    inside = []
    for head, rest in dict.fromkeys(splits):
        if not rest.strip("/"):
            if pattern.startswith(("/", "~")) and "/" in pattern.strip("/"):
                reading.foreign = "it names the whole folder"
        elif ".." not in head.split("/") and await _is_folder_in(ends, head):
            reading.passed_over.append(rest)
        else:
            inside.append(rest)
            if not _is_full_path(head, ends):
                reading.warnings.append(
                    f"the exclude {pattern!r} starts with the folder's own name, and is read as "
                    f"{rest!r}; write that instead"
                )
    reading.globs += inside
    if not (inside and ".." in pattern.split("/")):
        reading.globs.append(pattern)
    for written in inside or [pattern]:
        for sign, why in _FOREIGN.items():
            if re.search(sign, written):
                reading.foreign = reading.foreign or why


def _split(pattern: str, end: Root) -> tuple[str, str] | None:
    """The start of a pattern that spells out a folder of the sync, and the rest, from its `/`."""
    root = f"{end.pool.name}/{end.root}" if end.pool else to_stored(end.root).replace(os.sep, "/")
    ours, parts = _parts(canonical(root)), pattern.replace(os.sep, "/").split("/")
    for count in range(len(parts), 0, -1):
        head = "/".join(parts[:count])
        if _parts(head) and (_spells(head, end, ours) or _leads_to(head, end)):
            return head, "/" + "/".join(parts[count:])
    return None


def _spells(head: str, end: Root, ours: list[str]) -> bool:
    """Whether it is the folder's path or URL, or the last parts of that path."""
    text = canonical(head)
    if end.pool:
        text = re.sub(f"^{re.escape(end.pool.name)}:", f"{end.pool.name}/", text)
    theirs = _parts(text.removeprefix("ecstore://" if end.pool else "file://"))
    if theirs == ours:
        return True
    if len(theirs) == len(ours) and theirs[0] == ours[0] and "**" not in theirs:
        return text.startswith(("/", "ecstore://")) and all(map(fnmatch.fnmatchcase, ours, theirs))
    return bool(theirs) and "://" not in text and theirs == ours[-len(theirs) :]


def _leads_to(head: str, end: Root) -> bool:
    """Whether it is the folder by way of links, `..` or `~`."""
    if end.pool or "\0" in head:
        return False
    paths = {os.path.expanduser(path.removeprefix("file://")) for path in (head, to_local(head))}
    try:
        return any(os.path.realpath(path) == end.root for path in paths)
    except UnicodeEncodeError:
        return False


def _is_full_path(head: str, ends: Sequence[Root]) -> bool:
    if "://" in head or head.startswith("~"):
        return True
    return os.path.isabs(head) and any(
        len(_parts(head)) == len(_parts(end.root)) or _leads_to(head, end)
        for end in ends
        if not end.pool
    )


async def _is_folder_in(ends: Sequence[Root], head: str) -> bool:
    name = "/".join(_parts(head))
    for end in ends:
        if end.pool:
            if await tree.is_directory(end.pool.catalog, end.path(name)):
                return True
        elif await blocking(long_paths.is_directory, end.path(to_local(name))):
            return True
    return False


def _parts(path: str) -> list[str]:
    return [part for part in path.split("/") if part not in ("", ".")]


def review(reading: Reading, sides: Sequence[Inventory], extra: Iterable[str]) -> list[str]:
    """Refuse a pattern that has missed, or warn of one that may have. `extra` would be deleted."""
    text, own = reading.text, Excludes(reading.globs)
    hit = any(own.covers(name, folder=True) for side in sides for name in side.excluded)
    if reading.foreign and not hit:
        raise UsageError(f"the exclude {text!r} matches nothing: {reading.foreign}")
    warnings = list(reading.warnings)
    if "[^" in text:
        warnings.append(f"in the exclude {text!r}, '^' stands for itself; '[!a]' negates a class")
    if loose := _loosely(reading, hit):
        if not hit and (name := next(filter(loose.match, extra), None)):
            raise UsageError(
                f"the exclude {text!r} matches nothing, so {name} would be deleted; {_HOW}"
            )
        if name := next((n for side in sides for n in side.files if loose.match(n)), None):
            return [*warnings, f"the exclude {text!r} does not match {name}; {_HOW}"]
    if not hit and len(_parts(text)) > 1 and _is_elsewhere(reading):
        warnings.append(f"the exclude {text!r} matches nothing: it is not inside either folder")
    return warnings


_HOW = "start it with '/' for the top of the folder or '**/' for any depth, which '*' never spans"


def _loosely(reading: Reading, hit: bool) -> re.Pattern[str] | None:
    """What other tools match, where `a/b` starts at any depth and `*` may span folders."""
    rules = [_any_name_under(glob, "") for glob in reading.passed_over if not hit]
    for glob in reading.globs:
        if "/" in glob.rstrip("/") and not glob.startswith(("/", "./", "**/")):
            if not hit:
                rules.append(_any_name_under(glob.removeprefix("*/"), "(?s:.*/)?"))
            elif re.fullmatch(r"[^*/]+/\*\*?", glob):
                rules.append(_any_name_under(glob, "(?s:.*/)"))
    return re.compile("|".join(rules)) if rules else None


def _any_name_under(glob: str, start: str) -> str:
    path = "/".join(_parts(glob))
    forms = [f"{path}/*"] if glob.endswith("/") else [path, f"{path}/*"]
    return "|".join(start + fnmatch.translate(form) for form in forms)


def _is_elsewhere(reading: Reading) -> bool:
    text = reading.text
    return reading.globs == [text] and os.path.isabs(text) and os.path.lexists(to_local(text))
