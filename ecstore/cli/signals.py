"""Makes each signal that asks a command to stop clean up as Ctrl-C does."""

import _thread
import os
import signal
import threading
import time
from types import FrameType

from ecstore.util import temp_files

_NAMES = "SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"
_FINALIZERS = "weakref.py", "_weakrefset.py", "<frozen importlib._bootstrap>"
_REPEAT_SECONDS = 2.0
_RETRY_SECONDS = 0.01
_MOST_RETRIES = 300
_CLEAN_UP_SECONDS = 2.0


class Signals:
    def __init__(self) -> None:
        self.received: int | None = None
        """The one that stopped the command."""
        self.finished = False
        self._raised_at = -_REPEAT_SECONDS
        self._retries = 0

    def listen(self) -> None:
        """One that is ignored stays so: that is how `nohup` and a shell's `&` protect a job."""
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
            if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._stop)

    def remove_temp_files(self) -> None:
        """On a thread, since a disk that hangs must not hold up exit."""
        remover = threading.Thread(target=temp_files.remove_all, daemon=True)
        remover.start()
        remover.join(_CLEAN_UP_SECONDS)

    def _stop(self, number: int, frame: FrameType | None) -> None:
        # `timeout`, systemd and a closing terminal each send two, which must not end the cleanup.
        if self.received and time.monotonic() < self._raised_at + _REPEAT_SECONDS:
            return
        if self.finished:
            os._exit(128 + number)
        if _would_lose_exception(frame) and self._retries < _MOST_RETRIES:
            if threading.active_count() == 1:  # no I/O has begun, and none must
                os._exit(128 + number)
            self._retries += 1
            _thread.start_new_thread(_send_again, (number,))  # `threading` takes locks
            return
        self.received, self._raised_at = self.received or number, time.monotonic()
        raise KeyboardInterrupt


def _would_lose_exception(frame: FrameType | None) -> bool:
    """An import can turn an exception into another, and a finalizer prints it and goes on."""
    while frame:
        code = frame.f_code
        if code.co_name in ("_find_and_load", "__del__") or code.co_filename.endswith(_FINALIZERS):
            return True
        frame = frame.f_back
    return False


def _send_again(number: int) -> None:
    time.sleep(_RETRY_SECONDS)
    if os.name == "nt":
        signal.raise_signal(number)
    else:
        os.kill(os.getpid(), number)
