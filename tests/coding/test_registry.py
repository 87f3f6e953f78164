import subprocess
import sys

import pytest

from ecstore.coding.code import Code
from ecstore.coding.registry import build_code, get_code, list_codecs
from tests.coding.words import Word

MIRROR = '''
    @codec(example="mirror", specialist=True)
    def mirror(copies: int = 2):
        """Plain copies.

        More words."""
        design = Design(copies, 1)
        design.define(range(1, copies), [[1]] * (copies - 1), [0])
        return design
'''


@pytest.mark.parametrize(
    ("spec", "canonical"),
    [
        (" RS : M = 2 , K=04 ", "rs:k=4,m=2"),
        ("clay:d=4,k=3,m=3", "clay:k=3,m=3,d=4"),
        ("rs:k=4,m=2 + Secure:repairs=0,nodes=1", "rs:k=4,m=2+secure:nodes=1"),
    ],
)
def test_spellings_of_a_spec_give_one_code(spec, canonical):
    assert get_code(spec).spec == canonical
    assert get_code(spec).fingerprint == get_code(canonical).fingerprint
    assert get_code(spec) is get_code(spec)


@pytest.mark.parametrize(
    ("spec", "problem"),
    [
        ("", "should look like rs:k=4,m=2"),
        ("4+2", "unknown codec '4'"),
        (None, "is a string"),
        (["rs"], "is a string"),
        ("rs:k=4,m=2+", "should look like"),
        ("rs k=4 m=2", "should look like"),
        ("rs:" + "k" * 10_000, "longer than 256"),
        ("cley:k=4,m=2", "did you mean 'clay'"),
        ("rs", "rs needs k="),
        ("rs:k=4,n=6", "unknown key 'n' for rs; it takes k, m"),
        ("rs:k=4,m=2+secure:node=1", "did you mean 'nodes'"),
        ("rs:k=4,k=5,m=2", "k is given twice"),
        ("rs:k=4,m", "'m' should look like key=value"),
        ("rs:k=4,m=-1", "m must be a whole number"),
        ("rs:k=4.0,m=2", "k must be a whole number"),
        ("rs:k=1 0,m=2", "k must be a whole number"),
        ("rs:k=0,m=2", "k must be at least 1"),
        ("rs:k=200,m=57", "at most 256"),
        ("rs:k=999999999,m=999999999", "at most 256"),
        ("clay:k=999999999,m=999999999", "at most 256"),
        ("lrc:k=999999999,l=999999999,g=1", "at most 256"),
        ("secure:nodes=1", "goes after a code"),
        ("rs:k=4,m=2+rs:k=4,m=2", "cannot follow a +"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_spec_is_refused_in_one_line(spec, problem):
    with pytest.raises(ValueError, match=problem) as caught:
        get_code(spec)
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 300


def test_every_listed_example_builds():
    codecs = {codec.name: codec for codec in list_codecs()}
    for name in ("rs", "clay", "lrc", "secure"):
        assert codecs[name].summary
        assert not codecs[name].specialist
        assert get_code(codecs[name].example).spec == codecs[name].example


def test_a_third_party_code_outlives_its_plugin(install, monkeypatch):
    install("mirror", MIRROR)
    (listed,) = (codec for codec in list_codecs() if codec.name == "mirror")
    assert (listed.summary, listed.specialist) == ("Plain copies.", True)
    word = Word(build_code("mirror:copies=3"))
    monkeypatch.undo()
    with pytest.raises(ValueError, match="unknown codec"):
        build_code("mirror:copies=3")
    word.code = Code.from_definition(word.code.definition)
    assert word.decode_without({0, 1}) == word.data
    assert len(word.repair(0).inputs) == 1


def test_keys_may_be_lists_and_words(install):
    source = """
        @codec(example="shaped:groups=1-2")
        def shaped(groups: tuple[int, ...], kind: str | None = None):
            return Design(sum(groups), sum(groups))
    """
    install("shaped", source)
    code = build_code("shaped:kind=Wide,groups=2 - 3")
    assert (code.spec, code.n) == ("shaped:groups=2-3,kind=wide", 5)
    with pytest.raises(ValueError, match="joined like 2-2-3"):
        build_code("shaped:groups=2--3")


def test_two_plugins_with_one_name_are_both_named(install):
    modules = [install("mirror", MIRROR), install("mirror", MIRROR)]
    with pytest.raises(ValueError, match="claimed by") as caught:
        build_code("mirror")
    assert all(module in str(caught.value) for module in modules)
    assert [codec.name for codec in list_codecs() if codec.error] == ["mirror"]
    assert build_code("rs:k=2,m=1").n == 3


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ("import not_installed", "ModuleNotFoundError"),
        ("def (", "SyntaxError"),
        ("other = 1", "AttributeError"),
        ("def bad(): pass", "not marked with @codec"),
    ],
)
def test_a_plugin_that_does_not_load_is_listed_with_its_error(install, source, problem):
    install("bad", source)
    with pytest.raises(ValueError, match=f"'bad'.*{problem}"):
        build_code("bad")
    errors = {codec.name: codec.error for codec in list_codecs() if codec.error}
    assert list(errors) == ["bad"]
    assert problem in errors["bad"]
    assert build_code("rs:k=2,m=1").n == 3


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("1 / 0", "is broken: ZeroDivisionError"),
        ("d = None", "returned NoneType"),
        ("pass", "do not determine every symbol"),
        ("d.check([[1, 1, 1]], [0, 1, 2]); d.check([[1, 1]], [0, 1])", "contradict"),
        ("d.check([[1, 1]], [0, 1, 2])", "cannot check 3 symbols"),
        ("d.check([[1, 300, 1]], [0, 1, 2])", "0 to 255"),
        ("d.check([[1, 1, 1]], [0, 1, 9])", "distinct and below 3"),
        ("d.check([[1, 0, 1]], [0, 1, 2]); d.promise(1)", "every loss of 1 shards, as it promises"),
        ("d.embed(Design(2, 1), [0])", "embedded code needs 2 shards"),
        ("d.message = None", "unusable code"),
        (
            "d.message = d.auxiliary(2); d.define(range(3), [[1, 1]] * 3, d.message)",
            "do not determine the message",
        ),
    ],
)
def test_a_codec_that_builds_nonsense_is_refused(install, body, problem):
    install("bad", f"@codec(example='bad')\ndef bad():\n d = Design(3, 2); {body}; return d")
    with pytest.raises(ValueError, match=f"'bad'.*{problem}"):
        build_code("bad")


def test_imports_stay_light():
    script = """if True:
        import sys, ecstore.coding
        assert "numpy" not in sys.modules
        from ecstore.coding import certify, registry
        from ecstore.coding.advisor import analysis
        for spec in ["rs:k=4,m=2", "clay:k=4,m=2", "lrc:k=6,l=2,g=2"]:
            for precode in ["", "+secure:nodes=1"]:
                code = registry.get_code(spec + precode)
                assert code.decode(dict(enumerate(code.encode(b"data")[2:], 2)), 4) == b"data"
                analysis.explain(code)
        assert "galois" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)
