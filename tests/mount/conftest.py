import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.pools import Disks


class Mount:
    def __init__(self, process, directory, log):
        self.process, self.directory, self._log = process, directory, log

    @property
    def log(self):
        return self._log.read_text()

    def unmount(self):
        subprocess.run(["fusermount3", "-u", self.directory], check=True)
        return self.process.wait(30)


@contextmanager
def mounted(root, *options, url="ecstore://vault", library="fuse3"):
    """A real mount, which is gone afterwards whatever happened."""
    directory, log = root / "mnt", root / "mount.log"
    directory.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "ecstore", "mount", url, directory, "--spool", root / "spool"]
    environment = os.environ | {"ECSTORE_HOME": str(root / "home"), "FUSE_LIBRARY_NAME": library}
    with log.open("w") as stderr:
        process = subprocess.Popen([*command, *options], stderr=stderr, env=environment)
    try:
        deadline = time.monotonic() + 60
        while "Mounted" not in log.read_text():
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        yield Mount(process, directory, log)
    finally:
        process.kill()
        process.wait()
        subprocess.run(["fusermount3", "-uz", directory], capture_output=True)


@pytest.fixture
def mount(tmp_path, disks):
    """Starts a mount of its own on `disks`."""
    with ExitStack() as stack:
        yield lambda *options, **more: stack.enter_context(mounted(tmp_path, *options, **more))


@pytest.fixture(scope="module")
def shared(request, tmp_path_factory):
    """One mount for many tests. Its parameter, if any, names the library."""
    root = tmp_path_factory.mktemp("shared")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECSTORE_HOME", str(root / "home"))
        disks = Disks(root)
    disks.fs = disks.client(home=str(root / "home"))
    with mounted(root, library=getattr(request, "param", "fuse3")) as mount:
        yield disks, mount
        assert mount.unmount() == 0, mount.log
