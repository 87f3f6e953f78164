"""Commands: parse, call, print."""

import gc
import os
import signal
import sys
from typing import NoReturn

from ecstore.cli.signals import Signals

_INTERRUPTED = 130  # which typer too returns, whatever the signal was


def main() -> NoReturn:
    """The process around a command: its signals and its exit status."""
    signals = Signals()
    _stand_in_for_closed_output()
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    # numpy would start a spinning thread for each core, for arithmetic that no command does.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        signals.listen()
        from ecstore.cli.app import execute

        status = execute(sys.argv[1:])
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except OSError as error:
        if signals.received:  # its terminal has gone, so nothing could be shown
            status = _INTERRUPTED
        elif isinstance(error, BrokenPipeError):
            status = 141  # as if killed by SIGPIPE
        else:
            raise
    signals.finished = True
    if status == _INTERRUPTED:
        status = 128 + (signals.received or signal.SIGINT)
        signals.remove_temp_files()
    _let_go_of_output()
    gc.freeze()  # spares a last collection of everything that was imported
    sys.exit(status)


def _stand_in_for_closed_output() -> None:
    """Results that go nowhere are an error, as on a full disk. Warnings are only dropped."""
    sys.stdout = sys.stdout or os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    sys.stderr = sys.stderr or os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")


def _let_go_of_output() -> None:
    """Python would complain at exit of any output that it still cannot flush."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
