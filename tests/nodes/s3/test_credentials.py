"""Where an S3 node's credentials come from, and what happens when they stop working."""

import getpass
import json
import os
import subprocess
import sys
import threading
from asyncio import gather, run

import pytest

from ecstore.nodes.base import NodeError
from ecstore.nodes.progress import listener
from ecstore.nodes.s3 import credentials as s3_credentials
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import listed, read
from tests.support.proxy import Proxy, Response
from tests.support.s3 import VALUE, fails, requests

KEYS = "[{}]\naws_access_key_id = {}\naws_secret_access_key = testsecret123\n".format
ROLE = "[profile role]\nrole_arn = arn:aws:iam::123456789012:role/r\nsource_profile = default\n"
ASSUMED = (
    b"<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>testkey</AccessKeyId>"
    b"<SecretAccessKey>testsecret123</SecretAccessKey><SessionToken>t</SessionToken>"
    b"<Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleResult>"
    b"</AssumeRoleResponse>"
)


@pytest.fixture
def aws(node, tmp_path, monkeypatch):
    """The folder of the only files that credentials can come from."""
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(s3_credentials, "LOOK_AGAIN_SECONDS", 3600)
    return tmp_path


@pytest.fixture
def sts(aws, rclone_server, monkeypatch):
    (aws / "credentials").write_text(KEYS("default", "testkey"))
    with Proxy(rclone_server.endpoint, lambda _: Response(200, ASSUMED)) as sts:
        monkeypatch.setenv("AWS_ENDPOINT_URL_STS", sts.endpoint)
        monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        yield sts


def program(aws, key, **fields):
    """Make the default profile run a program, which counts its runs in `runs`."""
    answer = {"Version": 1, "AccessKeyId": key, "SecretAccessKey": "testsecret123", **fields}
    (aws / "answer").write_text(json.dumps(answer))
    if not (aws / "config").exists():
        command = f"sh -c 'echo >> {aws}/runs; cat {aws}/answer'"
        (aws / "config").write_text(f"[default]\ncredential_process = {command}\n")


def runs(aws):
    return len((aws / "runs").read_text())


def test_each_node_has_its_own_profile(s3_server, bucket, tmp_path, monkeypatch):
    path = tmp_path / "credentials"
    profile = "[{}]\naws_access_key_id = testkey\naws_secret_access_key = {}\n"
    path.write_text(profile.format("good", "testsecret123") + profile.format("bad", "testsecret4"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(path))
    good, bad, missing = (
        open_node(f"{s3_server.url(bucket)}&profile={name}") for name in ("good", "bad", "missing")
    )
    assert run(good.create())
    wrong_key = r"^access denied \(403 SignatureDoesNotMatch\): check the key$"
    fails(bad.read("a", 0, 1), NodeError, wrong_key)
    fails(bad.write("a", [bytes(16 << 20)]), NodeError, wrong_key)
    fails(missing.list(""), NodeError, "profile 'missing' does not exist")


def test_credentials_may_arrive_late(node, monkeypatch):
    other = open_node(node.url)
    with monkeypatch.context() as patch:
        patch.delenv("AWS_ACCESS_KEY_ID")
        patch.delenv("AWS_SECRET_ACCESS_KEY")
        fails(other.list(""), NodeError, "no credentials")
    assert listed(other) == ["v"]


@pytest.mark.parametrize("profile", ["default", "b2"])
def test_each_request_that_meets_a_rotated_key_succeeds(node, aws, profile):
    url = node.url if profile == "default" else f"{node.url}&profile={profile}"
    for number, _ in enumerate(requests(node)):
        (aws / "credentials").write_text(KEYS(profile, "old"))
        other = open_node(url)
        run(other.warm_up())
        (aws / "credentials").write_text(KEYS(profile, "testkey"))
        run(requests(other)[number]())
    assert read(other, "v") == VALUE


def test_requests_in_flight_share_one_renewal_and_stay_watched(node, aws, monkeypatch):
    program(aws, "old")
    other = open_node(node.url)
    fails(other.list(""), NodeError, "check the key")
    program(aws, "testkey")
    os.utime(aws / "config", ns=(0, 0))
    moved = []

    async def read_many():
        listener.set(moved.append)
        return await gather(*(other.read("v", 0, len(VALUE)) for _ in range(8)))

    assert run(read_many()) == [VALUE] * 8
    assert runs(aws) == 2
    assert sum(moved) > 8 * len(VALUE)


@pytest.mark.parametrize(("status", "code"), [(400, "ExpiredToken"), (403, "AccessDenied")])
def test_a_program_is_run_again_only_after_a_while(node, proxy, aws, monkeypatch, status, code):
    refused = Response.error(status, code)
    proxy.rule = lambda r: refused if "=old/" in r.headers["authorization"] else None
    program(aws, "old")
    other = open_node(node.url)
    for _ in range(5):
        fails(other.list(""), NodeError, code)
        program(aws, "testkey")
    assert (runs(aws), len(proxy.log)) == (1, 5)
    monkeypatch.setattr(s3_credentials, "LOOK_AGAIN_SECONDS", 0)
    assert listed(other) == listed(other) == ["v"]
    assert runs(aws) == 2


def test_a_half_written_file_does_not_cost_the_key(node, proxy, aws):
    (aws / "credentials").write_text(KEYS("default", "testkey"))
    other = open_node(node.url)
    proxy.rule = lambda r: Response.error(403, "AccessDenied") if r.method == "PUT" else None
    for text in ("", "[default]\naws_access_key_id = x\n", "[defa"):
        assert listed(other) == ["v"]
        (aws / "credentials").write_text(text)
        fails(other.write("a", [b"x"]), NodeError, "access denied")
    assert listed(other) == ["v"]


def test_a_profile_may_arrive_late(node, aws):
    other = open_node(f"{node.url}&profile=late")
    fails(other.list(""), NodeError, "'late' does not exist")
    (aws / "credentials").write_text(KEYS("late", "testkey"))
    assert listed(other) == ["v"]


def test_expired_credentials_are_named_and_then_renewed(node, aws, monkeypatch):
    program(aws, "testkey", SessionToken="t", Expiration="2001-01-01T00:00:00Z")
    other = open_node(node.url)
    fails(other.list(""), NodeError, "^the credentials have expired: renew them$")
    program(aws, "testkey")
    monkeypatch.setattr(s3_credentials, "LOOK_AGAIN_SECONDS", 0)
    assert listed(other) == ["v"]


def test_a_missing_login_names_the_command(node, aws):
    (aws / "config").write_text(
        "[profile sso]\nsso_start_url = http://127.0.0.1:1\nsso_region = us-east-1\n"
        "sso_account_id = 123456789012\nsso_role_name = r\n"
    )
    fails(open_node(f"{node.url}&profile=sso").list(""), NodeError, "run aws sso login")
    expired = type("LoginRefreshRequired", (Exception,), {})("testkey")
    assert str(s3_credentials.login_error(expired)).endswith("run aws login")


def test_trouble_with_a_role_is_not_the_buckets(node, proxy, aws, sts, monkeypatch):
    monkeypatch.setattr(s3_credentials, "LOOK_AGAIN_SECONDS", 0)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    (aws / "config").write_text(ROLE)
    other = open_node(f"{node.url}&profile=role")
    body = b"<ErrorResponse><Error><Code>AccessDenied</Code></Error></ErrorResponse>"
    sts.rule = lambda _: Response(403, body)
    refused = r"^cannot get credentials: AssumeRole was refused \(403 AccessDenied\)"
    fails(other.list(""), NodeError, refused)
    sts.close()
    fails(other.list(""), NodeError, "^cannot get credentials: .* out of reach")
    assert proxy.log == []


def test_an_mfa_prompt_is_not_silence_and_is_not_repeated(node, proxy, aws, sts, monkeypatch):
    monkeypatch.setattr(s3_credentials, "LOOK_AGAIN_SECONDS", 0)
    (aws / "config").write_text(ROLE + "mfa_serial = arn:aws:iam::123456789012:mfa/me\n")
    other = open_node(f"{node.url}&profile=role")
    moving, prompts = [threading.Event(), threading.Event()], []

    def ask(prompt):
        prompts.append([event.wait(30) for event in moving])
        return "123456"

    async def read_one(event):
        listener.set(lambda _: event.set())
        return await other.read("v", 0, 5)

    async def read_both():
        return await gather(*map(read_one, moving))

    monkeypatch.setattr(getpass, "getpass", ask)
    assert run(read_both()) == [VALUE[:5]] * 2
    proxy.rule = lambda _: Response.error(403, "AccessDenied")
    fails(other.write("a", [b"x"]), NodeError, "access denied")
    assert prompts == [[True, True]]


def test_an_mfa_code_is_never_taken_from_piped_data(node, aws, sts):
    (aws / "config").write_text(ROLE + "mfa_serial = arn:aws:iam::123456789012:mfa/me\n")
    script = (
        "import asyncio, sys; from ecstore.nodes.urls import open_node\n"
        "asyncio.run(open_node(sys.argv[1]).list(''))"
    )
    command = [sys.executable, "-c", script, f"{node.url}&profile=role"]
    done = subprocess.run(
        command, input="123456\n", capture_output=True, text=True, start_new_session=True
    )
    assert "needs an MFA code, and there is no terminal" in done.stderr
    assert sts.log == []
