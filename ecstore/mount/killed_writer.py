"""Tells a close that a signal forced from one that the program meant. FUSE sends both alike."""

from pathlib import Path

_EXIT_CODE_FIELD = 49  # counted from the field after the command's name
_SIGNAL_BITS = 0x7F


def was_killed(thread: int) -> bool:
    """False wherever that cannot be seen: without Linux's /proc, or across pid namespaces."""
    try:
        # Only a dying process is without memory. Reading `stat` of one that is closing its files
        # in `exec` would wait for that close, and so for this call.
        if b"\nVmSize:" in Path(f"/proc/{thread}/status").read_bytes():
            return False
        fields = Path(f"/proc/{thread}/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[_EXIT_CODE_FIELD]) & _SIGNAL_BITS)
    except (OSError, IndexError):
        return False
