"""Reads from half the slots and writes to a majority, so that the two always meet."""

import logging
from collections.abc import Callable, Collection
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format.records import Manifest, Slot
from ecstore.nodes.base import NodeError, NodeFullError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import may_use_reserve, using_reserve
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.requests import Answers, Request, race

T = TypeVar("T")

log = logging.getLogger(__name__)


class NoRoomError(UnavailableError):
    """A change failed, and nodes that would have taken it are full."""


def full_nodes(answers: Answers[T]) -> list[NodeClient]:
    return [node for node, why in answers.failures.items() if isinstance(why, NodeFullError)]


def not_taken(problem: str, subject: str, answers: dict[str, str], full: int) -> UnavailableError:
    """The error for a change that too few nodes took, of which so many are full."""
    if not full:
        return UnavailableError(problem, subject, answers)
    count = "1 node is" if full == 1 else f"{full} nodes are"
    return NoRoomError(f"{problem}; {count} full", subject, answers)


async def poll(
    members: Members,
    question: Request[T],
    subject: str,
    *,
    shows_absence: Callable[[T], bool] = lambda answer: True,
    everyone: bool = False,
    allow_stale: bool = False,
    spread: int = 0,
) -> dict[NodeClient, T]:
    """Get complete answers from at least half the slots, or raise `UnavailableError`.

    An emptied node looks like one with nothing to show, so a node whose answer `shows_absence`
    must prove its identity again afterwards.
    """
    await members.connect()
    descriptor = members.descriptor
    need = 1 if allow_stale else descriptor.half

    async def vote(node: NodeClient) -> T:
        voter_id = await members.voter_id(node)
        answer = await question(node)
        slot = await members.confirm(node, fresh=shows_absence(answer))
        if not (allow_stale or (slot.node_id == voter_id and members.votes(node))):
            raise NodeError("it is still being filled")
        return answer

    if everyone or allow_stale:
        answers = await members.ask_all(vote, lambda nodes: len(nodes) >= need)
    else:
        want = max(need, descriptor.tolerance + 1)
        nodes = members.by_preference(spread)
        answers = await race(nodes, vote, members.hedging, want=want, need=need)
    if members.descriptor is not descriptor and not all(map(members.slot_of, answers.values)):
        # A voter was replaced meanwhile. Each repeat takes a new epoch, so this ends.
        return await poll(
            members,
            question,
            subject,
            shows_absence=shows_absence,
            everyone=everyone,
            allow_stale=allow_stale,
        )
    if len(answers.values) < need:
        problem = f"only {len(answers.values)} of {len(descriptor.slots)} nodes answered"
        raise UnavailableError(f"{problem}; {need} must", subject, members.describe(answers))
    if len(answers.values) < descriptor.half:
        log.warning("%r: too few nodes answered to vote; the result may be stale", subject)
    return answers.values


async def put_manifest(
    members: Members,
    manifest: Manifest,
    *,
    holders: Collection[NodeClient] = (),
    skip: dict[NodeClient, NodeError] | None = None,
    guard: Callable[[], None] | None,
) -> Answers[Slot]:
    """As `put_on_majority`. A tombstone frees room, so it may draw on the nodes' reserves."""
    with using_reserve(may_use_reserve() or not manifest.entry.live):
        return await put_on_majority(
            members, manifest.key, manifest.encode(), holders=holders, skip=skip, guard=guard
        )


async def put_on_majority(
    members: Members,
    key: str,
    value: bytes,
    *,
    holders: Collection[NodeClient] = (),
    skip: dict[NodeClient, NodeError] | None = None,
    guard: Callable[[], None] | None = None,
) -> Answers[Slot]:
    """Write a record to every node but its `holders`, and say which nodes now count as having it.

    The caller checks `members.has_majority` of the result.
    """
    written_as: dict[NodeClient, str] = {}

    async def put(node: NodeClient) -> None:
        written_as[node] = (await members.confirm(node)).node_id
        if node not in holders:
            await node.write(key, [value], guard)

    written = await members.ask_all(put, members.has_majority, skip=skip)
    # A node may have been replaced, and its successor filled, while the last write was under way.
    counted = await members.confirm_all(written.values, members.has_majority)
    counted.failures |= written.failures
    for node in list(counted.values):
        slot = members.slot_of(node)
        if slot is None or slot.node_id != written_as[node]:
            del counted.values[node]
            counted.failures[node] = NodeError("it was replaced")
    return counted
