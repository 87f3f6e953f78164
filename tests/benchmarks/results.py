"""One measured row, and how it is shown."""

from typing import NamedTuple

HEADER = "| Work | Against | ecstore | Peer | Ratio | Target |\n|---|---|--:|--:|--:|---|"


class Result(NamedTuple):
    work: str
    peer: str
    ours: str
    theirs: str
    ratio: float
    target: float | None = None
    at_most: bool = False
    """The ratio is of a cost, so lower is better."""

    @property
    def margin(self):
        """From 1 up, the target is met."""
        return self.target / self.ratio if self.at_most else self.ratio / self.target

    def __str__(self):
        target = ""
        if self.target:
            target = f"{'≤' if self.at_most else '≥'} {self.target:g}"
            target += ", **missed**" * (self.margin < 1)
        cells = self.work, self.peer, self.ours, self.theirs, f"{self.ratio:.2f}", target
        return f"| {' | '.join(cells)} |"


def speed(work, peer, size, comparison, target=None):
    ours, theirs = (f"{size / seconds / 1e9:.2f} GB/s" for seconds in comparison[:2])
    return Result(work, peer, ours, theirs, comparison.ratio, target)


def rate(work, peer, count, comparison):
    ours, theirs = (f"{count / seconds:.0f}/s" for seconds in comparison[:2])
    return Result(work, peer, ours, theirs, comparison.ratio)


def cost(work, peer, ours, theirs, limit):
    """`ours` and `theirs` are seconds."""
    shown = (f"{seconds * 1000:.3g} ms" for seconds in (ours, theirs))
    return Result(work, peer, *shown, ours / theirs, limit, at_most=True)
