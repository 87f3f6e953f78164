"""The safety rules of changing a pool, how to take each one out, and what then goes wrong."""

from ecstore.maintenance.gc import epoch
from ecstore.maintenance.membership import config, voters
from ecstore.maintenance.membership.add import _Addition
from ecstore.maintenance.membership.paxos import Election
from ecstore.maintenance.membership.remove import _Removal
from ecstore.maintenance.relocation import shards
from ecstore.maintenance.relocation.sources import Sources
from ecstore.maintenance.repair import scrub
from ecstore.store.cluster.quorum import Quorum
from ecstore.store.data import layout
from ecstore.store.namespace import retention
from ecstore.store.write import changes, copying, slot_choice
from ecstore.store.write.draft_shards import DraftShards
from ecstore.store.write.index_upload import IndexUpload
from ecstore.store.write.stand_ins import StandIns
from tests.simulator import drains as d
from tests.simulator import voter_changes as v
from tests.simulator.mutation import Rules

RULES = Rules()
rule = RULES.add

# fmt: off

# A descriptor may yet lose.
rule("new-slot-takes-two", v.added_node_is_named_on_one_node, "names a slot",
     (_Addition.name_slots, "with_slots(base, self._slots)",
      "with_slots(base, list(map(_admitted, self._slots)))"))
rule("gc-under-a-winner", v.gc_meets_descriptor_that_will_lose, "stale",
     (epoch.settled_descriptor, "await elect(pool, no_change)", "members.descriptor"))

# Voters change through a joint epoch.
rule("writes-need-both-sets", v.write_follows_the_fill, "false absence",
     (Quorum.can_write, "self._counts(nodes)", "self._counts(nodes)[:1]"))
rule("reads-need-both-sets", v.reader_hears_only_former_voters, "stale",
     (Quorum.can_read, "self._counts(nodes)", "self._counts(nodes)[:1]"))
rule("elections-need-both-sets", v.each_set_of_voters_elects, "was undone",
     (Election.__init__, "self._base.voter_sets", "self._base.voter_sets[:1]"))
rule("emptied-before-voting", v.removed_node_is_added_again, "stale",
     (voters._empty_newcomers, "for slot in slots", "for slot in ()"))
rule("filled-before-second-epoch", v.next_voters_have_missed_a_write, "false absence",
     (voters._fill_next_voters, "await NameFill(pool, nodes, quorum.can_write).run()", "pass"))
rule("no-undoing", v.removal_is_taken_back_in_joint_epoch, "stale",
     (voters._change_voters, "        if base.next_voters or not may_begin:",
      "        if base.next_voters:\n            return {'next_voters': None}\n"
      "        if not may_begin:"))
rule("new-voter-needs-parts", v.voter_joins_between_parts_and_head, "published early",
     (IndexUpload._require_parts, "range(self._parts)", "()"))

# Settings.
rule("default-code-first", v.default_code_is_changed, "no copy of its code",
     (config._set_code, "await pool.codes.store(code)", "pass"))
rule("longer-keep-takes-two", v.retention_is_turned_on_over_freed_row, "counts as kept",
     (retention.wanted, "descriptor.keep_seconds", "max(descriptor.keep_times)"))
rule("kept-only-since", v.retention_is_turned_on_over_freed_row, "counts as kept",
     (retention.wanted, "descriptor.kept_since_ns or 0", "0"))
rule("renewal-revives-nothing", v.tombstone_is_renewed_over_freed_row, "counts as kept",
     (retention.wanted, "first = min(", "first = max("))

# Draining.
rule("leaving-counts-as-missed", d.write_needs_its_shard_on_drained_node, "a slot is retired",
     (DraftShards.are_safe, " if not slot.leaving", ""))
rule("no-write-to-leaving", d.files_are_written_after_last_scan, "has lost a shard",
     (slot_choice.choose_slots, "members.descriptor.staying",
      "[s.model_copy(update={'leaving': False}) for s in members.descriptor.slots]"),
     (StandIns.redirect, "(*full, *leaving)", "full"))
rule("no-copy-to-leaving", d.file_is_copied_during_drain, "gets more shards",
     (copying._copy_on_nodes, "descriptor.staying", "descriptor.slots"))
rule("retire-only-what-leaves", d.node_is_taken_back_during_removal, "is retired",
     (_Removal.require_leaving, "if slot and (", "if False and ("))
rule("relocation-is-settled", d.relocation_reaches_one_node, "too few shards",
     (Sources._settle_relocation, "if is_relocation and", "if False and"))
rule("relocation-settles-source", d.drain_meets_half_a_transaction, "half a transaction",
     (changes._relies_on_newest, "change.relocates == name.newest", "False"))
rule("retired-slot-is-only-lost", d.version_names_retired_slot, "names a slot",
     (layout._contradiction, "not all(map(descriptor.has_retired, others))", "others"))
rule("repair-relocates", d.version_names_retired_slot, "stays without a shard",
     (scrub.scrub, "options.repair and first.stranded", "False"))
rule("secret-is-coded-afresh", d.secret_is_drained, "overexposed",
     (shards._restripe, "_code_afresh if source.striping.secret else ", ""))
