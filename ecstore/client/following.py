"""Keeps a local definition up with changes made elsewhere, so that it outlives its first nodes."""

import logging
from pathlib import Path

from ecstore.store.definition import Definition, load_definition, save_definition
from ecstore.store.pool import Pool
from ecstore.util.tasks import spawn
from ecstore.util.threads import blocking

log = logging.getLogger(__name__)


class Follower:
    def __init__(self, pool: Pool, home: Path) -> None:
        self._pool = pool
        self._home = home
        self._saved = pool.definition
        self._epoch = pool.definition.epoch
        self._saving = False

    def catch_up(self) -> None:
        """Call it when the descriptor is known to have won."""
        pool, members = self._pool, self._pool.members
        descriptor = members.descriptor
        if self._saving or not self._epoch or self._epoch >= descriptor.epoch:
            return
        # A replacement that was cut short may still need its old node's address.
        is_filling = any(map(members.is_filling, members.nodes.values()))
        if descriptor.format == 1 or is_filling or members.clients.awaited(descriptor):
            return
        self._epoch, latest = descriptor.epoch, pool.current_definition()
        if (latest.nodes, latest.voters) != (self._saved.nodes, self._saved.voters):
            self._saving = True
            spawn(blocking(self._save, latest))

    def _save(self, latest: Definition) -> None:
        try:
            if load_definition(latest.name, self._home) in (self._saved, self._pool.definition):
                save_definition(latest, self._home)
                self._saved = latest
        except (OSError, ValueError) as error:  # the next client tries again
            log.info("the definition of %s was not brought up to date: %s", latest.name, error)
        finally:
            self._saving = False
