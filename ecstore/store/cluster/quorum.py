"""Reads from half the slots and writes to a majority, so that the two always meet."""

import logging
from collections.abc import Callable, Collection
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format.records import Manifest, Slot
from ecstore.nodes.base import NodeError, NodeFullError
from ecstore.nodes.client.node_client import Link
from ecstore.nodes.local.reserve import may_use_reserve, using_reserve
from ecstore.store.cluster.members import Roster
from ecstore.store.cluster.requests import Answers, Request, race

T = TypeVar("T")

log = logging.getLogger(__name__)


class NoRoomError(UnavailableError):
    """A change failed, and nodes that would have taken it are full."""


def full_nodes(answers: Answers[T]) -> list[Link]:
    return [link for link, why in answers.failures.items() if isinstance(why, NodeFullError)]


def not_taken(problem: str, subject: str, answers: dict[str, str], full: int) -> UnavailableError:
    """The error for a change that too few nodes took, of which so many are full."""
    if not full:
        return UnavailableError(problem, subject, answers)
    count = "1 node is" if full == 1 else f"{full} nodes are"
    return NoRoomError(f"{problem}; {count} full", subject, answers)


async def poll(
    roster: Roster,
    question: Request[T],
    subject: str,
    *,
    shows_absence: Callable[[T], bool] = lambda answer: True,
    everyone: bool = False,
    allow_stale: bool = False,
    spread: int = 0,
) -> dict[Link, T]:
    """Get complete answers from at least half the slots, or raise `UnavailableError`.

    An emptied node looks like one with nothing to show, so a node whose answer `shows_absence`
    must prove its identity again afterwards.
    """
    await roster.connect()
    descriptor = roster.descriptor
    need = 1 if allow_stale else descriptor.half

    async def vote(link: Link) -> T:
        voter_id = await roster.voter_id(link)
        answer = await question(link)
        slot = await roster.confirm(link, fresh=shows_absence(answer))
        if not (allow_stale or (slot.node_id == voter_id and roster.votes(link))):
            raise NodeError("it is still being filled")
        return answer

    if everyone or allow_stale:
        answers = await roster.ask_all(vote, lambda links: len(links) >= need)
    else:
        want = max(need, descriptor.tolerance + 1)
        links = roster.by_preference(spread)
        answers = await race(links, vote, roster.hedging, want=want, need=need)
    if roster.descriptor is not descriptor and not all(map(roster.slot_of, answers.values)):
        # A voter was replaced meanwhile. Each repeat takes a new epoch, so this ends.
        return await poll(
            roster,
            question,
            subject,
            shows_absence=shows_absence,
            everyone=everyone,
            allow_stale=allow_stale,
        )
    if len(answers.values) < need:
        problem = f"only {len(answers.values)} of {len(descriptor.slots)} nodes answered"
        raise UnavailableError(f"{problem}; {need} must", subject, roster.describe(answers))
    if len(answers.values) < descriptor.half:
        log.warning("%r: too few nodes answered to vote; the result may be stale", subject)
    return answers.values


async def put_manifest(
    roster: Roster,
    manifest: Manifest,
    *,
    holders: Collection[Link] = (),
    skip: dict[Link, NodeError] | None = None,
    guard: Callable[[], None] | None,
) -> Answers[Slot]:
    """As `put_on_majority`. A tombstone frees room, so it may draw on the nodes' reserves."""
    with using_reserve(may_use_reserve() or not manifest.entry.live):
        return await put_on_majority(
            roster, manifest.key, manifest.encode(), holders=holders, skip=skip, guard=guard
        )


async def put_on_majority(
    roster: Roster,
    key: str,
    value: bytes,
    *,
    holders: Collection[Link] = (),
    skip: dict[Link, NodeError] | None = None,
    guard: Callable[[], None] | None = None,
) -> Answers[Slot]:
    """Write a record to every node but its `holders`, and say which nodes now count as having it.

    The caller checks `roster.has_majority` of the result.
    """
    written_as: dict[Link, str] = {}

    async def put(link: Link) -> None:
        written_as[link] = (await roster.confirm(link)).node_id
        if link not in holders:
            await link.write(key, [value], guard)

    written = await roster.ask_all(put, roster.has_majority, skip=skip)
    # A node may have been replaced, and its successor filled, while the last write was under way.
    counted = await roster.confirm_all(written.values, roster.has_majority)
    counted.failures |= written.failures
    for link in list(counted.values):
        slot = roster.slot_of(link)
        if slot is None or slot.node_id != written_as[link]:
            del counted.values[link]
            counted.failures[link] = NodeError("it was replaced")
    return counted
