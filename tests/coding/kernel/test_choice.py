import warnings

import pytest

from ecstore.coding.kernel import Program, _native, available_kernels, choice, kernel_name


@pytest.fixture(autouse=True)
def unforced(monkeypatch):
    monkeypatch.delenv("ECSTORE_KERNEL", raising=False)
    choice._is_sound.cache_clear()
    yield
    choice._is_sound.cache_clear()


def test_the_fastest_path_is_chosen_and_all_pass_their_self_check():
    assert available_kernels() == (*_native.paths(), "numpy")
    assert available_kernels()[-2] == "portable"
    assert kernel_name() == _native.paths()[0]


@pytest.mark.parametrize("kernel", available_kernels())
def test_a_kernel_can_be_forced_without_a_warning(monkeypatch, kernel):
    monkeypatch.setenv("ECSTORE_KERNEL", kernel)
    with warnings.catch_warnings(action="error"):
        Program([], 0, 0)
    assert kernel_name() == kernel


@pytest.mark.parametrize("name", ["mmx", "avx2" if "neon" in available_kernels() else "neon"])
def test_a_kernel_that_cannot_run_is_refused_with_those_that_can(monkeypatch, name):
    usable = ", ".join(available_kernels())
    with pytest.raises(ValueError, match=f"'{name}'.*{usable}"):
        Program([], 0, 0, name)
    monkeypatch.setenv("ECSTORE_KERNEL", name)
    for call in (kernel_name, lambda: Program([], 0, 0)):
        with pytest.raises(ValueError, match=f"ECSTORE_KERNEL={name}.*{usable}"):
            call()


def test_a_path_that_miscalculates_is_never_used(monkeypatch):
    fastest, runner_up = available_kernels()[:2]
    choice._is_sound.cache_clear()
    load = _native.load

    def miscompiled(path, words, coefficients, *counts):
        if path == fastest:
            coefficients = coefficients.replace(b"\xc8", b"\xc9")
        return load(path, words, coefficients, *counts)

    monkeypatch.setattr(_native, "load", miscompiled)
    with pytest.warns(RuntimeWarning, match=f"{fastest} kernel gave a wrong answer"):
        assert kernel_name() == runner_up
    with pytest.raises(ValueError, match="not a kernel that can run here"):
        Program([], 0, 0, fastest)
