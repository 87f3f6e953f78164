"""Tells a `close()` that a failing `with` block caused from one that the program meant.

Text wrappers, `fsspec.open` and pandas all leave their `with` blocks by calling `close()` on the
file beneath, and pass it no word of the exception. Committing then would put half a file in place
of a whole one.
"""

import dis
import sys
from types import FrameType

_LEAVING_WITH_BLOCK = dis.opmap["WITH_EXCEPT_START"]


def with_block_failed(handled_at_open: BaseException | None) -> bool:
    """Whether a caller is leaving a `with` block on an exception raised since the file opened."""
    error = sys.exception()
    if error is None or error is handled_at_open:
        return False
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        code = frame.f_code
        if code.co_code[frame.f_lasti] == _LEAVING_WITH_BLOCK or code.co_name == "__aexit__":
            return True
        frame = frame.f_back
    return False
