"""An S3 node addresses and signs its requests as boto3 does."""

import re
import socket
import time
from asyncio import run
from functools import partial
from urllib.parse import unquote, urlsplit

import boto3
import pytest
from botocore.config import Config

from ecstore.nodes.base import NodeError
from ecstore.nodes.s3.address import S3Address
from ecstore.nodes.s3.listing import Cursor
from ecstore.nodes.s3.session import shared_session
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import listed
from tests.support.proxy import Response
from tests.support.s3 import VALUE, fails, requests

PLAIN = Config(
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
    retries={"total_max_attempts": 1},
    s3={"payload_signing_enabled": False},
)


def configure(tmp_path, monkeypatch, text):
    (tmp_path / "config").write_text(f"[default]\n{text}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))


@pytest.mark.parametrize("token", ["", "a+b/c=  d=="])
@pytest.mark.parametrize(
    ("path", "prefix"), [("", "p"), ("/in/a%20path", "My%20%20Photos/%C3%89+%2541~*'(%3F%23%26")]
)
def test_signatures_are_those_of_boto3(proxy, monkeypatch, token, path, prefix):
    monkeypatch.setenv("AWS_SESSION_TOKEN", token)
    proxy.rule = lambda _: Response.error(400, "Recorded")
    endpoint = proxy.endpoint + path
    node = open_node(f"s3://bucket/{prefix}?endpoint={endpoint.replace('%', '%25')}&region=eu-2")
    client = boto3.Session().client("s3", "eu-2", endpoint_url=endpoint, config=PLAIN)
    root, key = f"{unquote(prefix)}/", "a=b/c@d!e-f_g.h"
    named = {"Bucket": "bucket", "Key": root + key}
    listing = partial(client.list_objects_v2, Bucket="bucket", MaxKeys=1000)
    for ours, theirs in [
        (node.write(key, [b"x"]), partial(client.put_object, Body=b"x", **named)),
        (node.read(key, 5, 2), partial(client.get_object, Range="bytes=5-6", **named)),
        (node.delete([key]), partial(client.delete_object, **named)),
        (
            node.copy("s=@!", key),
            partial(client.copy_object, CopySource={**named, "Key": root + "s=@!"}, **named),
        ),
        (node.list("a=b/", recursive=False), partial(listing, Prefix=f"{root}a=b/", Delimiter="/")),
        (
            node.list("", cursor=Cursor("1/+= %é&")),
            partial(listing, Prefix=root, ContinuationToken="1/+= %é&"),
        ),
    ]:
        with pytest.raises(client.exceptions.ClientError):
            theirs()
        expected = proxy.log[-1]
        then = time.strptime(expected.headers["x-amz-date"], "%Y%m%dT%H%M%SZ")
        with monkeypatch.context() as patch:
            patch.setattr(time, "gmtime", lambda *_, then=then: then)
            fails(ours, NodeError, "Recorded")
        sent = proxy.log[-1]
        assert sent is not expected
        assert (sent.method, sent.path, sent.query) == (
            expected.method,
            expected.path,
            expected.query,
        )
        assert sent.headers["authorization"] == expected.headers["authorization"]


def test_the_signing_key_changes_with_the_day(node, monkeypatch):
    other, yesterday = open_node(node.url), time.gmtime(time.time() - 86400)
    with monkeypatch.context() as patch:
        patch.setattr(time, "gmtime", lambda *_: yesterday)
        fails(other.list(""), NodeError, "40")
    assert listed(other) == ["v"]


@pytest.mark.parametrize("server", ["s3_server", "rclone_server"])
def test_real_servers_take_an_odd_prefix(request, server, bucket):
    endpoint = request.getfixturevalue(server).endpoint
    node = open_node(f"s3://{bucket}/a%20b/%C3%89~%26%3C'(?endpoint={endpoint}")
    run(node.create())
    run(node.write("v", [VALUE]))
    run(node.write("b", [b"x"]))
    for each in requests(node):
        run(each())
    assert listed(node) == ["v"]


@pytest.mark.parametrize(
    ("address", "settings", "expected"),
    [
        ("b-1?region=eu-west-1", "", "https://b-1.s3.eu-west-1.amazonaws.com"),
        ("b.1?region=eu-west-1", "", "https://s3.eu-west-1.amazonaws.com/b.1"),
        ("b-1?region=cn-north-1", "", "https://b-1.s3.cn-north-1.amazonaws.com.cn"),
        (
            "b-1",
            "region=us-east-2\nuse_fips_endpoint=true",
            "https://b-1.s3-fips.us-east-2.amazonaws.com",
        ),
        (
            "b-1?region=us-east-2",
            "s3=\n addressing_style=path",
            "https://s3.us-east-2.amazonaws.com/b-1",
        ),
        ("b-1", "endpoint_url=http://[::1]:9000/s3/", "http://[::1]:9000/s3/b-1"),
        ("b-1", "endpoint_url=https://LocalHost:443", "https://localhost/b-1"),
    ],
)
def test_boto3_chooses_the_url(tmp_path, monkeypatch, address, settings, expected):
    monkeypatch.delattr(socket, "getaddrinfo")  # nothing is sent
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name, raising=False)
    configure(tmp_path, monkeypatch, settings)
    parsed, url = S3Address.parse(f"s3://{address}"), urlsplit(expected)
    route = shared_session(parsed).route(parsed, parsed.region)
    assert (*route.server.url[:2], route.path) == (url.scheme, url.netloc, url.path)
    assert route.signer


def test_boto3_signs_for_a_directory_bucket(proxy):
    """`init` refuses one, but an existing pool may have it."""
    session = (
        b"<CreateSessionResult><Credentials><AccessKeyId>session</AccessKeyId>"
        b"<SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>"
        b"<Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></CreateSessionResult>"
    )
    done = Response(200, b"<Result><ETag>x</ETag></Result>", {"etag": "x"})
    proxy.rule = lambda request: Response(200, session) if "session" in request.query else done
    node = open_node(proxy.url("b--usw2-az1--x-s3"))
    run(node.write("a", [b"x"]))
    run(node.copy("a", "b"))
    _, put, copy = (request.headers for request in proxy.log)
    assert re.search("Credential=session/.*/s3express/", put["authorization"])
    assert (put["x-amz-s3session-token"], put["x-amz-content-sha256"]) == ("t", "UNSIGNED-PAYLOAD")
    assert re.search("Credential=testkey/.*/s3express/", copy["authorization"])


def test_a_token_cannot_add_a_header(node, proxy, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "testsecret\r\nx-amz-acl: public-read")
    fails(open_node(node.url).write("a", [b"x"]), NodeError, "line break")
    assert proxy.log == []
