"""The standard library's tree and a 2 GiB file, through the commands, with nodes killed.

Run as `python -m tests.end_to_end.full_size [directories|s3]`. It needs 10 GiB of disk.
"""

import filecmp
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from ecstore.testing.servers import Cluster
from tests.support.environment import isolate
from tests.support.pools import noise

MEMORY_LIMIT = 512 * 2**20


def ecstore(*arguments, status=0):
    started = time.monotonic()
    command = [sys.executable, "-m", "ecstore", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as child:
        errors = child.stderr.read().decode()
        _, result, usage = os.wait4(child.pid, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{time.monotonic() - started:6.1f} s {peak >> 20:4} MiB  {' '.join(command[2:7])}")
    assert os.waitstatus_to_exitcode(result) == status, errors
    assert peak < MEMORY_LIMIT
    return errors


def files_under(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if path.is_file())


def trial(root, source, nodes, kill, names):
    os.environ["ECSTORE_HOME"] = str(root / "home")
    ecstore("init", "vault", *nodes)
    ecstore("cp", "-r", source / "tree", "ecstore://vault/tree")
    ecstore("cp", source / "large", "ecstore://vault/large")
    kill(0)
    kill(3)
    ecstore("cp", "-r", "ecstore://vault/tree", root / "back" / "tree")
    ecstore("cp", "ecstore://vault/large", root / "back" / "large")
    files = files_under(source)
    assert files_under(root / "back") == files
    assert filecmp.cmpfiles(source, root / "back", files, shallow=False) == (files, [], [])
    print(f"{len(files)} files came back identical with two nodes killed")
    kill(4)
    errors = ecstore("cat", "ecstore://vault/large", status=1)
    assert all(names[index] in errors for index in (0, 3, 4))
    print(errors)


def main(kinds):
    isolate()
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        skipped = shutil.ignore_patterns("site-packages", "__pycache__")
        shutil.copytree(sysconfig.get_path("stdlib"), source / "tree", ignore=skipped)
        with open(source / "large", "wb") as large:
            for index in range(2048):
                large.write(noise(2**20, index))
        for kind in kinds:
            root = Path(folder, kind)
            if kind == "s3":
                with Cluster(6, root / "servers") as cluster:
                    names = [server.endpoint.removeprefix("http://") for server in cluster]
                    trial(root, source, cluster.urls("vault"), lambda i: cluster[i].kill(), names)
            else:
                nodes = [str(root / f"node{index}") for index in range(6)]
                trial(root, source, nodes, lambda i: shutil.rmtree(nodes[i]), nodes)  # noqa: B023
            shutil.rmtree(root)


if __name__ == "__main__":
    main(sys.argv[1:] or ["directories", "s3"])
