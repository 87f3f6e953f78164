import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ecstore.coding.certify import certify
from ecstore.coding.registry import build_code
from ecstore.testing.codecs import check_codec


@pytest.mark.parametrize(
    "spec",
    [
        "rs:k=1,m=0",
        "rs:k=1,m=2",
        "rs:k=10,m=4",
        "clay:k=1,m=2",
        "clay:k=4,m=2",
        "clay:k=4,m=3,d=5",
        "lrc:k=2,l=2,g=0",
        "lrc:k=7,l=3,g=3",
        "rs:k=4,m=2+secure:nodes=3",
        "clay:k=3,m=2+secure:nodes=1",
        "clay:k=2,m=3+secure:nodes=0,repairs=1",
        "lrc:k=6,l=2,g=2+secure:nodes=1,repairs=1",
    ],
)
def test_the_built_in_codecs_conform(spec):
    check_codec(spec, patterns=8)


def test_a_code_whose_message_is_not_stored_in_whole_shards_can_be_made_secret():
    check_codec("mbr:n=5,k=3+secure:nodes=2")
    code = build_code("mbr:n=5,k=3+secure:nodes=2")
    assert (len(code.message), code.tolerance) == (2, 2)
    assert certify(code).exhaustive


@pytest.mark.parametrize(
    ("fault", "problem"),
    [
        ("d.repair(0, [1])", "repair of shard 0 that does not rebuild it"),
        ("d.groups = [[0, 1]]", "group .* cannot rebuild"),
        ("d.message, d.random, d.secrecy = [0], [1], 1", r"leaks the data from shards \[0\]"),
        ("d.message = [0, 1][:: next(flips)]", "a different code each time"),
    ],
)
def test_the_kit_finds_a_false_declaration(install, fault, problem):
    source = f"""
        flips = iter([1, -1])

        @codec(example="liar")
        def liar():
            d = Design(3, 2)
            d.check([[1, 1, 1]], range(3))
            {fault}
            return d
    """
    install("liar", source)
    with pytest.raises(AssertionError, match=problem):
        check_codec("liar")


def test_the_guide_gives_an_installed_codec_in_under_40_lines(tmp_path):
    page = (Path(__file__).parents[2] / "docs/plugins.md").read_text()
    files = re.findall(r"^`([\w.]+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL | re.MULTILINE)
    assert [name for name, _ in files] == ["grid.py", "pyproject.toml", "test_grid.py"]
    assert sum(text.count("\n") for _, text in files) < 40
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for name, text in files:
        (source / name).write_text(text)
    # Building and unpacking the wheel installs it with no index and no pip.
    build = f"""if True:
        import zipfile, setuptools.build_meta as backend
        zipfile.ZipFile("dist/" + backend.build_wheel("dist")).extractall({str(site)!r})
    """
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    test = f"{files[2][1]}\ntest_grid()\ncheck_codec('grid:side=3+secure:nodes=1')"
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", test], cwd=tmp_path, env=environment, check=True)
