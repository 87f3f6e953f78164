"""An exclude that is written as a path, or for another tool, matches or is refused."""

import pytest

from ecstore.errors import UsageError
from tests.support.trees import contents, plant, stored

URL = "ecstore://vault/t"
MINE = {"mine/draft.txt": b"only copy"}


@pytest.fixture
def dst(disks, tmp_path, monkeypatch):
    disks.fs.pipe_file("vault/t/a", b"a")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "link").symlink_to("dst [1]")
    return plant(tmp_path / "dst [1]", MINE)


def test_paths_and_braces_shield_what_they_name(disks, dst):
    full = [f"{dst}/mine/", f"{dst}/*/*.txt", f"file://{dst}/mine", f"{dst.parent}/link/mine"]
    full += ["~/link/mine/**", f"{URL}/mine", "ecstore://vault/*/mine"]
    globs = [
        "*.{doc,txt}",
        "{x,{y,mine}}/",
        "{{x,y},mine}",
        "./mine",
        "/mine",
        "mine/**",
        "**/mine",
    ]
    short = ["link/mine", "./link/mine", f"../{dst.parent.name}/link/mine", "/dst [1]/mine"]
    short += ["vault/t/mine", "vault:t/mine"]
    for pattern in full + globs + short:
        plant(dst, {"old": b""})
        report = disks.fs.sync(URL, dst, delete=True, exclude=pattern)
        assert (report.deleted, report.errors) == (["old"], {}), pattern
        assert len(report.warnings) == (pattern in short), pattern


def test_a_path_in_the_source_is_not_copied(disks, dst):
    plant(dst, {"b": b"b"})
    disks.fs.sync(dst, "ecstore://vault/u", exclude=f"{dst}/mine")
    assert stored(disks.fs, "vault/u") == {"b": b"b"}


def test_other_syntax_is_refused_before_anything_changes(disks, dst):
    rules = [
        "- mine/",
        "+ a",
        "P mine",
        "!a",
        "# mine",
        "re:^mine",
        "sh:mine",
        "pp:mine",
        "(?i)mine",
    ]
    regexes = ["{{mine.*}}", "^mine", r".*\.txt", "txt$", "mine|yours", "[^a]x", "*.[[:alpha:]]"]
    paths = ["mine\\draft.txt", "~/other/mine", "$HOME/mine", "ecstore://vault/u/mine", f"{dst}/"]
    slips = ["**.txt", "mine/***", "mine ", "mine\r", "'mine'", "*.doc,*.txt", "*.{txt}", "../mine"]
    for pattern in rules + regexes + paths + slips + ["*/mine/*", "mine/draft.tx{a..z}"]:
        with pytest.raises(UsageError, match="the exclude"):
            disks.fs.sync(URL, dst, delete=True, exclude=pattern)
        assert contents(dst) == MINE, pattern


def test_odd_names_are_still_matched_as_they_stand(disks, dst):
    names = ["{{cookiecutter.x}}", "!notes", "- x", "a\\b", "{a1,b1}", "re:x", "~$doc"]
    plant(dst, dict.fromkeys(names, b""))
    report = disks.fs.sync(URL, dst, delete=True, exclude=[*names, "#*#", "*.o", "/no/such", "b/"])
    assert (report.deleted, report.warnings) == (list(MINE), [])


def test_ordinary_globs_may_match_nothing(disks, dst):
    globs = ["Screenshot *.png", "*(conflicted copy)*", "*,v", "*$", "~snapshot/*", "$RECYCLE.BIN/"]
    globs += [".*", ".#*", "*~", "*.c++", "#recycle", "@eaDir", "[!m]*.txt", "*.py[cod]", "{1F2E}"]
    report = disks.fs.sync(URL, dst, exclude=globs)
    assert (report.copied, report.warnings) == (["a"], [])


def test_a_folder_inside_one_of_its_own_name_is_what_a_pattern_means(disks, tmp_path):
    src = plant(tmp_path / "app", {"app/build": b"", "build": b""})
    report = disks.fs.sync(src, URL, exclude="app/build")
    assert (report.copied, report.warnings) == (["build"], [])


def test_a_pattern_that_other_tools_match_at_any_depth_is_pointed_out(disks, dst):
    plant(dst, {"deep/cache/x": b""})
    with pytest.raises(UsageError, match="deep/cache/x would be deleted"):
        disks.fs.sync(URL, dst, delete=True, exclude="cache/**")
    plant(dst, {"cache/x": b""})
    (warning,) = disks.fs.sync(dst, "ecstore://vault/u", exclude="cache/**").warnings
    assert "does not match deep/cache/x" in warning


def test_a_path_outside_both_folders_is_pointed_out(disks, dst):
    (warning,) = disks.fs.sync(URL, dst, exclude=str(disks.nodes[0])).warnings
    assert "not inside either folder" in warning
