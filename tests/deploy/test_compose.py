"""No container is started: the file is parsed, and its health check is run against a stand-in."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from ecstore.testing.servers import ACCESS_KEY, SECRET_KEY
from tests.support.proxy import Proxy, Response

COMPOSE = yaml.safe_load((Path(__file__).parents[2] / "deploy/compose.yaml").read_text())


def test_six_separate_servers_on_loopback():
    assert list(COMPOSE["services"]) == [f"minio{index}" for index in range(6)]
    for index, service in enumerate(COMPOSE["services"].values()):
        assert service["ports"] == [f"127.0.0.1:{9010 + index}:9000"]
        assert service["volumes"] == [f"data{index}:/data"] and f"data{index}" in COMPOSE["volumes"]
        assert service["image"].startswith("${MINIO_IMAGE:-") and service["restart"] == "no"
        environment = service["environment"]
        assert environment["MINIO_ROOT_USER"] == ACCESS_KEY
        assert environment["MINIO_ROOT_PASSWORD"] == SECRET_KEY


@pytest.mark.parametrize("tool", ["curl", "bash"])
def test_the_health_check_with_either_tool(tmp_path, tool):
    kind, script = COMPOSE["services"]["minio0"]["healthcheck"]["test"]
    os.symlink(shutil.which(tool), tmp_path / tool)

    def check(proxy):
        command = script.replace("9000", proxy.endpoint.rpartition(":")[2])
        return subprocess.run(["/bin/sh", "-c", command], env={"PATH": str(tmp_path)}).returncode

    with Proxy("http://127.0.0.1:1", lambda _: Response(200)) as proxy:
        assert (kind, check(proxy)) == ("CMD-SHELL", 0)
    assert check(proxy) != 0
