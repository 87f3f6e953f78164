import os
import subprocess
import sys
import traceback
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecstore.nodes import urls
from ecstore.nodes.urls import open_node

ODD_NAMES = [
    "a b",
    "100%",
    "%41",
    "a#b",
    "what?",
    "a?b=c",
    "a?domain=x",
    "é",
    "a\nb",
    "\udcff",
    "a ",
]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_directory_name_reopens(tmp_path, name):
    path = tmp_path / name
    for given_url in (path, path.as_uri(), path.as_uri() + "?domain=a%26b"):
        node = open_node(given_url)
        again = open_node(node.url)
        assert node.location() == again.location() == ("file", *path.resolve().parts)
        assert (again.url, again.domain) == (node.url, node.domain)
        assert node.url.isprintable()


@pytest.mark.parametrize("name", ["a b", "100%", "%41", "a#b", "what?", "a?b"])
def test_a_plain_path_is_not_unquoted(name):
    assert open_node(f"/mnt/{name}").location()[-1] == name
    node = open_node(f"/mnt/{name}?domain=rack%201")
    assert (node.location()[-1], node.domain) == (name, "rack 1")


def test_paths_become_absolute(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/user")
    monkeypatch.chdir(tmp_path)
    assert open_node("~/disk/").url == "/home/user/disk"
    assert open_node("disk").url == str(tmp_path / "disk")
    assert open_node("../disk?domain=a", base=Path("/etc/pools")).url == "/etc/disk?domain=a"
    assert open_node("~/disk", base=Path("/etc")).url == "/home/user/disk"
    assert open_node("FILE://localhost/mnt/a").domain == "/mnt/a"
    assert os.listdir(tmp_path) == []


def test_an_s3_url_is_canonical():
    node = open_node("S3://bucket//a%20b/?profile=b2&region=eu-1&endpoint=HTTPS://Host.test:443/")
    assert node.url == "s3://bucket/a%20b?endpoint=https://host.test&region=eu-1&profile=b2"
    assert open_node(node.url).url == node.url
    assert (node.name, node.domain) == ("s3://bucket/a%20b at host.test", "host.test")


def test_s3_domains(monkeypatch):
    assert open_node("s3://b?endpoint=http://localhost:9000").domain == "127.0.0.1:9000"
    assert open_node("s3://b?endpoint=http://localhost:9000&domain=x").domain == "x"
    assert open_node("s3://b").domain == "s3.amazonaws.com"
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9001")
    assert open_node("s3://b").domain == "127.0.0.1:9001"


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("s3://b/p?endpoint=http://localhost", "s3://b/p/?endpoint=http://127.0.0.1:80/"),
        ("s3://b?endpoint=http://[::1]:9", "s3://b/?endpoint=http://127.0.0.1:9&domain=x"),
        ("s3://b?endpoint=https://host.test", "s3://b?endpoint=http://HOST.test."),
        ("s3://b?region=eu-west-1", "s3://b?endpoint=https://s3.us-east-2.amazonaws.com"),
        ("s3://b?profile=missing", "s3://b"),
    ],
)
def test_one_place_spelled_twice(one, other):
    assert open_node(one).location() == open_node(other).location()


def test_locations_nest_and_differ(tmp_path, monkeypatch):
    outer = open_node("s3://b/p?endpoint=http://localhost:1").location()
    assert open_node("s3://b/p/q?endpoint=http://localhost:1").location() == (*outer, "q")
    assert open_node("s3://b/p?endpoint=http://localhost:2").location() != outer
    (tmp_path / "config").write_text("[profile near]\nendpoint_url = http://127.0.0.1:1\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    assert open_node("s3://b/p?profile=near").location() == outer
    (tmp_path / "link").symlink_to("real")
    assert open_node(tmp_path / "link/a").location() == open_node(tmp_path / "real/a").location()


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("", "empty"),
        ("?domain=a", "empty"),
        ("/a\0b", "NUL"),
        ("/a?domian=x", "unknown node option 'domian'; did you mean 'domain'"),
        ("/a?region=x", "unknown node option 'region'; known: domain"),
        ("/a?domain=x&domain=y", "'domain' is given twice"),
        ("/a?domain=", "needs a value"),
        ("file://mnt/a", "three slashes"),
        ("s4://b", "unknown node scheme 's4'"),
        ("s3:/b", "exactly 's3://'"),
        (" s3://b", "exactly 's3://'"),
        (Path("s3://b"), "exactly 's3://'"),
        ("s3://", "s3://BUCKET"),
        ("s3://localhost:9000/b", "s3://BUCKET"),
        ("s3://b/../c", "prefix cannot hold"),
        ("s3://b/%2e%2e/c", "prefix cannot hold"),
        ("s3://b/" + "p" * 256, "at most 255"),
        ("s3://b/p&region=x", r"follows '\?'"),
        ("s3://b?domain=a?region=x", "separate options"),
        ("s3://b?endpoint_url=http://h", "did you mean 'endpoint'"),
        ("s3://b?endpoint=localhost:9000", "an endpoint is http"),
        ("s3://b?endpoint=http://h:99999", "an endpoint is http"),
        ("s3://b?region=a/b", "a region has only"),
    ],
)
def test_a_bad_url_names_the_cause(url, message):
    with pytest.raises(ValueError, match=message):
        open_node(url)


@pytest.mark.parametrize(
    "url",
    [
        "s3://id:hush@b/p",
        "s3://id:hush/hush@b",
        "s3://id:hush?hush=@b",
        "s3://hush@b",
        "s3://b?aws_secret_access_key=hush",
        "s3://b?oops=1&Password=hush",
        "s3://b?endpoint=http://id:hush@h",
        "s3://b?endpoint=http://id:hush/hush%40h",
        "file://id:hush@host/a",
        "/a?token=hush",
    ],
)
def test_credentials_are_refused_and_not_repeated(url):
    with pytest.raises(ValueError, match="must not hold credentials") as caught:
        open_node(url)
    assert "hush" not in "".join(traceback.format_exception(caught.value))


PIECES = [*"/?&=%#@:. a\\[", "%2F", "%3F", "domain=", "endpoint=", "http://", "é"]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    st.sampled_from(["", "/", "file:///", "s3://b", "s3://b/"]), st.lists(st.sampled_from(PIECES))
)
def test_a_url_is_refused_or_reopens_the_same(start, pieces):
    try:
        node = open_node(start + "".join(pieces))
    except ValueError:
        return
    again = open_node(node.url)
    assert (again.url, again.name, again.domain) == (node.url, node.name, node.domain)


def test_a_scheme_is_looked_up_once(monkeypatch):
    open_node("/a")
    monkeypatch.delattr(urls, "load_plugin")
    assert open_node("/b").url == "/b"


def test_opening_does_not_import_boto3():
    script = (
        "import sys; from ecstore.nodes.urls import open_node;"
        "open_node('s3://b?endpoint=http://127.0.0.1:1').location();"
        "print('botocore' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
