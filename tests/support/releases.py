"""Version 0.1.0 as released, built from the repository's history, to run beside today's code."""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

RELEASED = "0f2bf9d"
REPOSITORY = Path(__file__).parents[2]


class Release(NamedTuple):
    """A tree with its C modules built. It runs on this Python, with today's dependencies."""

    tree: Path

    def command(self, *arguments):
        """Python's command line. `-P` keeps a package in the current folder from hiding this."""
        return [sys.executable, "-P", *map(str, arguments)]

    def environment(self):
        return os.environ | {"PYTHONPATH": str(self.tree)}

    def python(self, *arguments, **options):
        """Run it to its end, as in `python("-m", "ecstore", "ls")` or `python("-c", program)`."""
        options = {"env": self.environment(), "capture_output": True, "text": True} | options
        return subprocess.run(self.command(*arguments), **{"check": False} | options)


@cache
def old_release():
    """It is built once in each process, which takes a few seconds."""
    release = Release(Path(tempfile.mkdtemp(prefix="ecstore-release-")))
    atexit.register(shutil.rmtree, release.tree, ignore_errors=True)
    archive = release.tree / "release.tar"
    _run(["git", "archive", "--output", archive, RELEASED], REPOSITORY)
    _run(["tar", "-xf", archive], release.tree)
    _run(release.command("setup.py", "build_ext", "--inplace"), release.tree)
    kernel = release.python("-c", "import ecstore.coding.kernel._native as k; print(k.__file__)")
    if not kernel.stdout.startswith(str(release.tree)):
        raise RuntimeError(f"{RELEASED} does not run on its own kernel: {kernel}")
    return release


def _run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"cannot build {RELEASED}, which needs git's history: {done.stderr}")
