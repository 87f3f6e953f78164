"""Turns what a sync found, and each file's outcome, into its report."""

from dataclasses import dataclass, field
from typing import Literal

from ecstore.maintenance.reports import SyncReport
from ecstore.transfer.sync.diff import (
    Diff,
)
from ecstore.transfer.sync.inventory import Inventory

Verdict = Literal["unchanged", "updated", "copied", "failed"]


@dataclass
class Outcome:
    size: int
    verdict: Verdict = "failed"
    sent: int | None = None
    """The size that an upload stored, which need not be the one that was listed."""
    resumed: int = 0
    error: str = ""
    missing: bool = False
    """Whether it failed in the way that it would if the source's file was gone."""
    warnings: list[str] = field(default_factory=list)
    shown: int = 0
    """How much of `size` the progress has counted."""


@dataclass
class Findings:
    report: SyncReport
    ours: Inventory = field(default_factory=Inventory)
    theirs: Inventory = field(default_factory=Inventory)
    diff: Diff = field(default_factory=Diff)
    vanished: set[str] = field(default_factory=set)
    incomplete: str | None = None
    """Why it is not safe to delete."""

    def add_diff(self, delete: bool) -> None:
        ours, theirs, plan, report = self.ours, self.theirs, self.diff, self.report
        self.vanished.update(ours.vanished)
        for side, found in ("source", ours), ("target", theirs):
            for name, why in found.unlisted.items():
                report.errors[name] = f"cannot be listed in the {side}: {why}"
                self.incomplete = f"part of the {side} could not be listed"
            report.skipped |= {name: f"it is {what}" for name, what in found.guarded.items()}
        for name, what in ours.others.items():
            report.errors[name] = f"not stored: it is {what}"
        report.errors |= plan.refused
        report.skipped |= dict.fromkeys(ours.empty_folders, "a pool has no empty folders")
        if delete:
            for name, what in plan.kept.items():
                report.skipped[name] = f"not deleted: it is {what}, which no pool could have held"
        if plan.refused:
            self.incomplete = "some files could not be copied"
        if not ours.files:
            self.incomplete = "the source has no files"

    def add_outcome(self, name: str, outcome: Outcome) -> None:
        report = self.report
        report.warnings += [text for text in outcome.warnings if text not in report.warnings]
        if outcome.verdict == "failed":
            report.errors[name] = outcome.error
            # It may be a file that was renamed, and the old name then has the only copy.
            self.incomplete = self.incomplete or "some files could not be copied"
        elif outcome.verdict == "copied":
            report.copied.append(name)
            report.bytes_copied += outcome.size if outcome.sent is None else outcome.sent
            report.bytes_resumed += outcome.resumed
        elif outcome.verdict == "updated":
            report.updated.append(name)
        else:
            report.unchanged += 1

    def add_blocked(self, delete: bool) -> None:
        step = "" if delete else "; delete, or --delete, would remove it"
        for name, obstacle in self.diff.blocked.items():
            self.report.errors[name] = f"{obstacle} in the target is in its way{step}"
