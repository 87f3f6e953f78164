"""The codes that a pool keeps, so that its data outlives the plugins that wrote it."""

import asyncio
from collections.abc import Iterable

from ecstore.coding.code import Code
from ecstore.coding.registry import get_code
from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.records import CorruptRecordError, StoredCode
from ecstore.nodes.base import KeyMissingError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.members import Members
from ecstore.store.cluster.records import BadCopyError, no_copy
from ecstore.store.cluster.replication import put_on_majority
from ecstore.store.cluster.requests import Answers, race
from ecstore.store.runtime import Runtime


def record_of(code: Code) -> StoredCode:
    return StoredCode(tolerance=code.tolerance, attachment=code.definition)


def vet(code: Code) -> None:
    """Check a code that is new to a pool. This may take seconds."""
    if code.secrecy:
        from ecstore.coding.certify import certify  # galois is slow to import

        certify(code)
    record_of(code).encode()  # refuses one that is too large to store


class Codes:
    def __init__(self, pool: str, members: Members, runtime: Runtime) -> None:
        self._pool = pool
        self._members = members
        self._runtime = runtime
        self._known: dict[str, Code] = {}
        self._by_spec: dict[str, Code] = {}
        self._holders: dict[str, list[NodeClient]] = {}
        self._loading = asyncio.Lock()

    async def load(self, fingerprint: str, subject: str) -> Code:
        if fingerprint not in self._known:
            async with self._loading:
                if fingerprint not in self._known:
                    copies = await self._fetch(fingerprint, self._members.by_preference())
                    if not copies.values:
                        raise no_copy(f"its code, {fingerprint},", subject, copies)
        return self._known[fingerprint]

    async def choose(self, spec: str | None) -> Code:
        """The code that a spec names, or the pool's default. It need not be stored yet."""
        await self._members.connect()
        if spec is None:
            await self._members.catch_up()
            return await self.last_default()
        if spec not in self._by_spec:
            self._by_spec[spec] = await self.adopt(await self._runtime.compute(_build, spec))
        return self._by_spec[spec]

    async def last_default(self) -> Code:
        """As far as this client has heard."""
        return await self.load(self._members.descriptor.code, self._pool)

    async def adopt(self, code: Code) -> Code:
        """Take the pool's own record of a code if it has one, and otherwise vet it."""
        fingerprint = code.fingerprint
        async with self._loading:
            if fingerprint not in self._known:
                await self._fetch(fingerprint, (await self.listed()).get(fingerprint, []))
            if fingerprint not in self._known:
                await self._runtime.compute(vet, code)
                self._known[fingerprint] = code
        return self._known[fingerprint]

    async def store(self, code: Code) -> None:
        """See that a majority holds the code, as it must before a manifest names it."""
        members, fingerprint = self._members, code.fingerprint
        holders = self._holders.get(fingerprint, [])
        if fingerprint == members.descriptor.code or members.quorum.everyone(holders):
            return
        key, record = keys.CODES + fingerprint, record_of(code)
        holders = holders or await self.whole_on(key, record)
        answers = await put_on_majority(members, members.records.writer(key, record), holders)
        if not members.quorum.can_write(answers.values):
            raise UnavailableError(
                f"too few nodes took the code {code.spec}", self._pool, members.describe(answers)
            )
        self._holders[fingerprint] = list(answers.values)

    async def listed(
        self, nodes: Iterable[NodeClient] | None = None
    ) -> dict[str, list[NodeClient]]:
        """By fingerprint, which of the voters or of these nodes list each code."""
        nodes = self._members.voters if nodes is None else nodes
        pages = await self._members.ask_all(lambda node: node.listing(keys.CODES), nodes=nodes)
        found: dict[str, list[NodeClient]] = {}
        for node, page in pages.values.items():
            for fingerprint in filter(None, (keys.fingerprint_of(each.key) for each in page.keys)):
                found.setdefault(fingerprint, []).append(node)
        return found

    async def whole_on(self, key: str, record: StoredCode) -> list[NodeClient]:
        compare = self._members.records.comparer(key, record)

        async def is_whole(node: NodeClient) -> bool:
            try:
                return await compare(node)
            except KeyMissingError:
                return False

        answers = await self._members.ask_all(is_whole, nodes=self._members.voters)
        return [node for node, whole in answers.values.items() if whole]

    async def _fetch(self, fingerprint: str, nodes: list[NodeClient]) -> Answers[Code]:
        async def read(node: NodeClient) -> Code:
            reading = self._members.records.load_code(node, fingerprint)
            record = await self._members.verify_if_missing(node, reading)
            try:
                return await self._runtime.compute(_parse, record, fingerprint)
            except ValueError as error:
                raise BadCopyError(f"damaged code: {error}") from None

        copies = await race(nodes, read, self._members.hedging)
        if copies.first is not None:
            self._known[fingerprint] = copies.first
        return copies


def _build(spec: str) -> Code:
    code = get_code(spec)
    _ = code.fingerprint  # computed here, off the event loop
    return code


def _parse(record: StoredCode, fingerprint: str) -> Code:
    code = Code.from_definition(record.attachment, record.tolerance)
    if code.fingerprint != fingerprint:
        raise CorruptRecordError("it is another code")
    return code
