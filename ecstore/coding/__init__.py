"""Codes as data, and the one solver that runs them all. No I/O.

The names here are all that a codec needs; `docs/plugins.md` shows how they fit together.
"""

from typing import TYPE_CHECKING

from ecstore.util.exports import on_first_use

if TYPE_CHECKING:
    from ecstore.coding.design import ZERO, Design
    from ecstore.coding.field import Matrix, gf
    from ecstore.coding.plugin import codec, precode

__all__ = ["ZERO", "Design", "Matrix", "codec", "gf", "precode"]

__getattr__ = on_first_use(
    __name__,
    {
        "ecstore.coding.design": "ZERO Design",
        "ecstore.coding.field": "Matrix gf",
        "ecstore.coding.plugin": "codec precode",
    },
)
