"""`version_id`, `dry_run`, and the keywords that are nearly ours."""

import asyncio
import io

import fsspec
import pytest

from tests.support.pools import SMALL_SEGMENT, Disks, noise

OLD = noise(SMALL_SEGMENT + 77)


def downloaded(get, folder, **version):
    get("vault/a", str(folder / "got"), **version)
    return (folder / "got").read_bytes()


def streamed(fs, folder, **version):
    fs.get_file("vault/a", target := io.BytesIO(), **version)
    return target.getvalue()


def copied(copy, fs, **version):
    copy("vault/a", "vault/b", **version)
    return fs.cat_file("vault/b")


def awaited(fs, folder, **version):
    async def read():
        return await (await fs.open_async("vault/a", **version)).read()

    return asyncio.run(read())


READS = [
    lambda fs, _, **v: fs.open("vault/a", **v).read(),
    lambda fs, _, **v: fs.read_text("vault/a", "latin-1", newline="", **v).encode("latin-1"),
    lambda fs, _, **v: fs.cat_file("vault/a", **v),
    lambda fs, _, **v: fs.read_bytes("vault/a", **v),
    lambda fs, _, **v: fs.cat("vault/a", recursive=True, **v),
    lambda fs, _, **v: fs.cat_ranges(["vault/a"], 0, None, on_error="raise", **v)[0],
    lambda fs, folder, **v: downloaded(fs.get_file, folder, **v),
    lambda fs, folder, **v: downloaded(fs.get, folder, **v),
    lambda fs, _, **v: copied(fs.cp_file, fs, **v),
    lambda fs, _, **v: copied(fs.cp, fs, recursive=True, **v),
    streamed,
    awaited,
]


@pytest.mark.parametrize("deleted", [False, True])
def test_every_read_gives_the_version_that_is_named(tmp_path, deleted):
    fs = Disks(tmp_path, keep_versions="30d").fs
    fs.pipe_file("vault/a", OLD)
    old = fs.info("vault/a")
    fs.pipe_file("vault/a", b"new")
    if deleted:
        fs.rm("vault/a")
    assert fs.info("vault/a", version_id=old["version"]) == old
    for read in READS:
        assert read(fs, tmp_path, version_id=old["version"]) == OLD
        with pytest.raises(FileNotFoundError, match="No version 'ffff' is kept"):
            read(fs, tmp_path, version_id="ffff")
        with pytest.raises(ValueError, match="did you mean 'version_id'"):
            read(fs, tmp_path, versionid=old["version"])
    fs.cp("vault/a", "vault/a", version_id=old["version"])
    assert fs.cat_file("vault/a", version_id=None) == OLD


def test_a_version_that_cannot_be_read_says_why(tmp_path):
    fs = Disks(tmp_path, keep_versions="30d").fs
    fs.pipe_file("vault/a", b"1")
    fs.pipe_file("vault/a", b"2")
    fs.rm("vault/a")
    tombstone, second, _ = (each.version for each in fs.versions("vault/a"))
    with pytest.raises(FileNotFoundError, match="records a delete"):
        fs.open("vault/a", version_id=tombstone)
    with pytest.raises(ValueError, match="2 versions"):
        fs.cat_file("vault/a", version_id=second[:2])
    with pytest.raises(ValueError, match="is text"):
        fs.cat_file("vault/a", version_id=1)
    assert not fs.exists("vault/a", version_id="")


def test_a_pool_that_keeps_no_versions_has_only_the_current_one(disks):
    disks.fs.pipe_file("vault/a", b"old")
    version = disks.fs.info("vault/a")["version"]
    assert disks.fs.cat_file("vault/a", version_id=version) == b"old"
    disks.fs.pipe_file("vault/a", b"new")
    with pytest.raises(FileNotFoundError, match="keeps only the current one"):
        disks.fs.cat_file("vault/a", version_id=version)


CHANGES = [
    lambda fs, **k: fs.open("vault/a", "wb", **k).close(),
    lambda fs, **k: fs.write_text("vault/a", "x", **k),
    lambda fs, **k: fs.touch("vault/a", **k),
    lambda fs, **k: fs.pipe_file("vault/a", b"x", **k),
    lambda fs, **k: fs.pipe({"vault/a": b"x"}, **k),
    lambda fs, **k: fs.put_file(__file__, "vault/a", **k),
    lambda fs, **k: fs.put(__file__, "vault/a", **k),
    lambda fs, **k: fs.mv("vault/a", "vault/b", **k),
    lambda fs, **k: fs.rm_file("vault/a", **k),
]


def test_a_keyword_that_would_be_wrongly_ignored_changes_nothing(disks):
    disks.fs.pipe_file("vault/a", b"old")
    version, before = disks.fs.info("vault/a")["version"], disks.snapshot()
    near = ("codec", "cod", "Code", "CODE", "coed", "ondrop", "VersionId", "version", "dryrun")
    for change in [*CHANGES, lambda fs, **k: fs.rm("vault/a", **k)]:
        for key in near:
            with pytest.raises(ValueError, match=f"{key!r}; did you mean"):
                change(disks.fs, **{key: "secure:nodes=1"})
        with pytest.raises(ValueError, match="version_id"):
            change(disks.fs, version_id=version)
    for change in CHANGES:
        with pytest.raises(ValueError, match="dry_run"):
            change(disks.fs, dry_run=True)
    with pytest.raises(ValueError, match="did you mean 'code'"):
        disks.fs.cp("vault/a", "vault/b", codec="rs")
    with pytest.raises(ValueError, match=r"did you mean 'code'.*fs\.open"):
        fsspec.open("ecstore://vault/a", "wb", codec="rs")
    assert disks.snapshot() == before


def test_the_keywords_of_other_filesystems_are_passed_over(disks):
    names = (
        "acl batch_size cache_type callback chunksize compression_level consistency ContentType "
        "encoding errors fill_cache max_concurrency metadata newline on_error overwrite prefix "
        "refresh requester_pays s3_additional_kwargs size storage_options version_aware versions"
    )
    theirs = dict.fromkeys(names.split()) | {"version_id": None}
    fs = disks.client(version_aware=True)
    fs.pipe_file("vault/a", b"1", mode="create", **theirs)
    fs.cp_file("vault/a", "vault/b", mode="overwrite", **theirs)
    assert fs.open("vault/b", **theirs).read() == b"1"


@pytest.mark.parametrize("recursive", [False, True])
def test_a_dry_run_names_what_rm_deletes_and_changes_nothing(disks, recursive):
    fs = disks.fs
    files = [f"vault/{name}" for name in ("a", "a1", "a[1]", "d/b", "d/e/c")]

    def outcome(path, **dry):
        try:
            return fs.rm(path, recursive, **dry) or sorted(set(files) - set(fs.find("vault")))
        except (OSError, ValueError) as error:
            return type(error)

    for path in ("", "/a[1]", "/a*", "/d", "/*", "/*/", "/**", "/d/*/c", "/none", "*/a"):
        fs.pipe(dict.fromkeys(set(files) - set(fs.find("vault")), b"x"))
        before = disks.snapshot()
        foretold = outcome("vault" + path, dry_run=True)
        assert disks.snapshot() == before
        assert foretold == outcome("vault" + path), path
