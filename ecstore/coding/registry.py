"""Builds codes from specs, with the codecs installed under the `ecstore.codecs` entry points."""

import warnings
from functools import lru_cache
from importlib.metadata import EntryPoints, entry_points

from pydantic import BaseModel

from ecstore.coding.code import Code
from ecstore.coding.design import Design, freeze
from ecstore.coding.losses import UncheckableError
from ecstore.coding.plugin import Codec
from ecstore.coding.spec import Part, bind, parse, render
from ecstore.util.plugins import load_plugin, plugin_names

GROUP = "ecstore.codecs"


class CodecInfo(BaseModel, frozen=True, defer_build=True):
    """An installed codec. If it cannot be loaded, only `name` and `error` are filled in."""

    name: str
    summary: str = ""
    example: str = ""
    specialist: bool = False
    precode: bool = False
    error: str | None = None


def get_code(spec: str) -> Code:
    """The code for a spec such as `rs:k=4,m=2`. A bad spec is a `ValueError`."""
    if not isinstance(spec, str):
        raise ValueError(f"a code spec is a string such as 'rs:k=4,m=2', not {spec!r}")
    return _cached_code(spec)


def list_codecs() -> list[CodecInfo]:
    entries = entry_points(group=GROUP)
    return [_describe(name, entries) for name in plugin_names(GROUP)]


def suggestions(n: int, losses: int, secrecy: int) -> list[str]:
    """What the installed codecs suggest to the advisor. A broken one only warns."""
    specs: list[str] = []
    entries = entry_points(group=GROUP)
    for name in plugin_names(GROUP):
        try:
            if suggest := _load(name, entries).suggest:
                specs += suggest(n, losses, secrecy)
        except Exception as error:
            warnings.warn(f"the codec {name!r} is left out: {error}", stacklevel=2)
    return specs


def build_code(spec: str) -> Code:
    """Like `get_code`, but it runs the codec every time."""
    try:
        return _build(parse(spec))
    except ValueError as error:
        shown = spec if len(spec) <= 80 else f"{spec[:77]}..."
        problem = f"bad code spec {shown!r}: {error}"
        if isinstance(error, UncheckableError):
            problem += f"; try a smaller code, such as {_load(parse(spec)[0].name).example}"
        raise ValueError(problem) from error


_cached_code = lru_cache(maxsize=32)(build_code)


def _build(parts: list[Part]) -> Code:
    designs: list[Design] = []
    canonical = []
    for part in parts:
        codec = _load(part.name)
        if codec.is_precode and not designs:
            raise ValueError(f"{part.name} goes after a code, as in {codec.example}")
        if designs and not codec.is_precode:
            raise ValueError(f"{part.name} is a code, so it cannot follow a +")
        try:
            arguments = bind(part, codec.parameters)
            design = codec.build(*designs[-1:], **arguments)
            if not isinstance(design, Design):
                raise TypeError(f"it returned {type(design).__name__}, not a Design")
        except ValueError:
            raise
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise ValueError(f"the codec {part.name!r} is broken: {problem}") from error
        designs.append(design)
        canonical.append(render(part.name, arguments))
    return _finish(designs[-1], "+".join(canonical))


def _finish(design: Design, spec: str) -> Code:
    try:
        code = Code(freeze(design, spec))
        code.solver.validate()
        code.definition  # noqa: B018 - refuses one too large to store
    except (TypeError, ValueError) as error:
        raise ValueError(f"the codec built an unusable code: {error}") from error
    if design.promised is not None:
        _check_promise(code, design.promised)
    return code


def _check_promise(code: Code, promised: int) -> None:
    if not code.losses.guarantees(promised):
        raise ValueError(f"it does not survive every loss of {promised} shards, as it promises to")
    losses, method = code.losses.tolerance
    if method == "sampled":
        raise UncheckableError(code.n, losses)


def _load(name: str, among: EntryPoints | None = None) -> Codec:
    codec = load_plugin(GROUP, name, "codec", among)
    if not isinstance(codec, Codec):
        raise ValueError(f"the codec {name!r} is broken: it is not marked with @codec or @precode")
    return codec


def _describe(name: str, among: EntryPoints) -> CodecInfo:
    try:
        codec = _load(name, among)
    except ValueError as error:
        return CodecInfo(name=name, error=str(error))
    return CodecInfo(
        name=name,
        summary=codec.summary,
        example=codec.example,
        specialist=codec.specialist,
        precode=codec.is_precode,
    )
