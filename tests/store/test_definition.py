import codecs

import pytest

from ecstore.store.definition import Definition, load_definition, save_definition

TEXT = f'id = "{"a" * 32}"\nepoch = 1\nnodes = [\n  "~/é",\n  "../b?domain=x",\n]\n'


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
    ],
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, monkeypatch, raw):
    monkeypatch.setenv("HOME", "/users/me")
    (tmp_path / "p.toml").write_bytes(raw)
    nodes = ("/users/me/é", f"{tmp_path.parent}/b?domain=x")
    assert load_definition("p", tmp_path) == Definition("p", nodes, "a" * 32, 1)


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (TEXT.replace("nodes", "nods").encode(), "unknown key 'nods'; did you mean 'nodes'"),
        (b'code = "rs"', "chosen at 'ecstore init'"),
        (b'nodes = "/a"', "must be a list"),
        (b"nodes = [", "end of document"),
        pytest.param(b"nodes = " + b"[" * 5000, "nested too deeply", id="brackets"),
        (TEXT.encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, raw, cause):
    (tmp_path / "p.toml").write_bytes(raw)
    with pytest.raises(ValueError, match=rf"p\.toml: .*{cause}"):
        load_definition("p", tmp_path)


def test_what_is_saved_loads_again(tmp_path):
    definition = Definition("p", ('/a "b"\\c', "/😀"), "b" * 32, 3)
    save_definition(definition, tmp_path)
    assert load_definition("p", tmp_path) == definition


def test_an_unknown_pool_is_not_an_empty_one(disks):
    for call in (disks.fs.ls, disks.fs.exists, disks.fs.cat_file, disks.fs.find):
        with pytest.raises(OSError, match=r"unknown pool 'valut'.*did you mean 'vault'") as caught:
            call("valut/a")
        assert not isinstance(caught.value, FileNotFoundError)
