import json
import subprocess
import sys
from typing import NamedTuple

import pytest

from ecstore.cli.app import execute


class Result(NamedTuple):
    status: int
    raw: bytes
    err: str

    @property
    def out(self):
        return self.raw.decode()

    @property
    def json(self):
        return json.loads(self.raw)


@pytest.fixture
def cli(capfdbinary, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, and checks its exit status."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")

    def run(*arguments, status=0):
        capfdbinary.readouterr()
        found = execute([str(argument) for argument in arguments])
        out, err = capfdbinary.readouterr()
        result = Result(found, out, err.decode())
        assert result.status == status, result
        assert "Traceback" not in result.err
        return result

    return run


@pytest.fixture
def spawn(tmp_path):
    """Starts a command as a process of its own, on pipes unless told otherwise."""
    started = []

    def start(*arguments, python=("-m", "ecstore"), **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, *python, *map(str, arguments)]
        started.append(subprocess.Popen(command, cwd=tmp_path, **pipes | options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()
