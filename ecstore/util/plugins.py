"""Finds plugins by name, so that one bad plugin never affects the others."""

from importlib import metadata
from typing import Any

from ecstore.util.text import did_you_mean


def plugin_names(group: str) -> list[str]:
    return sorted({entry.name.lower() for entry in metadata.entry_points(group=group)})


def load_plugin(group: str, name: str, noun: str, among: metadata.EntryPoints | None = None) -> Any:
    """Import the one plugin of that name, or raise a `ValueError` that says why not.

    To load many, pass the group's entry points as `among`: each search reads every package.
    """
    entries = metadata.entry_points(group=group) if among is None else among
    found = {e.value: e for e in entries if e.name.lower() == name}
    if not found:
        known = plugin_names(group)
        hint = did_you_mean(name, known) or f"installed: {', '.join(known)}"
        raise ValueError(f"unknown {noun} {name!r}; {hint}")
    if len(found) > 1:
        rivals = " and ".join(sorted(map(_describe, found.values())))
        raise ValueError(f"the {noun} {name!r} is claimed by {rivals}; uninstall one of them")
    (entry,) = found.values()
    try:
        return entry.load()
    except Exception as error:
        raise ValueError(
            f"the {noun} {name!r} from {_describe(entry)} is broken: "
            f"{type(error).__name__}: {error}"
        ) from error


def _describe(entry: metadata.EntryPoint) -> str:
    return f"{entry.dist.name} ({entry.value})" if entry.dist else entry.value
