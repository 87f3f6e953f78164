"""The options of an S3 node's URL, and the settings of its profile."""

import base64
import json
import re
import subprocess
import sys
import zlib
from asyncio import run

import boto3
import pytest

import ecstore
from ecstore.format import keys
from ecstore.nodes.base import NodeError
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import read
from tests.support.pools import new_fs, noise
from tests.support.proxy import Proxy, Response
from tests.support.s3 import VALUE, fails, requests

ARN = "arn:aws:kms:eu-west-1:123456789012:key/1234abcd-12ab"


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        ("storage_class=standard-ia", "?storage_class=STANDARD_IA"),
        ("storage_class=Cold-1", "?storage_class=Cold-1"),
        ("sse=aes256", "?sse=AES256"),
        (f"kms_key={ARN}", f"?sse=aws:kms&kms_key={ARN}"),
        ("kms_key=alias%2Fa&sse=aws%3Akms%3Adsse", "?sse=aws:kms:dsse&kms_key=alias/a"),
        ("requester_pays=True", "?requester_pays=true"),
        ("requester_pays=false&anon=0", ""),
        ("anon=yes", "?anon=true"),
    ],
)
def test_options_are_canonical(typed, canonical):
    url = open_node(f"s3://b/p?{typed}").url
    assert url == open_node(url).url == f"s3://b/p{canonical}"


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("storage_class=a%20b", "one word"),
        ("sse=true", "one of AES256, aws:kms"),
        ("sse=AES256&kms_key=a", "takes no key"),
        ("kms_key=hush%2Bhush%3D", "never the key itself"),
        ("requester_pays=maybe", "true or false"),
        ("requester_pays=1&anon=1", "cannot pay"),
        ("sse_customer_key=hush", "must not hold credentials"),
    ],
)
def test_bad_options_are_named(typed, message):
    with pytest.raises(ValueError, match=message) as caught:
        open_node(f"s3://b/p?{typed}")
    assert "hush" not in str(caught.value)


def test_puts_and_copies_are_encrypted_and_only_shards_take_the_class(node, proxy):
    other = open_node(f"{node.url}&storage_class=GLACIER_IR&kms_key={ARN}")
    for key in (keys.shard_key("0" * 32, 0, 0), keys.ready_key("0" * 32), "names/data/a"):
        proxy.log.clear()
        run(other.write(key, [b"small"]))
        run(other.write(key, [VALUE]))
        run(other.copy("v", key))
        assert len(proxy.log) == 3
        for put in proxy.log:
            assert put.headers["x-amz-server-side-encryption"] == "aws:kms"
            assert put.headers["x-amz-server-side-encryption-aws-kms-key-id"] == ARN
            wanted = "GLACIER_IR" if key.startswith(keys.DATA) else None
            assert put.headers.get("x-amz-storage-class") == wanted


def test_every_request_offers_to_pay(node, proxy):
    for request in requests(open_node(f"{node.url}&requester_pays=true")):
        run(request())
    assert [request.headers["x-amz-request-payer"] for request in proxy.log] == ["requester"] * 7
    assert all("x-amz-request-payer" in r.headers["authorization"] for r in proxy.log)


@pytest.mark.parametrize("source", ["variable", "profile"])
def test_checksums_are_sent_when_asked_for(s3_server, bucket, tmp_path, monkeypatch, source):
    if source == "variable":
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "WHEN_SUPPORTED")
    else:
        (tmp_path / "config").write_text("[default]\nrequest_checksum_calculation=when_supported")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    with Proxy(s3_server.endpoint) as proxy:
        node = open_node(proxy.url(bucket))
        run(node.create())
        for value in (b"", b"small", VALUE):
            run(node.write("a", [value[:3], memoryview(value)[3:]]))
            headers = proxy.log[-1].headers
            assert base64.b64decode(headers["x-amz-checksum-crc32"]) == zlib.crc32(value).to_bytes(
                4
            )
            assert headers["content-length"] == str(len(value))
            assert read(node, "a") == value
        run(node.delete(["a", "b"]))
        assert proxy.log[-1].method == "POST"


def test_a_public_pool_is_read_without_a_key(s3_server, bucket, home, monkeypatch):
    nodes = [
        f"{s3_server.url(bucket, name)}&domain={name}&storage_class=STANDARD_IA" for name in "abc"
    ]
    ecstore.create_pool("vault", nodes)
    new_fs().pipe_file("vault/a", data := noise(100_000))
    client = boto3.client("s3", endpoint_url=s3_server.endpoint)
    client.put_bucket_policy(
        Bucket=bucket,
        Policy=json.dumps(
            {
                "Version": "2012-10-17",
                "Statement": [
                    {
                        "Effect": "Allow",
                        "Principal": "*",
                        "Action": ["s3:GetObject", "s3:ListBucket"],
                        "Resource": [f"arn:aws:s3:::{bucket}", f"arn:aws:s3:::{bucket}/*"],
                    }
                ],
            }
        ),
    )
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "of-another-provider")
    ecstore.attach_pool("public", [f"{url}&anon=true" for url in nodes])
    assert new_fs().cat_file("public/a") == data
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert new_fs().cat_file("vault/a") == data
    with pytest.raises(OSError, match="no credentials"):
        new_fs().pipe_file("vault/b", data)


def test_a_private_bucket_says_so_to_an_anonymous_reader(node, proxy):
    proxy.rule = lambda _: Response.error(403, "AccessDenied")
    fails(open_node(f"{node.url}&anon=true").list(""), NodeError, "allows no such anonymous")
    assert "authorization" not in proxy.log[0].headers


def test_init_and_status_warn_of_kept_versions_and_archives(s3_server, bucket):
    client = boto3.client("s3", endpoint_url=s3_server.endpoint)
    client.create_bucket(Bucket=f"{bucket}-kept")
    client.put_bucket_versioning(
        Bucket=f"{bucket}-kept", VersioningConfiguration={"Status": "Enabled"}
    )
    nodes = [
        s3_server.url(f"{bucket}-kept") + "&domain=a",
        s3_server.url(bucket, "cold") + "&domain=b&storage_class=DEEP_ARCHIVE",
        s3_server.url(bucket, "plain") + "&domain=c",
    ]
    for arguments in (["init", "vault", *nodes], ["status", "vault"]):
        command = [sys.executable, "-m", "ecstore", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        kept, cold = done.stderr.splitlines()
        assert re.match(f"warning: s3://{bucket}-kept .*NoncurrentVersionExpiration", kept)
        assert re.match(f"warning: s3://{bucket}/cold .*DEEP_ARCHIVE", cold)
    assert len(new_fs().status("vault").warnings) == 2
