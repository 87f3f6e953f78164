"""The arguments that commands share, and the filesystem that they make."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

from ecstore.cli.output import warn
from ecstore.errors import UsageError
from ecstore.util.local_names import to_stored

if TYPE_CHECKING:
    from ecstore.fs.filesystem import ECStoreFileSystem

SCHEME = "ecstore://"

Url = Annotated[str, typer.Argument(metavar="URL", help="ecstore://POOL/PATH")]
Urls = Annotated[list[str], typer.Argument(metavar="URL", help="ecstore://POOL/PATH")]
PoolName = Annotated[str, typer.Argument(metavar="POOL", help="POOL or ecstore://POOL")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only report; change nothing.")]
AllowStale = Annotated[
    bool,
    typer.Option(
        "--allow-stale",
        help="Last resort: go on with too few nodes to vote. The result may be out of date.",
    ),
]
At = Annotated[
    str | None,
    typer.Option(
        "--at",
        metavar="TIME",
        help="The pool as it was then: an ISO date or time, or 3d for that long ago.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
]
WriteMargin = Annotated[
    int | None,
    typer.Option(
        "--write-margin",
        min=0,
        metavar="N",
        help="How many more losses a write must survive when it is made. "
        "Default: 1, or 0 for a code that survives only one.",
    ),
]

Owner = Annotated[bool, typer.Option("--owner", help="Keep owners, groups and set-id bits.")]
Xattrs = Annotated[bool, typer.Option("--xattrs", help="Keep all extended attributes.")]
Sparse = Annotated[bool, typer.Option("--sparse", help="Restore blocks of zeros as holes.")]


def connect(
    *, allow_stale: bool = False, write_margin: int | None = None, at: str | None = None
) -> "ECStoreFileSystem":
    from ecstore.fs.filesystem import ECStoreFileSystem

    if allow_stale:
        warn("with --allow-stale, old or deleted files may pass for current ones")
    return ECStoreFileSystem(
        allow_stale=allow_stale, write_margin=write_margin, at=at, skip_instance_cache=True
    )


def stored_path(argument: str, *, spelled_out: bool = False) -> str:
    """`pool/path`. Unless it must be `spelled_out`, the argument may lack `ecstore://`."""
    if not argument.startswith(SCHEME):
        if colon := re.match(r"([A-Za-z0-9][\w.-]+):(?!//)/?", argument):
            url = f"{SCHEME}{colon[1]}/{argument[colon.end() :]}"
            if colon[1].lower() != "ecstore":
                raise UsageError(f"'{argument}' is not in a pool; write {url}")
        if not re.match(r"[A-Za-z0-9][\w.-]*(/|\Z)", argument):
            raise UsageError(f"'{argument}' is not in a pool; write {SCHEME}POOL/PATH")
        if spelled_out:
            raise UsageError(f"'{argument}' could be a local path; write {SCHEME}{argument}")
    parts = [part for part in argument.removeprefix(SCHEME).split("/") if part not in ("", ".")]
    if not parts:
        raise UsageError(f"name a pool, as in {SCHEME}POOL; 'ecstore ls' lists them")
    return to_stored("/".join(parts))


def pool_name(argument: str) -> str:
    name = argument.removeprefix(SCHEME).rstrip("/")
    if not name or "/" in name:
        raise UsageError(f"'{argument}' is not a pool's name; write POOL or {SCHEME}POOL")
    return name
