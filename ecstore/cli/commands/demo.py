"""Stores a file, destroys two nodes, and reads it back."""

import filecmp
import os
import shlex
import shutil
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

import ecstore
from ecstore.cli.output import say, size
from ecstore.coding.kernel import kernel_name

_SIZE = 24 * 2**20
_PATH = "demo/sample.bin"


def demo(
    directory: Annotated[
        str | None,
        typer.Option("--dir", metavar="DIR", help="Work in a new folder in DIR, and keep it."),
    ] = None,
) -> None:
    """Store a file on six directories, lose two, and read it back.

    Your own pools are not touched.

    Example: ecstore demo
    """
    if directory is None:
        with tempfile.TemporaryDirectory(prefix="ecstore-demo-") as scratch:
            _demonstrate(Path(scratch))
        say("Next: ecstore init --help")
        return
    os.makedirs(directory, exist_ok=True)
    root = Path(tempfile.mkdtemp(prefix="ecstore-demo-", dir=directory)).absolute()
    _demonstrate(root)
    say(f"Next: ECSTORE_HOME={shlex.quote(str(root / 'home'))} ecstore status demo")


def _demonstrate(root: Path) -> None:
    home, original, copy = root / "home", root / "original.bin", root / "copy.bin"

    def client() -> "ecstore.ECStoreFileSystem":
        return ecstore.ECStoreFileSystem(home=str(home), skip_instance_cache=True)

    nodes = [root / f"node{index}" for index in range(6)]
    pool = ecstore.create_pool("demo", nodes, "rs:k=4,m=2", home=home)
    say(f"1. Made a pool of {len(nodes)} directories in {root}")
    say(f"   Code: {pool.code}. Kernel: {kernel_name()}.")

    original.write_bytes(os.urandom(_SIZE))
    started = time.perf_counter()
    client().put_file(str(original), _PATH)
    took = time.perf_counter() - started
    used = sum(file.stat().st_size for node in nodes for file in node.rglob("*") if file.is_file())
    say(f"2. Stored {size(_SIZE)} of random bytes in {took:.2f} s. The nodes hold {size(used)}.")

    doomed = nodes[:2]
    for node in doomed:
        shutil.rmtree(node)
    say(f"3. Deleted {' and '.join(node.name for node in doomed)}, with all that they held.")

    started = time.perf_counter()
    client().get_file(_PATH, str(copy))
    took = time.perf_counter() - started
    say(f"4. Read the file back from the other {len(nodes) - len(doomed)} in {took:.2f} s.")

    if not filecmp.cmp(original, copy, shallow=False):
        raise OSError("the file that was read back differs from the one stored; this is a bug")
    say("5. Compared it with the original: every byte is identical.")
