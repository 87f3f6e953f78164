import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ecstore.testing
from tests.support.pools import new_fs, noise

DATA = noise(100_000)
PAGE = Path(__file__).parents[2] / "docs/drills.md"
(EXAMPLE,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)


def test_the_example_in_a_project_of_its_own(tmp_path, home):
    (tmp_path / "test_example.py").write_text(EXAMPLE)
    home.mkdir()
    (home / "faulty.toml").write_text("the user's own")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-k", "not s3", "--basetemp", tmp_path / "scratch"],
        cwd=tmp_path,
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert "2 passed, 1 deselected in" in done.stdout, done.stdout
    assert [file.read_text() for file in home.iterdir()] == ["the user's own"]


def test_the_example_on_s3(s3_pool):
    """In this process, to share its cluster."""
    exec(EXAMPLE, example := {})
    example["test_s3_servers_fail"](s3_pool)
    assert [node.state for node in s3_pool.nodes[:3]] == ["down", "frozen", "up"]


@pytest.fixture
def users_profile(monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "mine")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "mine")


def test_the_users_settings_are_hidden(users_profile, ecstore_home):
    assert "AWS_PROFILE" not in os.environ and os.environ["AWS_ACCESS_KEY_ID"] == "testkey"
    assert os.environ["ECSTORE_HOME"] == str(ecstore_home)


def test_a_hung_node_holds_requests_until_it_is_healed(faulty_pool):
    faulty_pool.fs.pipe_file("faulty/f", DATA)
    for node in faulty_pool.nodes[:3]:
        node.hang()
    with ThreadPoolExecutor() as threads:
        reading = threads.submit(faulty_pool.fs.cat_file, "faulty/f")
        with pytest.raises(TimeoutError):
            reading.result(0.3)
        faulty_pool.nodes[0].heal()
        assert reading.result() == DATA


def test_slow_nodes_delay_a_read(faulty_pool):
    faulty_pool.fs.pipe_file("faulty/f", DATA)
    for node in faulty_pool.nodes:
        node.slow(0.1)
    started = time.monotonic()
    assert faulty_pool.fs.cat_file("faulty/f") == DATA
    assert time.monotonic() - started >= 0.1
    with pytest.raises(ValueError, match="0 or more seconds"):
        faulty_pool.nodes[0].slow(-1)


@pytest.mark.parametrize("ecstore_code", ["rs:k=5,m=2"])
def test_corruption_is_real_and_can_be_repaired(faulty_pool):
    fs, node = new_fs(auto_repair=False), faulty_pool.nodes[6]
    with pytest.raises(ValueError, match="nothing to corrupt"):
        node.corrupt()
    fs.pipe_file("faulty/f", DATA)
    node.corrupt()
    report = fs.repair("faulty", deep=True)
    found = {(fault.node, fault.kind) for fault in report.damage}
    assert found == {(str(node.path), "corrupt"), (str(node.path), "manifest-corrupt")}
    assert fs.scrub("faulty", deep=True).exit_status == 0


def test_a_fault_reaches_another_process(faulty_pool):
    faulty_pool.nodes[2].down()
    done = subprocess.run(
        [sys.executable, "-m", "ecstore", "status", "faulty"], capture_output=True
    )
    assert (done.returncode, b"it was taken down" in done.stdout) == (3, True)


def test_the_package_is_light_and_needs_no_pytest():
    script = (
        "import sys; sys.modules['pytest'] = None; import ecstore.testing as t;"
        "print('numpy' in sys.modules, t.check_codec.__name__, t.Cluster.__name__); t.NodeContract"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "False check_codec Cluster\n"
    assert "NodeContract needs pytest: pip install 'ecstore[testing]'" in done.stderr


def test_every_export_loads():
    for name in ecstore.testing.__all__:
        assert getattr(ecstore.testing, name).__name__ == name
