"""Turns what a sync found, and each file's outcome, into its report."""

from dataclasses import dataclass, field
from typing import Literal

from ecstore.format.records import Metadata
from ecstore.maintenance.reports import SyncReport
from ecstore.transfer.local.walk import parents
from ecstore.transfer.sync.diff import (
    Diff,
)
from ecstore.transfer.sync.inventory import LINK, Inventory

Verdict = Literal["unchanged", "updated", "copied", "failed"]

SKIPPED_LINK = "it is a symbolic link, and links are skipped"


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
    linked: Metadata | None = None
    """That of a restored file which may have to be joined to its hard links."""


@dataclass
class Findings:
    report: SyncReport
    ours: Inventory = field(default_factory=Inventory)
    theirs: Inventory = field(default_factory=Inventory)
    diff: Diff = field(default_factory=Diff)
    vanished: set[str] = field(default_factory=set)
    incomplete: str | None = None
    """Why it is not safe to delete."""

    def add_diff(self, delete: bool, skip_links: bool, old_pool: str | None) -> None:
        """`old_pool` names the target's, if that is of format 1."""
        step = f"; run 'ecstore upgrade {old_pool}'" if old_pool else ""
        ours, theirs, plan, report = self.ours, self.theirs, self.diff, self.report
        self.vanished.update(ours.vanished)
        for side, found in ("source", ours), ("target", theirs):
            for name, why in found.unlisted.items():
                report.errors[name or "."] = f"cannot be listed in the {side}: {why}"
                self.incomplete = f"part of the {side} could not be listed"
            report.skipped |= {name: f"it is {what}" for name, what in found.guarded.items()}
        for name, what in ours.others.items():
            if what == LINK and skip_links:
                report.skipped[name] = SKIPPED_LINK
            else:
                report.errors[name] = f"not stored: it is {what}{step if what == LINK else ''}"
        report.errors |= plan.refused
        report.skipped |= dict.fromkeys(
            ours.empty_folders, f"a format 1 pool has no empty folders{step}"
        )
        if delete:
            for name, what in plan.kept.items():
                why = f"not deleted: it is {what}, which the source could not have held"
                report.skipped[name] = SKIPPED_LINK if what == LINK and skip_links else why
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
        diff = self.diff
        told = {
            folder for name in (*diff.blocked, *diff.blocked_folders) for folder in parents(name)
        }
        empty = [name for name in diff.blocked_folders if name not in told]
        for name, obstacle in (diff.blocked | dict.fromkeys(empty, "a file or link")).items():
            self.report.errors[name] = f"{obstacle} in the target is in its way{step}"
