"""The filesystem's options. They may come as text, from fsspec's environment variables."""

import difflib
import os
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ecstore.store.settings import Settings
from ecstore.units import parse_size

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]

# What fsspec's own classes and their callers hand to any filesystem.
_FSSPEC_OPTIONS = (
    "asynchronous",
    "auto_mkdir",
    "batch_size",
    "listings_expiry_time",
    "loop",
    "max_paths",
    "skip_instance_cache",
    "use_listings_cache",
)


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

    @property
    def settings(self) -> Settings:
        return Settings(**self.model_dump(exclude={"home", "pools", "auto_repair"}))


def parse_options(given: Mapping[str, Any]) -> Options:
    ours = {key: value for key, value in given.items() if key not in _FSSPEC_OPTIONS}
    if "target_options" in ours:
        raise ValueError("fsspec splits a URL at '::'; pass such a path to the filesystem's open")
    for key in ours.keys() - Options.model_fields.keys():
        close = difflib.get_close_matches(key, Options.model_fields, n=1)
        hint = (
            f"did you mean {close[0]!r}?" if close else f"known: {', '.join(Options.model_fields)}"
        )
        raise ValueError(f"unknown ecstore option {key!r}; {hint}")
    if isinstance(ours.get("home"), os.PathLike):
        ours["home"] = os.fspath(ours["home"])
    try:
        return Options(**{key: value for key, value in ours.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"the ecstore option {first['loc'][0]!r}: {first['msg']}") from None
