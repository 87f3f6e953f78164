"""A process with a cap on memory and time, which can reach no address and start no program."""

import faulthandler
import os
import resource
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import contextmanager
from pathlib import Path

from tests.support.environment import isolate

MEMORY = 2 * 2**30  # of address space, most of it libraries and the stacks of threads
SECONDS = 60  # enough to tell a hang from a busy machine
# Or each thread reserves tens of megabytes of addresses.
THRIFT = {"MALLOC_ARENA_MAX": "2", "OPENBLAS_NUM_THREADS": "1"}
FORBIDDEN = ("socket.connect", "socket.getaddrinfo", "subprocess.Popen", "pickle.find_class")

attempts = []


def _forbid(event, arguments):
    if event in FORBIDDEN:
        attempts.append(event)
        raise PermissionError(event)


@contextmanager
def cage():
    """For the rest of this process. Gives an empty working directory."""
    if not THRIFT.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | THRIFT)
    isolate()
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    threading.stack_size(2**19)  # each command's client leaves idle threads for a while
    sys.addaudithook(_forbid)
    in_memory = "/dev/shm" if os.path.isdir("/dev/shm") else None  # spares thousands of fsyncs
    with tempfile.TemporaryDirectory(prefix="hostile-", dir=in_memory) as root:
        os.chdir(root)
        os.environ |= dict.fromkeys(("ECSTORE_HOME", "XDG_CACHE_HOME"), f"{root}/home")
        yield Path(root)


def restart_the_clock():
    faulthandler.dump_traceback_later(SECONDS, exit=True)


def output_of(module, *arguments):
    child = subprocess.run(
        [sys.executable, "-m", f"tests.hostile.{module}", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | THRIFT,
        capture_output=True,
        text=True,
    )
    assert not child.stderr, child.stderr
    return child.stdout
