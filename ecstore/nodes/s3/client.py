"""Signs and sends a bucket's requests, and again after a change of region or of credentials."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import quote

from botocore.exceptions import BotoCoreError

from ecstore.nodes.base import Bytes, NodeError, Timeouts
from ecstore.nodes.progress import report_progress
from ecstore.nodes.s3.address import AWS_HOST, REGION, S3Address, bucket_namespace
from ecstore.nodes.s3.connection import ConnectionPool
from ecstore.nodes.s3.credentials import Login
from ecstore.nodes.s3.errors import NO_CREDENTIALS_FOUND
from ecstore.nodes.s3.refusals import REDIRECTS, Refusal, RefusedError
from ecstore.nodes.s3.response import Response
from ecstore.nodes.s3.session import Route, shared_session
from ecstore.nodes.s3.signing import encode_query
from ecstore.nodes.s3.workers import Workers


class Request(NamedTuple):
    method: str
    key: str = ""
    """With the node's prefix. Empty for a request to the bucket itself."""
    query: Mapping[str, str] = {}
    headers: Mapping[str, str] = {}
    body: Sequence[Bytes] | None = None
    ask_first: bool = False


class Client:
    """Making one blocks, while boto3 reads its configuration and looks for credentials."""

    def __init__(self, address: S3Address, timeouts: Timeouts, workers: Workers) -> None:
        self._address = address
        self._timeouts = timeouts
        self._workers = workers
        self._session = shared_session(address)
        self._login: Login = self._session.login
        self._move_to(address.region)
        if not address.anon:
            self._login.is_missing()  # the first look-up is not a renewal

    @property
    def route(self) -> Route:
        return self._way[0]

    async def send(self, request: Request) -> Response:
        """Return a response of success, with its body unread, or raise `RefusedError`."""
        may_move = may_renew = True
        while True:
            generation = self._login.generation
            response = await self._send_once(request)
            if response.status < 300:
                return response
            with response:
                refusal = Refusal.parse(
                    response.status, response.headers, await response.read_document()
                )
            if may_move and (region := await self._other_region(request, refusal)):
                may_move = False
                await self._workers.run(self._move_to, region)
            elif may_renew and await self._renew(generation, refusal):
                may_renew = False
            else:
                raise RefusedError(refusal)
            report_progress()

    def _move_to(self, region: str | None) -> None:
        route = self._session.route(self._address, region)
        self._way = route, ConnectionPool(route.server, self._timeouts, self._workers)

    async def _send_once(self, request: Request) -> Response:
        (route, pool), method = self._way, request.method
        path = f"{route.path}/{quote(request.key)}" if request.key else route.path or "/"
        query = encode_query(request.query)
        target = f"{path}?{'delete' if query == 'delete=' else query}" if query else path
        headers = {"host": route.server.url.netloc, **request.headers}
        if self._address.requester_pays:
            headers["x-amz-request-payer"] = "requester"
        if self._is_signed(method):
            keys = self._login.at_hand() or await self._workers.run(
                self._login.get_frozen_credentials
            )
            if route.signer:
                route.signer.sign(keys, method, path, query, headers)
            else:
                headers = await self._workers.run(
                    route.sign_with_boto3, self._address.bucket, method, target, headers
                )
        return await pool.request(method, target, headers, request.body, request.ask_first)

    def _is_signed(self, method: str) -> bool:
        """With no credentials at all, a public pool can still be read."""
        if self._address.anon:
            return False
        is_read = method in ("GET", "HEAD")
        return not (is_read and not self._address.profile and self._login.is_missing())

    async def _other_region(self, request: Request, refusal: Refusal) -> str | None:
        """Where the server says that the bucket is. `Location` is never followed."""
        makes_bucket = request.method == "PUT" and not request.key
        if not refusal.suggests_region or (makes_bucket and not refusal.region):
            return None
        region = refusal.region
        on_aws = bucket_namespace(self.route.client.meta.endpoint_url) == AWS_HOST
        if not region and (on_aws or refusal.status not in REDIRECTS):
            with await self._send_once(Request("HEAD")) as response:
                region = response.headers.get("x-amz-bucket-region", "")
        return region if REGION.fullmatch(region) else None

    async def _renew(self, generation: int, refusal: Refusal) -> bool:
        """Whether to send a refused request again. Raises if it was refused for being unsigned."""
        unsigned = self._address.anon or self._login.is_missing()
        if not (refusal.denies_access or (unsigned and refusal.is_unexplained)):
            return False
        if self._address.anon:
            raise NodeError(f"the bucket allows no such anonymous request ({refusal.label})")
        if await self._workers.run(self._login.renew, generation, refusal.blames_key):
            return True
        if unsigned:
            raise NodeError(NO_CREDENTIALS_FOUND)
        return False


def configured_endpoint(address: S3Address) -> str:
    try:
        return shared_session(address).endpoint(address)
    except (BotoCoreError, ValueError):  # the first request will say what is wrong
        return f"https://{AWS_HOST}"
