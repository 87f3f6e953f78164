"""AWS Signature Version 4 for S3, with the body left unsigned."""

import hashlib
import hmac
import time
from collections.abc import Mapping
from urllib.parse import quote

from botocore.credentials import ReadOnlyCredentials

_UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"


def encode_query(query: Mapping[str, str]) -> str:
    """In canonical form, so that what is sent is what is signed."""
    return "&".join([f"{name}={quote(query[name], safe='')}" for name in sorted(query)])


class Signer:
    """Keeps the day's signing key, which takes longer to derive than a request does to sign."""

    def __init__(self, region: str, service: str) -> None:
        self._scope = f"{region}/{service}/aws4_request"
        self._key: tuple[object, bytes] = None, b""

    def sign(
        self, keys: ReadOnlyCredentials, method: str, path: str, query: str, headers: dict[str, str]
    ) -> None:
        """Add to `headers`, which have lowercase names. `path` and `query` are encoded."""
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        scope = f"{now[:8]}/{self._scope}"
        headers["x-amz-date"] = now
        headers["x-amz-content-sha256"] = _UNSIGNED_PAYLOAD
        if keys.token:
            headers["x-amz-security-token"] = keys.token
        names = sorted(headers)
        signed = ";".join(names)
        fields = "".join([f"{name}:{' '.join(headers[name].split())}\n" for name in names])
        request = f"{method}\n{path}\n{query}\n{fields}\n{signed}\n{_UNSIGNED_PAYLOAD}"
        text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
        signature = hmac.digest(self._signing_key(keys, scope), text.encode(), "sha256").hex()
        headers["authorization"] = (
            f"AWS4-HMAC-SHA256 Credential={keys.access_key}/{scope}, "
            f"SignedHeaders={signed}, Signature={signature}"
        )

    def _signing_key(self, keys: ReadOnlyCredentials, scope: str) -> bytes:
        source, key = self._key
        if source != (keys.secret_key, scope):
            key = f"AWS4{keys.secret_key}".encode()
            for part in scope.split("/"):
                key = hmac.digest(key, part.encode(), "sha256")
            self._key = (keys.secret_key, scope), key
        return key
