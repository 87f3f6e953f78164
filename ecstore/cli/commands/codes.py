"""Commands about codes. They need no pool."""

from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

import ecstore
from ecstore.cli.arguments import Json
from ecstore.cli.output import counted, say, say_json, say_table, warn

if TYPE_CHECKING:
    from ecstore.coding.advisor.analysis import Explanation, Secrecy
    from ecstore.coding.certify import Certificate

_IN_THE_EXPLANATION = {"spec", "fingerprint", "tolerance", "secrecy", "secret_repairs"}


def codes(as_json: Json = False) -> None:
    """List the installed codecs.

    Example: ecstore codes
    """
    from ecstore.coding.registry import list_codecs

    codecs = list_codecs()
    for codec in codecs:
        if codec.error:
            warn(codec.error)
    if as_json:
        say_json([codec.model_dump() for codec in codecs])
        return
    rows = [
        (codec.name, codec.example, ("(specialist) " if codec.specialist else "") + codec.summary)
        for codec in sorted(codecs, key=lambda codec: (codec.specialist, codec.precode))
        if not codec.error
    ]
    say_table([("CODEC", "EXAMPLE", "ABOUT"), *rows])
    say()
    say("Next: ecstore explain SPEC")


def explain(
    spec: Annotated[str, typer.Argument(metavar="SPEC", help="A code, such as rs:k=4,m=2.")],
    certify: Annotated[
        bool, typer.Option("--certify", help="Repeat the proofs with galois's arithmetic.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show what a code costs, survives and hides.

    Example: ecstore explain clay:k=10,m=4 --certify
    """
    from ecstore.coding import certify as proofs
    from ecstore.coding.advisor import analysis

    code = ecstore.get_code(spec)
    found = analysis.explain(code)
    certificate = proofs.certify(code) if certify else None
    if as_json:
        proof = certificate and certificate.model_dump(exclude=_IN_THE_EXPLANATION)
        say_json(found.model_dump() | {"certificate": proof})
        return
    say(found.spec)
    say_table(_facts(found), "  ")
    say()
    say("Repair of one shard")
    say_table([("SHARD", "SHARDS READ", "OF RS", "HELPERS", "REQUESTS"), *_repairs(found)], "  ")
    say()
    say("Bounds (a gap of 0 is the best possible)")
    bounds = [
        (bound.name, f"{bound.limit:.4g}", f"{bound.actual:.4g}", f"{bound.gap:.4g}", bound.measure)
        for bound in found.bounds
    ]
    say_table([("BOUND", "LIMIT", "ACTUAL", "GAP", "OF"), *bounds], "  ")
    if certificate:
        say()
        say(_verdict(certificate))


def _facts(found: "Explanation") -> list[tuple[str, str]]:
    rows = [
        ("shards", f"n={found.n}, k={found.k}, each of {counted(found.alpha, 'sub-chunk')}"),
        ("overhead", f"{found.overhead:.4g} bytes stored for each byte"),
        ("survives", f"any {counted(found.tolerance, 'lost shard')} ({found.tolerance_method})"),
    ]
    for level in found.beyond:
        sample = "" if level.tested == level.patterns else f", sampled from {level.patterns:,}"
        share = f"{level.share:.1%} of the ways to lose {level.losses}"
        rows.append(("", f"{share} ({level.survived:,} of {level.tested:,}{sample})"))
    if found.groups:
        rows.append(("groups", "  ".join(map(_ranges, found.groups))))
    return [*rows, ("secrecy", _secrecy(found.secrecy))]


def _secrecy(secrecy: "Secrecy") -> str:
    if secrecy.leak:
        return f"BROKEN: the data leaks from {secrecy.leak}"
    if not (secrecy.nodes or secrecy.repairs):
        return "none: a node can read its part of the data"
    seen = f"any {counted(secrecy.nodes, 'node')}"
    if secrecy.repairs:
        seen += f" and {counted(secrecy.repairs, 'repair')} of shards {_ranges(secrecy.watchable)}"
    return f"nothing leaks to {seen} ({secrecy.views_tested:,} of {secrecy.views:,} views tested)"


def _repairs(found: "Explanation") -> list[tuple[object, ...]]:
    """Shards that cost the same share a row."""
    alike: dict[tuple[object, ...], list[int]] = {}
    for each in found.repairs:
        cost = f"{each.shards_read:.4g}", f"{each.relative_to_rs:.3f}", each.helpers, each.requests
        alike.setdefault(cost, []).append(each.shard)
    return [(_ranges(shards), *cost) for cost, shards in alike.items()]


def _ranges(numbers: list[int]) -> str:
    runs = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in runs]
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def _verdict(certificate: "Certificate") -> str:
    tested = f"{certificate.patterns_tested:,} of {certificate.patterns:,} loss patterns"
    if certificate.views:
        tested += f", {certificate.views_tested:,} of {certificate.views:,} views"
    method = "exhaustive" if certificate.exhaustive else "sampled"
    return f"Certified with galois, {method}: {tested}."
