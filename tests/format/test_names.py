import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecstore.format import keys, names
from ecstore.nodes.keys import check_key

LONGEST_ENTRY = keys.Entry(2**64 - 1, "f" * 16, keys.MOVED, "f" * 32, "file", 2**63, -(2**64))

characters = st.characters(exclude_characters="/\0") | st.sampled_from("aA.@=!h \\\udcff")
parts = st.text(characters, min_size=1, max_size=100).filter(lambda part: part not in (".", ".."))
paths = st.lists(parts, min_size=1, max_size=8).map("/".join)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(paths)
def test_any_path_gets_a_legal_key_that_its_directories_list(path):
    folder = names.folder_of(path)
    key = folder + str(LONGEST_ENTRY)
    assert check_key(key) == key
    assert re.fullmatch(r"[a-z0-9._=!@/-]{1,768}", key)
    assert names.path_of(folder) in (path, None)
    assert names.unescape(names.escape(path)) == path
    while path:
        path = path.rpartition("/")[0]
        assert folder.startswith(names.tree_of(path).everything)


@pytest.mark.parametrize(
    ("path", "folder"),
    [
        ("report.txt", "names/@/report.txt/"),
        ("Docs/a b", "names/!docs/@/a=20b/"),
        ("@/@", "names/=40/@/=40/"),
        (".hidden/end.", "names/=2ehidden/@/end=2e/"),
        ("con/nul.txt", "names/=63on/@/=6eul.txt/"),
        ("a.versions/xl.meta", "names/a=2eversions/@/=78l.meta/"),
        ("é", "names/@/=c3=a9/"),
    ],
)
def test_keys_are_pinned(path, folder):
    assert names.folder_of(path) == folder
    assert names.path_of(folder) == path


@pytest.mark.parametrize("path", ["é" * 127, "d/" * 400 + "f", "x" * 256 + "/f"])
def test_a_path_too_long_for_a_key_is_hashed(path):
    assert names.path_of(names.folder_of(path)) is None


@pytest.mark.parametrize(
    "escaped", ["=2e=2e", "a=2fb", "=61", "A", "=zz", "=00", "=ff", "", "a//b"]
)
def test_only_the_one_spelling_of_a_safe_name_is_accepted(escaped):
    with pytest.raises(ValueError):
        names.unescape(escaped)


@pytest.mark.parametrize(
    ("path", "cause"), [("a/../b", r"'\.\.'"), ("a\0", "NUL"), ("x" * 100_000, "bytes")]
)
def test_names_that_cannot_be_stored_are_refused(path, cause):
    with pytest.raises(ValueError, match=cause):
        names.normalize(path)


def test_entries_sort_the_same_as_text_and_as_versions():
    entries = [
        keys.Entry(stamp, write * 16, generation, "0" * 32, "file", 10 - stamp % 7, -5)
        for stamp in (9, 10, 2**40)
        for write in "0f"
        for generation in (0, 1, 16, keys.MOVED)
    ]
    assert sorted(entries, key=str) == sorted(entries) == entries
    assert [keys.parse_entry(str(entry)) for entry in entries] == entries
