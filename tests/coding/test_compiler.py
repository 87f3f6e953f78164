import numpy as np
import pytest

from ecstore.coding import compiler
from ecstore.coding.registry import build_code


@pytest.fixture
def encode_steps(monkeypatch):
    """The steps that the kernel is given to encode with a spec."""
    programs, real = [], compiler.Program

    def recording(steps, inputs, outputs):
        programs.append(steps)
        return real(steps, inputs, outputs)

    def encode_steps(spec):
        build_code(spec).encode(b"data")
        return programs[-1]

    monkeypatch.setattr(compiler, "Program", recording)
    return encode_steps


def multiplications(steps):
    return sum(np.count_nonzero(step.matrix > 1) for step in steps)


def test_rs_encodes_in_one_pass(encode_steps):
    assert [step.matrix.shape for step in encode_steps("rs:k=10,m=4")] == [(4, 10)]


def test_lrc_multiplies_only_for_its_global_parities(encode_steps):
    steps = encode_steps("lrc:k=12,l=2,g=2")
    assert multiplications(steps) <= 2 * 12
    assert len(steps) <= 2


def test_clay_needs_under_twice_the_multiplications_of_rs(encode_steps):
    assert multiplications(encode_steps("clay:k=6,m=3")) < 1.7 * 6 * 3 * 27


def test_secure_rs_adds_one_multiplication_for_each_masked_shard(encode_steps):
    steps = encode_steps("rs:k=4,m=2+secure:nodes=1")
    assert multiplications(steps) <= 8 + 3
    assert len(steps) <= 2
