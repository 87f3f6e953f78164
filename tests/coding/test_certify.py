import json

import pytest

from ecstore.coding import compiler
from ecstore.coding.advisor.analysis import explain
from ecstore.coding.certify import certify
from ecstore.coding.code import Code
from ecstore.coding.registry import get_code


def altered(spec, **changes):
    fields = json.loads(get_code(spec).definition) | changes
    return Code.from_definition(json.dumps(fields, separators=(",", ":")).encode())


@pytest.mark.parametrize(
    ("spec", "patterns", "views"),
    [
        ("rs:k=10,m=10", 184_756, 0),
        ("lrc:k=12,l=2,g=2+secure:nodes=3", 560, 560),
        ("clay:k=4,m=2+secure:nodes=1,repairs=1", 15, 30),
    ],
)
def test_usual_codes_are_certified_exhaustively(spec, patterns, views):
    certificate = certify(get_code(spec))
    assert certificate.exhaustive
    assert (certificate.patterns_tested, certificate.views_tested) == (patterns, views)


@pytest.mark.filterwarnings("ignore:.*rests on a sample")
@pytest.mark.parametrize("spec", ["lrc:k=100,l=10,g=4", "rs:k=5,m=30+secure:nodes=4"])
def test_a_sample_is_called_a_sample(spec, thorough, monkeypatch):
    if not thorough:
        monkeypatch.setattr("ecstore.coding.secrecy._MAX_VIEWS", 500)
    certificate = certify(get_code(spec))
    assert not certificate.exhaustive
    tested = certificate.patterns_tested + certificate.views_tested
    assert 0 < tested < certificate.patterns + certificate.views


def test_an_overstated_tolerance_is_refused():
    with pytest.raises(ValueError, match="does not survive every loss of 4"):
        certify(Code.from_definition(get_code("lrc:k=6,l=2,g=2").definition, tolerance=4))


@pytest.mark.parametrize(
    ("spec", "claim"),
    [
        ("rs:k=4,m=2+secure:nodes=1", {"secrecy": 2}),
        ("clay:k=6,m=3+secure:nodes=1", {"secrecy": 2}),
        ("clay:k=4,m=2+secure:nodes=1", {"secret_repairs": 1}),
    ],
)
def test_overstated_secrecy_is_refused(spec, claim):
    code = altered(spec, **claim)
    with pytest.raises(ValueError, match="not secure: the data leaks from shards"):
        certify(code)
    secrecy = explain(code).secrecy
    assert (secrecy.nodes, secrecy.repairs, bool(secrecy.leak)) == (0, 0, True)


def test_an_encoder_that_miscomputes_is_refused(monkeypatch):
    code, real = altered("rs:k=4,m=2"), compiler.Step
    monkeypatch.setattr(compiler, "Step", lambda *step: real(*step[:2], step[2] | 1))
    with pytest.raises(ValueError, match="fail its own checks"):
        certify(code)
