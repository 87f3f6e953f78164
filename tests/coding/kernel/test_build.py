"""What someone without a compiler gets, starting from the source distribution."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[3]
KERNEL = "ecstore/coding/kernel"

USE_TWICE = """
import numpy as np
from ecstore.coding.kernel import Program, Step, available_kernels, kernel_name
for _ in range(2):
    target = bytearray(1)
    Program([Step((0,), (1,), np.full((1, 1), 2, np.uint8))], 1, 1).run([b"\\x80"], [target], 1)
print(kernel_name(), *available_kernels(), target.hex())
"""


def python(*arguments, cwd, **variables):
    environment = os.environ | {"ECSTORE_KERNEL": ""} | variables
    result = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result


def build(kind, folder, **variables):
    script = f"from setuptools import build_meta; build_meta.build_{kind}('dist')"
    log = python("-c", script, cwd=folder, **variables).stderr
    (built,) = (folder / "dist").iterdir()
    return built, log


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    built = shutil.ignore_patterns("*.so", "__pycache__")
    for name in ("ecstore", "plugins"):
        shutil.copytree(PROJECT / name, folder / name, ignore=built)
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(PROJECT / name, folder)
    with tarfile.open(build("sdist", folder)[0]) as archive:
        archive.extractall(folder / "unpacked", filter="data")
    return next((folder / "unpacked").iterdir())


def test_the_source_distribution_has_all_of_the_kernel(sdist):
    def sources(root):
        return {path.name for path in (root / KERNEL).iterdir() if path.suffix in (".c", ".h")}

    assert sources(sdist) == sources(PROJECT) >= {"module.c", "loop.h"}


def test_without_a_compiler_it_installs_on_numpy_and_says_so(sdist, tmp_path):
    wheel, log = build("wheel", sdist, CC=str(tmp_path / "no-compiler"))
    assert "will use its numpy kernel" in log
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)

    # -S keeps out the hooks of an editable install, which would find its own extension.
    use = ("-S", "-W", "always", "-c", USE_TWICE)
    path = os.pathsep.join([str(tmp_path), *sys.path])
    unasked = python(*use, cwd=tmp_path, PYTHONPATH=path)
    assert unasked.stdout == "numpy numpy 1d\n"
    assert unasked.stderr.count("its C kernel is missing") == 1
    asked = python(*use, cwd=tmp_path, PYTHONPATH=path, ECSTORE_KERNEL="numpy")
    assert (asked.stdout, asked.stderr) == (unasked.stdout, "")
