"""What the option `at` does to a filesystem: its time is fixed once, and it changes nothing."""

import errno
import time
from typing import Any, NoReturn

from fsspec.asyn import AsyncFileSystem
from fsspec.config import apply_config

from ecstore.client.options import parse_at
from ecstore.util.times import exact_text

_CHANGES = (
    *("pipe", "pipe_file", "put", "put_file", "copy", "cp_file", "mv", "mv_file", "touch"),
    *("rm", "rm_file", "rmdir", "mkdir", "makedirs", "restore"),
    *("status", "scrub", "repair", "drill", "gc", "recode", "replace_node", "upgrade"),
)


class FixesTime(type(AsyncFileSystem)):  # type: ignore[misc]
    """fsspec caches and pickles an instance by its options, in which "3d" would move on."""

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if (given := apply_config(cls, options).get("at")) is not None:
            options["at"] = exact_text(parse_at(given, time.time_ns()))
            if options["at"] != given:  # or each "3d" would stay in the cache for good
                options["skip_instance_cache"] = True
        return super().__call__(*args, **options)


def refuse_changes(fs: AsyncFileSystem) -> None:
    """The store refuses them too, but only after the listings that plan them."""

    def refuse(*args: object, **kwargs: object) -> NoReturn:
        raise OSError(errno.EROFS, "With 'at', a filesystem changes and maintains nothing")

    async def refuse_async(*args: object, **kwargs: object) -> NoReturn:
        refuse()

    for name in _CHANGES:
        setattr(fs, name, refuse)
        setattr(fs, f"_{name}", refuse_async)
