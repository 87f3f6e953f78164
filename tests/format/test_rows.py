"""The order of rows, on random paths of the characters that sort next to a separator."""

import random

import pytest

from ecstore.format import names
from ecstore.format.rows import path_of, sort_key, span_of, span_of_files, span_under

LETTERS = "\x01\x02\n-.0a\x7fé\ud7ff\ud83d\ude00\udcff\uffff\U0001f600"


def random_paths(chance, count):
    """Few different parts, so that one path is often the start of another."""
    parts = ["".join(chance.choices(LETTERS, k=chance.choice([1, 1, 2]))) for _ in range(5)]
    parts += [parts[0] + "\x01", parts[0] + "0", "."]
    paths = ("/".join(chance.choices(parts, k=chance.randint(1, 4))) for _ in range(count))
    return sorted({"a", *filter(names.is_storable, paths)})


@pytest.fixture(params=range(10))
def paths(request):
    return random_paths(random.Random(request.param), 200)


def within(span, paths):
    return [path for path in paths if span.low <= sort_key(path) < span.high]


def test_a_key_gives_its_path_back(paths):
    assert [path_of(sort_key(path)) for path in paths] == paths


def test_paths_sort_by_the_bytes_of_their_directories_and_then_of_their_names(paths):
    def parts(path):
        *directories, name = path.encode("utf-8", "surrogatepass").split(b"/")
        return directories, name

    assert sorted(paths, key=sort_key) == sorted(paths, key=parts)


def test_a_span_holds_exactly_its_paths(paths):
    assert within(span_under(""), paths) == paths
    assert within(span_of_files(""), paths) == [path for path in paths if "/" not in path]
    for path in paths:
        assert within(span_of(path), paths) == [path]
        under = [other for other in paths if other.startswith(path + "/")]
        assert within(span_under(path), paths) == under
        files = [other for other in under if other.rpartition("/")[0] == path]
        assert within(span_of_files(path), paths) == files
