"""Real sockets behind slow lines. The timeouts are short, so that transfers far outlast them."""

import signal
import subprocess
import sys
import time

import pytest

import ecstore
from ecstore.testing.servers import node_url
from tests.support.lines import Line
from tests.support.pools import new_fs, noise

pytestmark = pytest.mark.filterwarnings("error::ecstore.DegradedWriteWarning")

IMPATIENT = {"request_timeout": 2, "straggler_timeout": 1}


def pool_behind(line, server, prefix, slow_mbit=None):
    ends = [line.to(server.endpoint, None if index else slow_mbit) for index in range(6)]
    ecstore.create_pool(
        "vault", [node_url(e, "shared", f"{prefix}/{i}") for i, e in enumerate(ends)]
    )


def test_transfers_outlast_every_timeout_on_a_shared_line(rclone_server, prefix):
    files = {f"vault/{index}": noise(2**19, index) for index in range(4)}
    with Line(4, 0.02) as line:
        pool_behind(line, rclone_server, prefix)
        new_fs(**IMPATIENT).pipe(files)
        fs = new_fs(**IMPATIENT)
        assert fs.cat(list(files)) == files
        assert line.up.carried < 1.2 * 1.5 * 2**21
        assert fs.scrub("vault").exit_status == 0


def test_one_node_ten_times_slower_gets_its_shards(rclone_server, prefix):
    data = noise(2**22)
    with Line(100, 0.02) as line:
        pool_behind(line, rclone_server, prefix, slow_mbit=1.5)
        fs = new_fs(**IMPATIENT)
        fs.pipe_file("vault/a", data)
        assert fs.scrub("vault", deep=True).exit_status == 0
        assert fs.cat_file("vault/a") == data


def test_a_stopped_process_goes_on_without_blaming_a_node(rclone_server, prefix):
    program = (
        f"import fsspec; fs = fsspec.filesystem('ecstore', **{IMPATIENT});"
        "fs.pipe_file('vault/a', bytes(2**21));"
        "print(sum(node['errors'] for node in fs.stats()['nodes'].values()))"
    )
    with Line(8, 0.02) as line:
        pool_behind(line, rclone_server, prefix)
        command = [sys.executable, "-W", "error::UserWarning", "-c", program]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            while line.up.carried < 2**19 and child.poll() is None:
                time.sleep(0.02)
            child.send_signal(signal.SIGSTOP)
            time.sleep(3 * IMPATIENT["request_timeout"])
            child.send_signal(signal.SIGCONT)
            assert (child.stdout.read(), child.wait()) == (b"0\n", 0)
        assert new_fs().scrub("vault").exit_status == 0
