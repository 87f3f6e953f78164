"""The filesystem's options, which may come as text from the environment, and its keywords."""

import functools
import os
import time
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal, cast, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ecstore.errors import UsageError
from ecstore.store.settings import Settings
from ecstore.util.text import did_you_mean
from ecstore.util.times import When, parse_time
from ecstore.util.units import doubt_about_duration, parse_size

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
OnDrop = Literal["new", "store", "discard"]

AT_NEEDS_POOL = "only a pool has a past, so --at needs a SRC in one: ecstore://POOL/PATH"

# What fsspec's own classes and their callers hand to any filesystem.
_FSSPEC_OPTIONS = (
    "asynchronous",
    "auto_mkdir",
    "batch_size",
    "loop",
    "max_paths",
    "skip_instance_cache",
    "use_listings_cache",
    "version_aware",  # s3fs needs it for `version_id`
)

# A call passes over keywords that are meant for other filesystems, but never over these.
_KEYWORDS = ("code", "version_id", "on_drop", "dry_run", "archive")
_NOT_MISSPELT = ("mode", "versions")  # fsspec's, and that of listings in s3fs and gcsfs
_NEARLY = 0.75


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    home: str | None = None
    pools: dict[str, Any] = {}
    auto_repair: bool = True
    allow_stale: bool = Settings.allow_stale
    write_margin: Annotated[int, Field(ge=0)] | None = Settings.write_margin
    connect_timeout: Seconds = Settings.connect_timeout
    request_timeout: Seconds = Settings.request_timeout
    straggler_timeout: Seconds = Settings.straggler_timeout
    memory_budget: Annotated[int, BeforeValidator(parse_size), Field(ge=2**20)] = (
        Settings.memory_budget
    )
    on_drop: OnDrop = "new"
    listings_expiry_time: float = Settings.listings_expiry_time
    at: Annotated[int, BeforeValidator(lambda value: parse_at(value, time.time_ns()))] | None = None

    @property
    def settings(self) -> Settings:
        others = {"home", "pools", "auto_repair", "on_drop", "at"}
        return Settings(**self.model_dump(exclude=others), at_ns=self.at)


def parse_options(given: Mapping[str, Any]) -> Options:
    ours = {key: value for key, value in given.items() if key not in _FSSPEC_OPTIONS}
    if given.get("use_listings_cache") is False:
        ours.pop("listings_expiry_time", None)
    if "target_options" in ours:
        raise ValueError("fsspec splits a URL at '::'; pass such a path to the filesystem's open")
    for key in ours.keys() - Options.model_fields.keys():
        hint = did_you_mean(key, Options.model_fields, _NEARLY)
        if not hint and (hint := did_you_mean(key, _KEYWORDS, _NEARLY)):
            hint += " That is a keyword of calls such as fs.open, and no option"
        hint = hint or did_you_mean(key, Options.model_fields)
        hint = hint or f"known: {', '.join(Options.model_fields)}"
        raise ValueError(f"unknown ecstore option {key!r}; {hint}")
    if isinstance(ours.get("home"), os.PathLike):
        ours["home"] = os.fspath(ours["home"])
    try:
        return Options(**{key: value for key, value in ours.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"the ecstore option {first['loc'][0]!r}: {first['msg']}") from None


def check_keywords(given: Mapping[str, Any], *taken: str) -> None:
    """Refuse what a call would wrongly ignore. Of our keywords, it acts only on those `taken`."""
    for key, value in given.items():
        if key not in (*_KEYWORDS, "at"):  # too short to guess at
            if key not in _NOT_MISSPELT and (hint := _misspelt(key)):
                raise ValueError(f"unknown keyword {key!r}; {hint}")
        elif key not in ("code", "on_drop", *taken) and value not in (None, False):
            raise ValueError(f"this call does not take {key!r}")


@functools.lru_cache(256)
def _misspelt(key: str) -> str:
    return did_you_mean(key, _KEYWORDS, _NEARLY)


def parse_at(value: When, now_ns: int) -> int:
    try:
        at_ns = parse_time(value, now_ns)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if doubt := doubt_about_duration(value):
        warnings.warn(doubt, stacklevel=1)
    return at_ns


def parse_on_drop(value: object) -> OnDrop:
    if value not in get_args(OnDrop):
        raise ValueError(f"on_drop must be 'new', 'store' or 'discard', not {value!r}")
    return cast(OnDrop, value)
