"""The command that shows a pool as a local directory."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from ecstore.cli.arguments import SCHEME, AllowStale, At, Url, WriteMargin, connect, stored_path
from ecstore.cli.output import tell
from ecstore.cli.problems import FAILED


class _Errors(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"error: {record.getMessage()}")


def mount(
    url: Url,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="An empty directory.")],
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every change.")] = False,
    spool: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Where files wait while they are written. Default: the temporary folder.",
        ),
    ] = None,
    write_margin: WriteMargin = None,
    allow_stale: AllowStale = False,
    at: At = None,
) -> int:
    """Show a pool, or a directory in it, as a local directory.

    It runs until Ctrl-C or 'fusermount3 -u DIR'. A file is stored when it is closed.

    Example: ecstore mount ecstore://vault ~/vault
    """
    from ecstore.mount.session import serve

    path = stored_path(url)
    fs = connect(allow_stale=allow_stale, write_margin=write_margin, at=at)
    log = logging.getLogger("ecstore.mount")
    log.handlers, log.propagate = [_Errors()], False
    dropped = serve(
        fs,
        path,
        directory,
        read_only=read_only,
        spool=spool,
        on_ready=lambda: tell(f"Mounted {SCHEME}{path} on {directory}. Ctrl-C unmounts it."),
    )
    return FAILED if dropped else 0
