"""Which key an SSH server must show: the one that `ssh` knows, or else the first that was seen."""

import base64
import hashlib
import hmac
import logging
import os
import re
import threading
from pathlib import Path
from typing import Any, NamedTuple

import paramiko

from ecstore.nodes.base import NodeError
from ecstore.util.home import home_folder

log = logging.getLogger(__name__)

_SSH_FILES = ("~/.ssh/known_hosts", "/etc/ssh/ssh_known_hosts")
_KEY_TYPES = ("ssh-ed25519", "ssh-rsa", "ecdsa-sha2-")
_POLICIES = {
    None: paramiko.AutoAddPolicy,
    "auto_add": paramiko.AutoAddPolicy,
    "warning": paramiko.WarningPolicy,
    "reject": paramiko.RejectPolicy,
}
_first_use = threading.Lock()


class _Entry(NamedTuple):
    path: Path
    key_type: str
    key: str
    revoked: bool


class HostKeys(paramiko.MissingHostKeyPolicy):  # type: ignore[misc]
    """paramiko is told of no keys, and so asks about each. Its own parser misses many entries."""

    def __init__(self, host: str, port: int, policy: Any) -> None:
        """`policy` is fsspec's `host_key_policy`. It decides only about hosts that are unknown."""
        self._name = (host if port == 22 else f"[{host}]:{port}").lower()
        self._own_file = home_folder() / "known_hosts"
        policy = _POLICIES.get(policy, policy)
        self._policy = policy() if isinstance(policy, type) else policy
        if not isinstance(self._policy, paramiko.MissingHostKeyPolicy):
            raise NodeError('host_key_policy must be "auto_add", "warning" or "reject"')
        self.accepted = False

    def known_first(self, algorithms: tuple[str, ...]) -> list[str]:
        """A server has several keys, and shows the first kind that is asked for."""
        known = {entry.key_type for entry in self._entries() if not entry.revoked}
        return sorted(algorithms, key=lambda a: re.sub(r"rsa-sha2-\d+", "ssh-rsa", a) not in known)

    def missing_host_key(self, client: Any, hostname: str, key: Any) -> None:
        with _first_use:
            entries = self._entries()
            known = [entry for entry in entries if not entry.revoked]
            same = [entry for entry in entries if entry.key == key.get_base64()]
            if revoked := [entry.path for entry in same if entry.revoked]:
                raise NodeError(f"its host key is revoked in {revoked[0]}")
            if known and not same:
                raise NodeError(
                    f"its host key is not the one in {known[0].path}: if {key.fingerprint} "
                    f"is its true key, remove the entry for {self._name} there"
                )
            if not known:
                self._trust_unknown(client, hostname, key)
        self.accepted = True

    def _trust_unknown(self, client: Any, hostname: str, key: Any) -> None:
        try:
            self._policy.missing_host_key(client, hostname, key)
        except paramiko.SSHException:
            raise NodeError(
                f"host_key_policy refuses its host key {key.fingerprint}, "
                f"since {_SSH_FILES[0]} does not list {self._name}"
            ) from None
        if type(self._policy) not in _POLICIES.values():  # a program's own decides each time
            return
        try:
            self._own_file.parent.mkdir(0o700, parents=True, exist_ok=True)
            with self._own_file.open("a+b") as file:
                file.seek(0)
                gap = "" if file.read()[-1:] in b"\n" else "\n"
                file.write(f"{gap}{self._name} {key.get_name()} {key.get_base64()}\n".encode())
        except OSError as error:
            log.warning("cannot remember the host key of %s: %s", self._name, error)

    def _entries(self) -> list[_Entry]:
        """What `ssh` knows overrules what was remembered, so that a new key is entered once."""
        paths = [Path(os.path.expanduser(path)) for path in _SSH_FILES]
        entries = [entry for path in paths for entry in _read(path, self._name)]
        if all(entry.revoked for entry in entries):
            entries += _read(self._own_file, self._name)
        return entries


def _read(path: Path, name: str) -> list[_Entry]:
    try:
        text = path.read_text("utf-8", "replace")
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise NodeError(f"cannot read the host keys in {path}: {error.strerror}") from None
    entries = []
    for fields in map(str.split, text.splitlines()):
        revoked = fields[:1] == ["@revoked"]
        hosts, key_type, key = [*fields[revoked:], "", "", ""][:3]
        if key_type.startswith(_KEY_TYPES) and hosts[0] not in "#@" and _matches(hosts, name):
            entries.append(_Entry(path, key_type, key, revoked))
    return entries


def _matches(hosts: str, name: str) -> bool:
    if hosts.startswith("|1|"):
        try:
            salt, digest = map(base64.b64decode, hosts[3:].split("|"))
        except ValueError:
            return False
        return hmac.digest(salt, name.encode(), hashlib.sha1) == digest
    matching = [
        pattern
        for pattern in hosts.lower().split(",")
        if re.fullmatch(
            re.escape(pattern.lstrip("!")).replace(r"\*", ".*").replace(r"\?", "."), name
        )
    ]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)
