"""Asks the voters a question, and counts only the answers of proven ones."""

import logging
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.quorum import ANY_ONE, Enough, half
from ecstore.store.cluster.requests import Answers, Request, race

T = TypeVar("T")

log = logging.getLogger(__name__)


def always(answer: object) -> bool:
    """A listing shows the absence of whatever is not in it."""
    return True


async def ask_voter(
    members: Members, node: NodeClient, question: Request[T], shows_absence: Callable[[T], bool]
) -> tuple[T, bool]:
    """A node's answer, and whether it is a vote: the node was a voter both before and after.

    An emptied node looks like one with nothing to show, so a node whose answer `shows_absence`
    must prove its identity again afterwards.
    """
    if not members.votes(node):
        await members.confirm(node)
    elif shows_absence is not always:
        members.identities.renew([node])
    # What a node answered while it was being filled does not become a vote when it is ready.
    before = members.slot_of(node)
    voter_id = before.node_id if before and members.votes(node) else None
    answer = await question(node)
    slot = await members.confirm(node, fresh=shows_absence(answer))
    return answer, slot.node_id == voter_id and members.votes(node)


async def poll(
    members: Members,
    question: Request[T],
    subject: str,
    *,
    shows_absence: Callable[[T], bool] = always,
    everyone: bool = False,
    allow_stale: bool = False,
    spread: int = 0,
) -> dict[NodeClient, T]:
    """Get enough votes to read, or raise `UnavailableError`."""

    async def vote(node: NodeClient) -> T:
        answer, counts = await ask_voter(members, node, question, shows_absence)
        if not (counts or allow_stale):
            raise NodeError("it is still being filled")
        return answer

    async def ask() -> Answers[T]:
        sets, voters = members.quorum.sets, members.voters
        if everyone or allow_stale or len(sets) > 1:
            return await members.ask_all(vote, _enough(members, allow_stale), voters)
        need = half(sets[0])
        want = max(need, members.descriptor.tolerance + 1)  # if that many respond
        return await race(
            members.by_preference(spread), vote, members.hedging, want=want, need=need
        )

    answers = await members.under_one_descriptor(ask, _enough(members, False))
    if not _enough(members, allow_stale)(answers.values):
        problem = _too_few(members, answers.values, "answered", allow_stale)
        raise UnavailableError(problem, subject, members.describe(answers))
    if not members.quorum.can_read(answers.values):
        log.warning("%r: too few nodes answered to vote; the result may be stale", subject)
    return answers.values


async def still_vote(members: Members, nodes: Sequence[NodeClient]) -> bool:
    """Whether these nodes, which have just voted, soon prove afresh to be the same voters."""
    before = {node: members.slot_of(node) for node in nodes}
    confirm = partial(members.confirm, fresh=True)
    proofs = await race(nodes, confirm, members.hedging, want=len(nodes), need=0)
    return proofs.values == before and all(map(members.votes, nodes))


async def poll_with_filling(
    members: Members, question: Request[T], subject: str, *, allow_stale: bool
) -> tuple[Answers[T], list[NodeClient]]:
    """As `poll` of everyone, but nodes being filled are heard too. Also says which ones voted."""
    filling: set[NodeClient] = set()

    async def vote(node: NodeClient) -> T:
        answer, counts = await ask_voter(members, node, question, always)
        if not counts:
            filling.add(node)
        return answer

    def enough(nodes: Collection[NodeClient]) -> bool:
        voters = [k for k in nodes if not (k in filling or members.is_filling(k))]
        return _enough(members, allow_stale)(voters)

    async def ask() -> Answers[T]:
        filling.clear()
        return await members.ask_all(vote, enough, members.voters)

    answers = await members.under_one_descriptor(ask, enough)
    voters = [node for node in answers.values if members.votes(node) and node not in filling]
    if not enough(voters):
        problem = _too_few(members, voters, "can vote", allow_stale)
        raise UnavailableError(problem, subject, members.describe(answers))
    return answers, voters


def _enough(members: Members, allow_stale: bool) -> Enough:
    return ANY_ONE if allow_stale else lambda nodes: members.quorum.can_read(nodes)


def _too_few(members: Members, nodes: Collection[NodeClient], did: str, allow_stale: bool) -> str:
    return f"no node {did}" if allow_stale else members.quorum.too_few_to_read(nodes, did)
