"""Codes as data, and the one solver that runs them all. No I/O.

The names here are all that a codec needs; `docs/plugins.md` shows how they fit together.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecstore.coding.design import ZERO, Design
    from ecstore.coding.field import Matrix, gf
    from ecstore.coding.plugin import codec, precode

__all__ = ["ZERO", "Design", "Matrix", "codec", "gf", "precode"]

# Loaded on first use, so that importing a submodule does not import them all.
_MODULES = {
    "ZERO": "design",
    "Design": "design",
    "Matrix": "field",
    "gf": "field",
    "codec": "plugin",
    "precode": "plugin",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
