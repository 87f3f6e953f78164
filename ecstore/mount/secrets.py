"""Keeps a secret file secret when a program saves it by making a new file."""

import posixpath
import warnings

from ecstore.coding.code import Code
from ecstore.format.records import Manifest
from ecstore.store.namespace import tree
from ecstore.store.pool import Pool
from ecstore.util.loop import run


class Secrets:
    """Temporary, swap and backup files reach the nodes before any rename shows what they are.

    They lie beside the file, which the program looks at first. So a new file is as secret as any
    that was seen in its folder.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._seen: dict[str, set[str]] = {}
        """By folder, the fingerprints of secure codes other than the pool's default."""

    def note(self, manifest: Manifest) -> None:
        striping = manifest.striping
        if striping and striping.secret and striping.code != self._pool.members.descriptor.code:
            self._seen.setdefault(posixpath.dirname(manifest.path), set()).add(striping.code)

    def follow_move(self, old: str, new: str) -> None:
        for folder in list(self._seen):
            if folder == old or tree.is_under(folder, old):
                self._seen.setdefault(new + folder[len(old) :], set()).update(self._seen[folder])

    def code_for_new(self, path: str) -> Code:
        pool, seen = self._pool, sorted(self._seen.get(posixpath.dirname(path), ()))
        codes = [run(pool.codes.load(each, pool.catalog.full_path(path))) for each in seen]
        return max([run(pool.codes.choose(None)), *codes], key=_strength)


async def code_for_rename(pool: Pool, old: str, new: str, deleted: Manifest | None) -> Code | None:
    """The code of the file that is replaced, if that is more secret than the one moved."""
    catalog = pool.catalog
    wanted = await _secure_code(
        pool, await catalog.current(await catalog.lookup(new), new) or deleted
    )
    if wanted is None:
        return None
    had = await _secure_code(pool, await catalog.resolve(old))
    if had is None:
        warnings.warn(
            f"{catalog.full_path(new)} stays secret, but the nodes have seen its new content in "
            f"the clear, as {catalog.full_path(old)}",
            stacklevel=1,
        )
    return wanted if had is None or _strength(had) < _strength(wanted) else None


async def _secure_code(pool: Pool, manifest: Manifest | None) -> Code | None:
    if not (manifest and manifest.striping and manifest.striping.secret):
        return None
    return await pool.codes.load(manifest.striping.code, pool.catalog.full_path(manifest.path))


def _strength(code: Code) -> tuple[int, int]:
    return code.secrecy, code.secret_repairs
