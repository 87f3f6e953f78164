"""Builds the C modules. Everything else about the package is in pyproject.toml."""

import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError


class BuildKernel(build_ext):
    def build_extension(self, extension):
        try:
            super().build_extension(extension)
        except (BaseError, CCompilerError):
            if extension is kernel:
                self.warn(
                    "the C kernel could not be built, so ecstore will use its numpy kernel, "
                    "which is many times slower. Install gcc or clang and Python's headers, "
                    "then reinstall."
                )
            raise  # setuptools prints the cause, and carries on because the extension is optional


def extension(name, folder):
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted(glob(f"{folder}/*.h")),
        extra_compile_args=["-std=c11", "-O2", "-fvisibility=hidden"],
        py_limited_api=True,
        optional=True,
    )


kernel = extension("ecstore.coding.kernel._native", "ecstore/coding/kernel")
checksums = extension("ecstore.format._blocks", "ecstore/format")

# Free-threaded Pythons have no stable ABI, and refuse to make a wheel that claims it.
stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")

setup(
    ext_modules=[kernel, checksums],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if stable_abi else {},
)
