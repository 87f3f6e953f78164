"""How errors, warnings and the log reach the user."""

import logging
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from ecstore.cli.output import tell, warn
from ecstore.errors import DataLossError, NotKeptError, StorageError, UsageError, cause

FAILED, USAGE = 1, 2

# Some releases of typer bring their own click, and do not export this class.
_ParserError: Any = typer.BadParameter.__base__

_log = logging.getLogger("ecstore")


def report(error: Exception) -> int:
    """Print an error, and return the exit status that it calls for."""
    if isinstance(error, _ParserError):
        context = error.ctx
        tell(f"error: {error.format_message()}")
        tell(f"See '{context.command_path if context else 'ecstore'} --help'.")
        return USAGE
    if not isinstance(error, OSError | ValueError | ImportError):
        for line in "".join(traceback.format_exception(error)).splitlines():
            tell(line)
        return FAILED
    tell(f"error: {cause(error)}")
    if step := _next_step(error):
        tell(step)
    return USAGE if isinstance(error, UsageError) else FAILED


def offline_nodes(error: StorageError) -> dict[str, str]:
    return {node: answer for node, answer in error.answers.items() if answer != "ok"}


def _next_step(error: Exception) -> str | None:
    if not isinstance(error, StorageError) or isinstance(error, NotKeptError):
        return None
    pool = (error.path or "").partition("/")[0]
    if not pool:
        return "Check the nodes named above, then run the command again."
    if isinstance(error, DataLossError):
        return f"'ecstore repair {pool} --deep' repairs what it can, and lists what is lost."
    if "archived" in error.obstacles:
        return "Restore the archived shards with the provider's tools, then run the command again."
    return f"'ecstore status {pool}' shows each node and what to do about it."


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"{record.levelname.lower()}: {record.name}: {record.getMessage()}")


_handler = _LogLines()


def show_log(verbosity: int) -> None:
    """Only ecstore's own log: boto3's holds request signatures."""
    if verbosity:
        _log.addHandler(_handler)
        _log.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)


@contextmanager
def shown_plainly() -> Iterator[None]:
    """Show each warning once, as a line with no source location."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            warn(str(message))

    level = _log.level
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        finally:
            _log.removeHandler(_handler)
            _log.setLevel(level)
