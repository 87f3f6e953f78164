"""What `cp`, `mv`, `cat` and `sync` share: reading their two ends, and showing a transfer."""

import errno
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fsspec.callbacks import Callback
from fsspec.implementations.local import LocalFileSystem

from ecstore.cli import problems
from ecstore.cli.arguments import SCHEME, stored_path
from ecstore.cli.output import counted, tell, warn
from ecstore.cli.progress import Advance, transfer_bar
from ecstore.client.options import AT_NEEDS_POOL
from ecstore.errors import UnavailableError, UsageError
from ecstore.transfer import advice
from ecstore.transfer.endpoints.disk import ShellDisk
from ecstore.transfer.endpoints.foreign import Foreign, Pipe
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.node_guard import refuse_pool_lookalike
from ecstore.transfer.plan import Job, Plan
from ecstore.transfer.run import run_plan
from ecstore.transfer.shell_rules import Argument
from ecstore.util.local_names import other_spellings
from ecstore.util.loop import run
from ecstore.util.tasks import FILES_AT_ONCE

if TYPE_CHECKING:
    from ecstore import ECStoreFileSystem
    from ecstore.client.client import Client


def is_slashed(argument: str) -> bool:
    return argument.replace(os.sep, "/").rpartition("/")[2] in ("", ".", "..")


def parse_end(
    fs: "ECStoreFileSystem",
    argument: str,
    *,
    follow_links: bool = True,
    archive: bool = False,
    past: "Client | None" = None,
) -> Argument:
    """With a client for the `past`, it is a source that is taken as it was then."""
    slashed = is_slashed(argument)
    if past and not argument.startswith(SCHEME):
        raise UsageError(AT_NEEDS_POOL)
    if argument == "-":
        return Argument(Pipe(), argument)
    if argument.startswith(SCHEME):
        return Argument(Pools(past or fs._client), _as_spelled(fs, stored_path(argument)), slashed)
    if argument.startswith("file://"):
        argument = LocalFileSystem._strip_protocol(argument)
    elif not argument or argument.lower().startswith("ecstore:"):
        raise UsageError(f"'{argument}' is not a path or URL; write {SCHEME}POOL/PATH")
    elif re.match(r"[a-zA-Z][\w+.-]+(://|::.*://)", argument):
        foreign = Foreign(argument)
        return Argument(foreign, foreign.root, slashed)
    else:
        refuse_pool_lookalike(argument, "/:", fs._client.pool_names())
    if archive and slashed:  # as for cp, `link/` means the folder that it leads to
        argument = os.path.realpath(argument)
    disk = ShellDisk(follow_links=follow_links, archive=archive)
    return Argument(disk, disk.strip(argument), slashed)


def _as_spelled(fs: "ECStoreFileSystem", path: str) -> str:
    """The pool may have this very name only in the spelling that Python gave it in some locale."""
    found = next(filter(fs.exists, other_spellings(path)), None)
    return found if found and not fs.exists(path) else path


def show_transfer(fs: "ECStoreFileSystem", plan: Plan, *, bar: bool = True) -> int:
    """Run a plan, and return the exit status."""
    for folder in plan.empty_folders:
        warn(f"{folder}: Not stored: only cp -a and sync store empty folders")
    for error in plan.refused:
        problems.report(error)
    if warning := run(advice.weak_code(fs._client, plan)):
        warn(warning)
    sizes = [job.item.size for job in plan.jobs if job.item.size is not None]
    total = sum(sizes) if len(sizes) == len(plan.jobs) else None
    piped = isinstance(plan.destination, Pipe)

    failed: list[Job] = []

    def go_on(job: Job, error: OSError) -> bool:
        """Not if every file would fail, nor on a pipe, where what follows a gap is misread."""
        unwritable = isinstance(error, UnavailableError) and not isinstance(job.origin, Pools)
        if piped or unwritable or error.errno in (errno.ENOSPC, errno.EDQUOT):
            return False
        problems.report(error)
        failed.append(job)
        return True

    shown = bar and not (piped and sys.stdout.isatty())
    with transfer_bar(len(plan.jobs), total, shown=shown) as advance:
        progress, at_once = _Progress(plan, advance), 1 if piped else FILES_AT_ONCE
        done = run(run_plan(plan, progress, at_once=at_once, go_on=go_on))
    for warning in run(advice.after_reading(fs._client, plan)):
        warn(warning)
    files = len(plan.jobs) + len(plan.refused)
    if done < files > 1:
        verb = "moved" if plan.moving else "copied"
        tell(f"{counted(done, 'file')} {verb}; {files - done:,} not, as listed above.")
    return problems.FAILED if done < files or failed else 0


class _Progress(Callback):  # type: ignore[misc]
    def __init__(self, plan: Plan, advance: Advance) -> None:
        super().__init__()
        self._sizes = {job.source: job.item.size or 0 for job in plan.jobs}
        self._advance = advance

    @contextmanager
    def branched(self, source: str, target: str) -> Iterator[Callback]:
        """Shows one file's bytes as they move, and at its end whatever was not counted."""
        shown = 0

        def show(size: int | None, value: int) -> None:
            nonlocal shown
            self._advance(value - shown, 0)
            shown = value

        yield Callback(hooks={"bar": show})
        self._advance(max(self._sizes[source] - shown, 0), 1)
