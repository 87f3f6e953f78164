"""What `cp`, `mv`, `cat` and `sync` share: reading their two ends, and showing a transfer."""

import os
import re
import sys
from typing import TYPE_CHECKING

from fsspec.implementations.local import LocalFileSystem

from ecstore.cli import problems
from ecstore.cli.arguments import SCHEME, stored_path
from ecstore.cli.output import counted, tell, warn
from ecstore.cli.progress import transfer_bar
from ecstore.errors import UsageError
from ecstore.transfer.endpoints.base import Stored
from ecstore.transfer.endpoints.foreign import Disk, End, Foreign, Pipe
from ecstore.transfer.node_guard import refuse_pool_lookalike
from ecstore.transfer.run import carry_out, weak_code
from ecstore.transfer.shell_rules import Plan
from ecstore.util.local_names import other_spellings

if TYPE_CHECKING:
    from ecstore import ECStoreFileSystem


def is_slashed(argument: str) -> bool:
    return argument.replace(os.sep, "/").rpartition("/")[2] in ("", ".", "..")


def parse_end(fs: "ECStoreFileSystem", argument: str, *, follow_links: bool = True) -> End:
    slashed = is_slashed(argument)
    if argument == "-":
        return End(Pipe(), argument)
    if argument.startswith(SCHEME):
        return End(Stored(fs), _as_spelled(fs, stored_path(argument)), slashed)
    if argument.startswith("file://"):
        argument = LocalFileSystem._strip_protocol(argument)
    elif not argument or argument.lower().startswith("ecstore:"):
        raise UsageError(f"'{argument}' is not a path or URL; write {SCHEME}POOL/PATH")
    elif re.match(r"[a-zA-Z][\w+.-]+(://|::.*://)", argument):
        foreign = Foreign(argument)
        return End(foreign, foreign.root, slashed)
    else:
        refuse_pool_lookalike(argument, "/:", fs._client.pool_names())
    disk = Disk(follow_links=follow_links)
    return End(disk, disk.strip(argument), slashed)


def _as_spelled(fs: "ECStoreFileSystem", path: str) -> str:
    """The pool may have this very name only in the spelling that Python gave it in some locale."""
    found = next(filter(fs.exists, other_spellings(path)), None)
    return found if found and not fs.exists(path) else path


def show_transfer(fs: "ECStoreFileSystem", plan: Plan, *, bar: bool = True) -> int:
    """Carry out a plan, and return the exit status."""
    for folder in plan.empty_folders:
        warn(f"{folder}: Not stored: a pool has no empty folders")
    for error in plan.refused:
        problems.report(error)
    if warning := weak_code(fs, plan):
        warn(warning)
    sizes = [job.size for job in plan.jobs if job.size is not None]
    total = sum(sizes) if len(sizes) == len(plan.jobs) else None
    shown = bar and not (isinstance(plan.destination, Pipe) and sys.stdout.isatty())
    with transfer_bar(len(plan.jobs), total, shown=shown) as advance:
        result = carry_out(fs, plan, advance, problems.report)
    for pool in result.pools_missing_nodes:
        warn(
            f"some nodes are offline, so their shards were worked out; run 'ecstore status {pool}'"
        )
    for pool in result.damaged_pools:
        warn(f"some shards are damaged, and were worked out; run 'ecstore repair {pool} --deep'")
    files = len(plan.jobs) + len(plan.refused)
    if result.done < files > 1:
        verb = "moved" if plan.moving else "copied"
        tell(
            f"{counted(result.done, 'file')} {verb}; {files - result.done:,} not, as listed above."
        )
    return problems.FAILED if result.done < files else 0
