"""On rclone, which starts fastest. Only the servers' arguments differ between the kinds."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from ecstore.testing import supervisor
from ecstore.testing.cluster import main
from tests.support.pools import new_fs, noise

SCRIPT = Path(__file__).parents[2] / "deploy/cluster"
DATA = noise(100_000)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / ("a name with spaces, too long for a socket " * 3)
    monkeypatch.setenv("ECSTORE_CLUSTER", str(folder))
    yield folder
    supervisor.shut_down(folder)


@pytest.fixture
def cluster(folder, capsys):
    def run(*arguments, status=0):
        assert main(arguments) == status
        return "".join(capsys.readouterr())

    return run


def states(folder):
    return [server.state for server in supervisor.ask(folder, "status")]


def processes(folder):
    """The supervisor that was started for this folder, then its descendants."""
    wanted = [supervisor.__name__, str(folder)]
    (top,) = (
        p for p in psutil.process_iter(["cmdline"]) if (p.info["cmdline"] or [])[3:5] == wanted
    )
    return [top, *top.children(recursive=True)]


def still_running(started, seconds=0):
    alive = started
    for _ in range(1 + 10 * seconds):
        if not (alive := [process for process in alive if _runs(process)]):
            break
        psutil.wait_procs(alive, 0.1)
    return alive


def _runs(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def start_servers(folder):
    folder.mkdir(exist_ok=True)
    (folder / supervisor.RECORD).touch()
    supervisor.launch(folder)
    return supervisor.ask(folder, "up", kind="rclone")


def test_a_whole_life(cluster, folder, home):
    home.mkdir()
    (home / "demo.toml").write_text("the user's own")
    line = 'eval "$("$0" up --server rclone)" && echo "$ECSTORE_HOME" "${AWS_PROFILE-unset}"'
    environment = os.environ | {"PYTHON": sys.executable, "AWS_PROFILE": "mine"}
    shown = subprocess.check_output(["sh", "-c", line, SCRIPT], env=environment, text=True)
    assert shown == f"{folder / 'home'} unset\n"
    servers = supervisor.ask(folder, "status")
    fs = new_fs(home=folder / "home")
    fs.pipe_file("demo/f", DATA)

    cluster("kill", "0")
    cluster("freeze", "1")
    assert states(folder) == ["down", "frozen", "up", "up", "up", "up"]
    assert "not running" in cluster("freeze", "0", status=1)
    with socket.create_server(("127.0.0.1", int(servers[0].endpoint.rpartition(":")[2]))):
        assert "another program is using port" in cluster("restart", "0", status=1)
    assert fs.cat_file("demo/f") == DATA
    cluster("restart", "0", "1")
    cluster("kill", "2", "3")
    assert fs.cat_file("demo/f") == DATA

    cluster("freeze", "4")
    started = processes(folder)
    cluster("down")
    assert still_running(started[1:]) == still_running(started, 10) == []
    assert "no cluster is up" in cluster("status", status=1)

    cluster("up")
    assert "data is rclone's" in cluster("up", "--server", "seaweedfs", status=1)
    assert supervisor.ask(folder, "status") == servers
    assert fs.cat_file("demo/f") == DATA
    (folder / "home/mine.toml").touch()
    cluster("down", "--wipe")
    assert {file.name for file in folder.rglob("*")} == {supervisor.RECORD, "home", "mine.toml"}
    assert [file.read_text() for file in home.iterdir()] == ["the user's own"]


def test_the_servers_die_with_their_supervisor(cluster, folder):
    start_servers(folder)
    cluster("freeze", "0")
    started = processes(folder)
    started[0].kill()
    assert len(started) > 6 and still_running(started, 20) == []
    assert "no cluster is up" in cluster("kill", "0", status=1)
    cluster("down", "--wipe")
    assert not folder.exists()


def test_deleting_the_folder_ends_the_cluster(folder):
    folder.mkdir()
    supervisor.launch(folder)
    with pytest.raises(supervisor.ClusterError, match="has not started"):
        supervisor.ask(folder, "status")
    started = processes(folder)
    shutil.rmtree(folder)
    assert still_running(started, 20) == []


def test_a_failed_start_leaves_nothing_running(cluster, folder):
    folder.mkdir()
    (folder / supervisor.RECORD).write_text("{")
    assert "is damaged" in cluster("up", status=1)
    assert "no cluster is up" in cluster("status", status=1)


def test_another_folder_is_left_alone(cluster, folder):
    (folder / "server0").mkdir(parents=True)
    assert "is no cluster's" in cluster("up", status=1)
    assert "no cluster" in cluster("down", "--wipe")
    assert os.listdir(folder) == ["server0"]


def test_an_unknown_node(folder, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["kill", "6"])
    assert "invalid choice" in capsys.readouterr().err
