"""What a descriptor shows to be under way or cut short, and the command that finishes each."""

import shlex

from ecstore.maintenance.membership.voters import due_voters
from ecstore.store.pool import Pool


def unfinished_changes(pool: Pool) -> dict[str, str]:
    descriptor, name, found = pool.members.descriptor, pool.name, {}
    if descriptor.upgrading:
        found[f"the upgrade to format {descriptor.format}"] = f"ecstore upgrade {name}"
    for slot in (slot for slot in descriptor.slots if slot.leaving):
        node = pool.members.nodes.get(slot.id)
        url = node.driver.url if node else slot.url
        doing, verb = ("adding", "add") if slot.joining else ("removing", "remove")
        found[f"{doing} {node.name if node else url}"] = (
            f"ecstore node {verb} {name} {shlex.quote(url)}"
        )
    too_few = descriptor.voters and len(due_voters(pool, descriptor)) > len(descriptor.voters)
    if descriptor.next_voters or too_few:
        own = f"ecstore config {name} --code {shlex.quote(descriptor.spec)}"
        found["the change of voters"] = next(iter(found.values()), own)
    if (seconds := descriptor.next_keep_seconds) is not None:
        command = f"ecstore config {name} --keep-versions {f'{seconds}s' if seconds else 'off'}"
        found["the change of the time to keep versions"] = command
    return found
