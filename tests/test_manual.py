"""Runs each page's `sh` and `python` blocks in order. What cannot run here is marked `bash`."""

import contextlib
import itertools
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import ecstore
from tests.support.preloaded import preloaded_ecstore

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# Whether the page takes the pool `vault` and a folder of photos for granted.
HOW_TO = {
    "README.md": False,
    "docs/getting-started.md": False,
    "docs/operations.md": False,
    "docs/archiving.md": False,
    "docs/choosing-a-code.md": False,
    "docs/drills.md": False,
    "docs/upgrading.md": False,
    "docs/versions.md": False,
    "docs/filesystem.md": True,
    "docs/mount.md": True,
    "docs/dask.md": True,
}

# These run the installed program. The others' commands skip a second of imports each.
INSTALLED = ("README.md", "docs/mount.md")


@pytest.fixture(scope="module")
def preloaded(tmp_path_factory):
    with preloaded_ecstore(tmp_path_factory.mktemp("bin"), "boto3", "distributed") as folder:
        yield folder


def script_of(page):
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    parts = ["set -euo pipefail"]
    for language, group in itertools.groupby(blocks, key=lambda block: block[0]):
        text = "".join(body for _, body in group)
        parts.append(text if language == "sh" else f"python - <<'END'\n{text}END")
    assert len(parts) > 1
    return "\n".join(parts)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.parametrize("page", HOW_TO)
def test_the_commands_of_a_page_work(page, tmp_path, preloaded):
    if HOW_TO[page]:
        ecstore.create_pool("vault", [tmp_path / "disks" / name for name in "abcdef"])
        (tmp_path / "photos").mkdir()
        (tmp_path / "photos" / "cat.jpg").write_bytes(os.urandom(100_000))
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    script = script_of(ROOT / page).replace("8786", str(free_port()))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if page not in INSTALLED:
        path = f"{preloaded}{os.pathsep}{path}"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "ECSTORE_CL"))}
    environment |= {"HOME": str(tmp_path), "PATH": path, "PYTHON": sys.executable}
    clean_up = (
        "[ ! -d ~/vault ] || fusermount3 -uzq ~/vault; [ ! -e sample ] || deploy/cluster down"
    )
    with open(tmp_path / "log", "w+") as log:
        options = {"cwd": tmp_path, "env": environment, "stdout": log, "stderr": log}
        shell = subprocess.Popen(["bash", "-xc", script], start_new_session=True, **options)
        try:
            status = shell.wait(240)
        finally:
            subprocess.run(["bash", "-c", clean_up], **options)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert status == 0, (tmp_path / "log").read_text()[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
        assert not anchor or anchor in anchors, f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
