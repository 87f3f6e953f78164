"""Draws docs/performance.svg from the tables of docs/performance.md.

Run it with `python -m tests.benchmarks.chart`.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
ROW = re.compile(
    r"^\| (.+?) \|.*\| ([\d.]+) \| ([≥≤]) ([\d.]+)(, \*\*missed\*\*)? \|$", re.MULTILINE
)
MET, MISSED = "#3b7ea1", "#c4552d"


def main():
    rows = ROW.findall(PAGE.read_text())
    plt.rcParams.update({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "ecstore"})
    figure, axes = plt.subplots(figsize=(8.5, 0.24 * len(rows) + 0.8))
    for place, (_, ratio, sign, target, missed) in enumerate(rows):
        margin = (float(ratio) / float(target)) ** (1 if sign == "≥" else -1)
        axes.barh(place, margin - 1, left=1, color=MISSED if missed else MET)
    axes.set_yticks(range(len(rows)), [row[0].replace("`", "") for row in rows])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlabel("Result over its target: right of 1 is met")
    axes.spines[["top", "right"]].set_visible(False)
    figure.tight_layout(pad=2)
    figure.savefig(PAGE.with_suffix(".svg"), metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
