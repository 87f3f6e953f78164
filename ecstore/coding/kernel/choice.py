"""Which kernels work on this machine, and which one is used."""

import functools
import os
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ecstore.coding.kernel.fallback import NumpyKernel
from ecstore.coding.kernel.field import MULTIPLY
from ecstore.coding.kernel.listing import MAX_TARGETS, Listing, compile_steps
from ecstore.coding.kernel.step import Buffer, Step

try:
    import ecstore.coding.kernel._native as _native
except ImportError as error:
    _PATHS: tuple[str, ...] = ()
    _WHY_NUMPY = f"its C kernel is missing ({error}). Reinstall it with gcc or clang at hand"
else:
    _PATHS = _native.paths()
    _WHY_NUMPY = "its C kernel gives wrong answers. Reinstall it with another compiler"

NUMPY = "numpy"
VARIABLE = "ECSTORE_KERNEL"

Runner = Callable[[Sequence[Buffer], Sequence[Buffer], int], None]


def available_kernels() -> tuple[str, ...]:
    """The kernels that work here, fastest first. The last is always "numpy"."""
    return (*filter(_is_sound, _PATHS), NUMPY)


def kernel_name() -> str:
    """The kernel that new programs use: the one `ECSTORE_KERNEL` names, or else the fastest."""
    if forced := os.environ.get(VARIABLE):
        return _require(forced, f"{VARIABLE}={forced}")
    return next(filter(_is_sound, _PATHS), NUMPY)


def runner(listing: Listing, kernel: str | None) -> Runner:
    name = kernel_name() if kernel is None else _require(kernel, repr(kernel))
    if name != NUMPY:
        return functools.partial(_native.run, _native.load(name, *listing))
    if kernel is None and not os.environ.get(VARIABLE):
        _warn_of_fallback()
    return NumpyKernel(listing).run


def _require(name: str, asked_as: str) -> str:
    if name == NUMPY or (name in _PATHS and _is_sound(name)):
        return name
    usable = ", ".join(available_kernels())
    raise ValueError(f"{asked_as} is not a kernel that can run here; choose from {usable}")


@functools.cache
def _warn_of_fallback() -> None:
    warnings.warn(
        f"ecstore is coding with numpy, which is many times slower, because {_WHY_NUMPY}, "
        f"or set {VARIABLE}={NUMPY} to accept this.",
        RuntimeWarning,
        stacklevel=2,
    )


@functools.cache
def _is_sound(path: str) -> bool:
    """Tries every coefficient and every kind of sweep, once, before a path touches real data.

    The extension is built by the user's compiler for a processor that it may never have been
    tested on, and wrong parity would be checksummed and stored like right parity.
    """
    heights = [*range(1, MAX_TARGETS + 1)] * 2
    inputs, outputs, width = 26, sum(heights), 256 + 64 + 7  # unrolled, single and ragged vectors
    matrix = (np.arange(outputs * inputs) * 37).astype(np.uint8).reshape(outputs, inputs)
    matrix[outputs // 2 :] %= 3  # the second set of heights is sparse
    sources = (np.arange(inputs * width) % 257).astype(np.uint8).reshape(inputs, width)
    steps = []
    for at, height in enumerate(heights):
        top = sum(heights[:at])
        targets = tuple(range(inputs + top, inputs + top + height))
        steps.append(Step(tuple(range(inputs)), targets, matrix[top : top + height]))
    answer = np.zeros((outputs, width), np.uint8)
    loaded = _native.load(path, *compile_steps(steps, inputs, outputs))
    _native.run(loaded, [sources], [answer], width)
    if np.array_equal(answer, np.bitwise_xor.reduce(MULTIPLY[matrix[:, :, None], sources], 1)):
        return True
    problem = f"ecstore's {path} kernel gave a wrong answer in its self-check and will not be used"
    warnings.warn(problem, RuntimeWarning, stacklevel=2)
    return False
