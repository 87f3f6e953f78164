"""What an S3 node makes of servers that misbehave, staged by a proxy in front of a real one."""

import base64
import hashlib
import re
import socket
import subprocess
import sys
import time
from asyncio import run
from dataclasses import replace

import boto3
import pytest
from botocore.retries import standard

from ecstore.nodes.base import (
    KeyArchivedError,
    KeyMissingError,
    ListedInArchive,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    ThrottledError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.progress import listener
from ecstore.nodes.s3 import bucket as s3_bucket
from ecstore.nodes.s3.streams import TcpStream
from ecstore.nodes.urls import open_node
from ecstore.testing.nodes import list_all, listed, read, write
from tests.support.proxy import Cut, Drop, Hang, Response, Rewrite
from tests.support.s3 import VALUE, fails, requests


def substitute(pattern, text):
    return Rewrite(lambda response: replace(response, body=re.sub(pattern, text, response.body)))


def test_a_write_is_one_plain_put(node, proxy):
    for value in (b"", b"small", VALUE):
        proxy.log.clear()
        run(node.write("a", [value]))
        (put,) = proxy.log
        assert (put.method, put.query) == ("PUT", {})
        assert put.headers["content-length"] == str(len(value))
        assert put.headers["x-amz-content-sha256"] == "UNSIGNED-PAYLOAD"
        assert not re.search("expect|checksum|md5|content-encoding", str(put.headers.keys()))
        assert read(node, "a") == value


def test_connections_are_kept_alive(node, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(TcpStream, "connect")
        for request in requests(node) * 2:
            run(request())
        assert read(node, "v", len(VALUE)) == b""
        assert read(node, "v") == VALUE


def test_refusals_are_named_and_never_retried(node, proxy):
    for status, code, kind, message in [
        (403, "AccessDenied", NodeError, r"access denied \(403 AccessDenied\)"),
        (403, "InvalidObjectState", KeyArchivedError, "archived"),
        (403, "RequestTimeTooSkewed", NodeError, "clock"),
        (404, "NoSuchBucket", NodeUnreachableError, "bucket does not exist"),
        (404, "", NodeError, "check the endpoint"),
        (429, "TooManyRequests", ThrottledError, "busy"),
        (500, "testkey", TransientNodeError, r"server error \(500\)"),
        (503, "SlowDown", ThrottledError, "busy"),
        (400, "ThrottlingException", ThrottledError, "busy"),
        (507, "XMinioStorageFull", NodeFullError, "full"),
        (400, "XMinioAdminBucketQuotaExceeded", NodeFullError, "full"),
        (403, "QuotaExceeded", NodeFullError, "full"),
    ]:
        answer = Response.error(status, code, "testkey")
        proxy.rule = lambda _, answer=answer: answer
        for request in requests(node):
            proxy.log.clear()
            fails(request(), kind, message)
            assert len(proxy.log) == 1


def test_a_storage_cap_is_told_from_other_denials(node, proxy):
    text = "Cannot upload files, storage cap exceeded. testkey"
    proxy.rule = lambda _: Response.error(403, "AccessDenied", text)
    fails(node.write("a", [b"x"]), NodeFullError, "full")


def test_retry_after_is_passed_on(node, proxy):
    noon = "Wed, 21 Oct 2015 12:00:{:02} GMT".format
    for value, seconds in [
        ("7", 7),
        ("0.5", 0.5),
        (noon(40), 30),
        (noon(0), 0),
        ("", None),
        ("-1", None),
        ("nan", None),
        ("Wed, 21 Oct 99999 12:00:00 GMT", None),
    ]:
        headers = {"retry-after": value, "date": noon(10)}
        proxy.rule = lambda _, headers=headers: Response(503, b"", headers)
        with pytest.raises(ThrottledError) as caught:
            run(node.read("v", 0, 1))
        assert caught.value.retry_after == seconds


@pytest.mark.parametrize("details", [False, True])
def test_a_listing_marks_archived_keys(node, proxy, details):
    for name in ("GLACIER", "DEEP_ARCHIVE", "GLACIER_IR", "STANDARD"):
        head = f"<Contents><StorageClass>{name}</StorageClass>".encode()
        proxy.rule = lambda _, head=head: substitute(rb"<Contents>", head)
        (entry,) = run(node.list("", details=details)).keys
        assert isinstance(entry, ListedInArchive) is (name in ("GLACIER", "DEEP_ARCHIVE"))
        assert (entry.key, entry.size) == ("v", len(VALUE) * details)


def test_only_a_read_or_a_copy_can_miss_a_key(node, proxy):
    proxy.rule = lambda _: Response.error(404, "NoSuchKey")
    fails(node.read("v", 0, 1), KeyMissingError, "no such key")
    fails(node.list("a/"), NodeError, "NoSuchKey")
    fails(node.write("a", []), NodeError, "NoSuchKey")
    run(node.delete(["a"]))


def test_a_web_page_is_not_an_answer(node, proxy):
    proxy.rule = lambda _: Response(200, b"<html><body>Welcome</body></html>")
    for request in requests(node)[:5]:
        with pytest.raises(NodeError, match=r"check the endpoint|did not confirm"):
            run(request())


def test_dropped_and_cut_answers_are_transient(node, proxy):
    proxy.rule = lambda _: Drop()
    for request in requests(node):
        fails(request(), TransientNodeError, "dropped")
    for size in (0, 100):
        proxy.rule = lambda _, size=size: Cut(size)
        for request in (node.read("v", 0, 1 << 20), node.list(""), node.copy("v", "a")):
            fails(request, TransientNodeError, "cut short|dropped|server error")


def test_silent_and_absent_servers_are_unreachable(proxy):
    node = open_node(proxy.url("bucket"), Timeouts(connect=0.05, read=0.05))
    proxy.rule = lambda _: Hang()
    fails(node.read("a", 0, 1), NodeUnreachableError, "timed out")
    fails(node.write("a", [VALUE]), NodeUnreachableError, "timed out")
    proxy.close()
    fails(node.list(""), NodeUnreachableError, "connection refused")


def test_a_slow_upload_is_not_held_to_the_connect_timeout():
    async def upload(server):
        url = f"s3://bucket?endpoint=http://127.0.0.1:{server.getsockname()[1]}"
        await open_node(url, Timeouts(connect=0.01, read=0.5)).write("a", [bytes(32 << 20)])

    with socket.create_server(("127.0.0.1", 0)) as server:
        start = time.monotonic()
        fails(upload(server), NodeUnreachableError, "timed out")
    assert time.monotonic() - start >= 1.5  # a second of it waiting for 100 Continue


def test_a_silent_server_does_not_hold_up_exit(proxy):
    proxy.rule = lambda _: Hang()
    script = (
        "import asyncio, sys; from ecstore.nodes.urls import open_node, Timeouts\n"
        "async def main():\n"
        "    task = asyncio.create_task(open_node(sys.argv[1], Timeouts(900, 900)).list(''))\n"
        "    await asyncio.to_thread(sys.stdin.read)\n"
        "asyncio.run(main())"
    )
    command = [sys.executable, "-c", script, proxy.url("bucket")]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as child:
        while not proxy.log and child.poll() is None:
            time.sleep(0.02)
        child.stdin.close()
        assert child.wait(60) == 0


def test_a_server_that_ignores_ranges(node, proxy):
    proxy.rule = lambda _: Response(200, VALUE, {"etag": '"x"'})
    for start, length in [(0, 10), (300_000, 5), (599_990, 100), (600_000, 1), (0, 1 << 30)]:
        assert read(node, "v", start, length) == VALUE[start : start + length]


def test_another_range_is_refused(node, proxy):
    for headers in [{}, *({"content-range": f"bytes {r}/99"} for r in ("0-9", "10-14", "10-29"))]:
        proxy.rule = lambda _, headers=headers: Response(206, bytes(10), headers)
        fails(node.read("v", 10, 10), NodeError, "another range")
    proxy.rule = lambda _: Response(206, bytes(5), {"content-range": "bytes 10-19/99"})
    fails(node.read("v", 10, 10), TransientNodeError, "cut short")


def test_errors_inside_a_200(node, proxy):
    proxy.rule = lambda _: Response.error(200, "InternalError")
    fails(node.copy("v", "a"), TransientNodeError, "server error")
    fails(node.delete(["a", "b"]), TransientNodeError, "server error")
    fails(node.list(""), TransientNodeError, "server error")
    result = "<DeleteResult><Error><Key>p/a</Key><Code>{}</Code></Error></DeleteResult>"
    proxy.rule = lambda _: Response(200, result.format("AccessDenied").encode())
    fails(node.delete(["a", "b"]), NodeError, "access denied")
    proxy.rule = lambda _: Response(200, result.format("NoSuchKey").encode())
    run(node.delete(["a", "b"]))


@pytest.mark.parametrize(("status", "code"), [(501, "NotImplemented"), (400, "MissingContentMD5")])
def test_deletes_fall_back_to_single_keys(node, proxy, status, code):
    write(node, "a", "b", "c")
    proxy.rule = lambda request: Response.error(status, code) if "delete" in request.query else None
    run(node.delete(["a", "b"]))
    run(node.delete(["c", "v"]))
    assert listed(node) == []
    assert sum("delete" in request.query for request in proxy.log) == 1


def test_a_batch_carries_content_md5_and_no_newer_checksum(node, proxy, monkeypatch):
    sent, send = [], TcpStream.send
    spy = lambda self, chunks: sent.extend(chunks) or send(self, chunks)  # noqa: E731
    monkeypatch.setattr(TcpStream, "send", spy)
    run(node.delete(["a", "v"]))
    (batch,) = proxy.log
    body = b"".join(sent).partition(b"\r\n\r\n")[2]
    assert base64.b64decode(batch.headers["content-md5"]) == hashlib.md5(body).digest()
    assert "checksum" not in str(batch.headers.keys())
    assert listed(node) == []


def test_one_passing_400_does_not_end_batches(node, proxy):
    write(node, "a", "b", "c")
    proxy.rule = lambda r: Response.error(400, "BadRequest") if "delete" in r.query else None
    steps = []
    token = listener.set(steps.append)
    run(node.delete(["a", "b"]))
    listener.reset(token)
    assert steps.count(0) >= 2
    proxy.rule = None
    proxy.log.clear()
    run(node.delete(["c", "v"]))
    assert [request.method for request in proxy.log] == ["POST"]
    assert listed(node) == []


def test_a_key_that_a_batch_could_not_delete_yet_is_retried(node, proxy):
    body = (
        b"<DeleteResult><Error><Key>p/v</Key><Code>ServiceUnavailable</Code></Error></DeleteResult>"
    )
    answers = [Response(200, body), None]
    proxy.rule = lambda _: answers.pop(0)

    async def delete():
        await NodeClient(node, 30).delete(["a", "v"])

    run(delete())
    proxy.rule = None
    assert listed(node) == []


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_redirect_without_a_region_takes_one_request(node, proxy, status):
    for scheme, message in [("https", "redirects to an https://"), ("http", "redirects elsewhere")]:
        headers = {"location": proxy.endpoint.replace("http", scheme)}
        proxy.rule = lambda _, h=headers: Response(status, b"<html>Moved<hr></html>", h)
        for request in requests(node):
            proxy.log.clear()
            fails(request(), NodeError, rf"{message}.*\({status}\).*endpoint=")
            assert len(proxy.log) == 1


def test_a_redirect_to_a_region_is_followed_once(node, proxy):
    proxy.rule = lambda _: Response(301, b"", {"x-amz-bucket-region": "eu-west-1"})
    fails(node.list(""), NodeError, "wrong region")
    assert len(proxy.log) == 2


def test_refusals_name_the_setting_that_would_help(node, proxy):
    lock = "Content-MD5 OR x-amz-checksum- HTTP header is required with Object Lock parameters"
    for status, code, text, message in [
        (400, "InvalidRegionName", "", "region=.*auto"),
        (400, "InvalidRequest", lock, "request_checksum_calculation = when_supported"),
        (403, "AccessDenied", "Access Denied", "sse=.*requester_pays="),
        (403, "AccessDenied", "testkey is not authorized to perform: kms:Decrypt", "kms_key="),
        (400, "InvalidArgument", "Server Side Encryption is required", "encryption.*sse="),
        (400, "UserProjectMissing", "Bucket is a requester pays bucket", "must pay"),
        (403, "SecondLevelDomainForbidden", "", "addressing_style = virtual"),
        (400, "InvalidStorageClass", "", "storage_class="),
        (400, "KMS.DisabledException", "", r"KMS key .*\(400 KMS.DisabledException\)"),
        (400, "XAmzContentSHA256Mismatch", "", r"\(400 XAmzContentSHA256Mismatch\)"),
        (400, "AKIAIOSFODNN7EXAMPLE", "", r"\(400\)"),
        (400, "Wj4lrXUtnFEMI7K7MDENGbPxRfiCYEXAMPLEKEY0", "", r"\(400\)"),
    ]:
        proxy.rule = lambda _, answer=(status, code, text): Response.error(*answer)
        fails(node.write("a", [b"x"]), NodeError, message)


def test_all_that_botocore_would_retry_is_transient(node, proxy):
    throttling = standard.ThrottledRetryableChecker._THROTTLED_ERROR_CODES
    for code in [*throttling, *standard.TransientRetryableChecker._TRANSIENT_ERROR_CODES]:
        proxy.rule = lambda _, code=code: Response.error(400, code)
        kind = ThrottledError if code in throttling else TransientNodeError
        fails(node.delete(["a", "b"]), kind, code)


def test_a_directory_bucket_is_refused(proxy):
    fails(open_node(proxy.url("b--usw2-az1--x-s3")).create(), NodeError, "out of order")
    assert proxy.log == []


def test_a_listing_is_whole_or_an_error(node, proxy, monkeypatch):
    monkeypatch.setattr(s3_bucket, "PAGE_KEYS", 2)
    write(node, *"abcd")
    folder = b"<CommonPrefixes><Prefix>p/f/</Prefix></CommonPrefixes>"
    for action, kind, message in [
        (substitute(rb"<NextContinuationToken>.*Token>", b""), NodeError, "no way to continue"),
        (substitute(rb"<IsTruncated>.*</IsTruncated>", b""), NodeError, "not an S3 listing"),
        (substitute(rb"</Contents>(?s:.*)", b""), TransientNodeError, "cut short|server error"),
        (substitute(rb"<Key>p", b"<Key>q"), NodeError, "outside the prefix"),
        (substitute(rb"<Key>p/a</Key>", b""), TransientNodeError, "malformed"),
        (substitute(rb"<KeyCount>2", b"<KeyCount>3"), TransientNodeError, "server counted"),
        (substitute(rb"</IsTruncated>", rb"\g<0><Error/>"), TransientNodeError, "cut short"),
        (substitute(rb"</IsTruncated>", rb"\g<0>" + folder), NodeError, "folders in place"),
    ]:
        proxy.rule = lambda _, action=action: action
        fails(list_all(node), kind, message)
    proxy.rule = None
    cursor = run(node.list("")).cursor
    proxy.rule = lambda _: Response.error(503, "SlowDown")
    fails(node.list("", cursor=cursor), ThrottledError, "busy")
    proxy.rule = None
    assert [entry.key for entry in run(node.list("", cursor=cursor)).keys] == ["c", "d"]


@pytest.mark.parametrize("dropped", [b"", rb"|<NextContinuationToken>.*Token>"])
def test_a_cut_listing_that_claims_to_be_whole_is_continued(node, proxy, monkeypatch, dropped):
    monkeypatch.setattr(s3_bucket, "PAGE_KEYS", 2)
    write(node, *"abcd")

    def deny(response):
        denial = lambda found: b">false<" if found[0] == b">true<" else b""  # noqa: E731
        return replace(response, body=re.sub(rb">true<" + dropped, denial, response.body))

    proxy.rule = lambda _: Rewrite(deny)
    assert listed(node) == [*"abcdv"]


@pytest.mark.parametrize("server", ["s3_server", "rclone_server"])
def test_a_full_last_page_is_listed_once(request, server, bucket, monkeypatch):
    monkeypatch.setattr(s3_bucket, "PAGE_KEYS", 4)
    node = open_node(request.getfixturevalue(server).url(bucket, "p"))
    run(node.create())
    write(node, "a", "b.c", "b/x", "c=/y")
    assert listed(node) == ["a", "b.c", "b/x", "c=/y"]
    page = run(node.list("", recursive=False))
    assert (len(page.keys), sorted(page.folders)) == (2, ["b/", "c=/"])
    assert run(node.list("", recursive=False, cursor=page.cursor)) == ([], [], None)


def test_a_server_that_ignores_part_of_a_listing_request(node, proxy, monkeypatch):
    monkeypatch.setattr(s3_bucket, "PAGE_KEYS", 1)
    page = b"<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>p/a/b</Key>"
    proxy.rule = lambda _: Response(200, page + b"</Contents></ListBucketResult>")
    fails(list_all(node), NodeError, "ignores start-after")
    fails(node.list("", recursive=False), NodeError, "in place of the folder")


@pytest.mark.parametrize("period", [1, 5])
def test_a_listing_that_goes_in_circles(node, proxy, period):
    page = (
        "<ListBucketResult><IsTruncated>true</IsTruncated>"
        "<NextContinuationToken>t{}</NextContinuationToken></ListBucketResult>"
    )
    proxy.rule = lambda _: Response(200, page.format(len(proxy.log) % period).encode())
    fails(list_all(node), NodeError, "circles")


def test_deletes_go_in_batches_of_a_thousand(node, proxy):
    proxy.rule = lambda _: Response(200, b"<DeleteResult/>")
    run(node.delete([str(n) for n in range(2001)]))
    assert [request.method for request in proxy.log] == ["POST", "POST", "DELETE"]


def test_foreign_keys_are_listed_and_kept(s3_server, bucket):
    node = open_node(s3_server.url(bucket, "p"))
    run(node.create())
    client = boto3.client("s3", endpoint_url=s3_server.endpoint)
    for key in ("p/.DS_Store", "p/a/.git/x", "p/folder/", "pp/a"):
        client.put_object(Bucket=bucket, Key=key)
    assert listed(node) == []
    run(node.undo_create())
    client.put_object(Bucket=bucket, Key="p/My Photos/É+%41.JPG")
    assert listed(node) == ["My Photos/É+%41.JPG"]


def test_an_existing_bucket_needs_no_bucket_permissions(node, proxy, bucket):
    def confined(request):
        allowed = request.path.startswith(f"/{bucket}/p/") or request.query.get("prefix") == "p/"
        return None if allowed else Response.error(403, "AccessDenied")

    proxy.rule = confined
    other = open_node(node.url)
    assert run(other.create()) is False
    run(other.undo_create())
    assert listed(other) == ["v"]
    proxy.rule = lambda r: Response.error(403, "AccessDenied") if r.method == "PUT" else None
    fails(open_node(proxy.url("other")).create(), NodeError, "cannot create the bucket: access")


@pytest.mark.parametrize("region", ["us-east-1", "auto", "eu-west-1"])
def test_a_bucket_is_made_in_its_region(proxy, bucket, region):
    assert run(open_node(f"{proxy.url(bucket)}&region={region}").create())
    put = proxy.log[-1]
    assert f"/{region}/s3/" in put.headers["authorization"]
    assert (put.headers["content-length"] != "0") is (region == "eu-west-1")


def test_a_bucket_made_meanwhile_is_not_ours(node, proxy):
    answers = [
        Response.error(404, "NoSuchBucket"),
        Response.error(409, "BucketAlreadyExists"),
        None,
    ]
    proxy.rule = lambda _: answers.pop(0)
    assert run(open_node(node.url).create()) is False


def test_a_redirect_to_the_buckets_region_resends_the_body(node, proxy):
    moved = Response.error(301, "PermanentRedirect")
    moved.headers["x-amz-bucket-region"] = "eu-west-1"
    proxy.rule = lambda r: None if "/eu-west-1/" in r.headers["authorization"] else moved
    run(node.write("a", [VALUE]))
    assert read(node, "a") == VALUE
