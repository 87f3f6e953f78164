"""Rewrites the table in choosing-a-code.md, and its plot: `python docs/compare_codes.py`."""

import re
from pathlib import Path
from typing import NamedTuple

from ecstore import get_code
from ecstore.coding.advisor import traffic

PAGE = Path(__file__).with_name("choosing-a-code.md")
PLOT = PAGE.with_suffix(".svg")

MDS, LOCAL = "#0b62a4", "#b4500a"
# Each spec, and which side of its point has room for the label.
SPECS = {
    "rs:k=10,m=4": "right",
    "piggyback:k=10,m=4": "right",
    "clay:k=10,m=4,alpha=4": "left",
    "clay:k=10,m=4,alpha=16": "left",
    "clay:k=10,m=4": "left",
    "pm-rbt:k=6,m=6": "above",
    "lrc:k=12,l=2,g=2": "right",
    "mr:n=15,k=10,r=4": "above",
    "gabidulin:k=9,groups=4-4-3": "below",
    "xorbas": "right",
    "pyramid:groups=2-2-3-4,g=3": "right",
    "tamo-barg:n=15,k=8,r=4": "below",
}
LABELS = {
    "left": (-9, 4, "end"),
    "right": (9, 4, "start"),
    "above": (0, -10, "middle"),
    "below": (0, 19, "middle"),
}


class Row(NamedTuple):
    spec: str
    n: int
    overhead: float
    survives: int
    repair: float
    requests: float
    degraded: float
    colour: str


def measure(spec: str) -> Row:
    code = get_code(spec)
    overhead = code.scheme.stored / len(code.message)
    colour = MDS if code.tolerance == code.n - code.k else LOCAL
    costs = *traffic.repair(code, price=0), traffic.degraded_read(code)
    return Row(spec, code.n, overhead, code.tolerance, *costs, colour)


def table(rows: list[Row]) -> str:
    lines = [
        "| Code | Nodes | Overhead | Survives | Repair bytes | Repair requests | Degraded read |",
        "|---|---|---|---|---|---|---|",
    ]
    lines += [
        f"| `{row.spec}` | {row.n} | {row.overhead:.2f} | {row.survives} | {row.repair:.2f} "
        f"| {row.requests:.1f} | {row.degraded:.1f} |"
        for row in rows
    ]
    return "\n".join(lines) + "\n"


def plot(rows: list[Row]) -> str:
    def x(overhead: float) -> int:
        return round(60 + (overhead - 1.2) * 960)

    def y(repair: float) -> int:
        return round(500 - (repair - 3) * 64)

    def text(left: int, top: int, anchor: str, words: object, colour: str = "#333") -> str:
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}" fill="{colour}">{words}</text>'

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 940 560" '
        'font-family="sans-serif" font-size="12">',
        "<title>Storage overhead against repair traffic</title>",
        '<rect width="940" height="560" fill="white"/>',
    ]
    for overhead in (tenths / 10 for tenths in range(12, 22)):
        parts.append(f'<path d="M{x(overhead)} 24V500" stroke="#e8e8e8"/>')
        parts.append(text(x(overhead), 518, "middle", overhead))
    for repair in range(3, 11):
        parts.append(f'<path d="M60 {y(repair)}H924" stroke="#e8e8e8"/>')
        parts.append(text(52, y(repair) + 4, "end", repair))
    for row in rows:
        left, top = x(row.overhead), y(row.repair)
        across, down, anchor = LABELS[SPECS[row.spec]]
        label = f"{row.spec} ({row.survives})"
        parts.append(f'<circle cx="{left}" cy="{top}" r="5" fill="{row.colour}"/>')
        parts.append(text(left + across, top + down, anchor, label, row.colour))
    upright = text(-262, 22, "middle", "Repair: bytes read for each byte rebuilt")
    parts += [
        text(492, 545, "middle", "Overhead: bytes stored for each byte"),
        f'<g transform="rotate(-90)">{upright}</g>',
        text(914, 76, "end", "MDS: any k shards decode", MDS),
        text(914, 96, "end", "Locally repairable", LOCAL),
        text(914, 140, "end", "In brackets: the losses always survived"),
    ]
    return "\n".join([*parts, "</svg>\n"])


def render() -> dict[Path, str]:
    rows = [measure(spec) for spec in SPECS]
    page, tables = re.subn(r"(?m)^\| Code \| Nodes .*\n(\|.*\n)*", table(rows), PAGE.read_text())
    if tables != 1:
        raise ValueError(f"{PAGE.name} must have one table that starts with Code and Nodes")
    return {PAGE: page, PLOT: plot(rows)}


if __name__ == "__main__":
    for path, content in render().items():
        path.write_text(content)
