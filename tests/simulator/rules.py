"""The protocol's safety rules, how to take each one out, and what then goes wrong."""

from ecstore.maintenance import recode
from ecstore.maintenance.gc import epoch
from ecstore.maintenance.gc.collector import Collector
from ecstore.maintenance.gc.survey import Survey
from ecstore.maintenance.membership import paxos
from ecstore.maintenance.membership.handover import Handover
from ecstore.maintenance.membership.paxos import Election
from ecstore.maintenance.membership.places import Place
from ecstore.maintenance.membership.replace import Replacement
from ecstore.maintenance.membership.upgrade import upgrade
from ecstore.maintenance.repair import repair
from ecstore.maintenance.repair.check import _Examination
from ecstore.store.cluster import proof, replication, voting
from ecstore.store.cluster.deadline import Deadline
from ecstore.store.cluster.identity import Identities
from ecstore.store.cluster.members import Members
from ecstore.store.codes import Codes
from ecstore.store.namespace import tree
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.namespace.recent import Recent
from ecstore.store.namespace.retention import Expiry
from ecstore.store.read import known, verdict
from ecstore.store.write import copying, deleting, draft_shards, settling
from ecstore.store.write.publish import Draft
from ecstore.store.write.writer import Writer
from tests.simulator import change_rules, index_rules
from tests.simulator import replacements as r
from tests.simulator import scenarios as s
from tests.simulator import shortcuts as c
from tests.simulator import upgrades as u
from tests.simulator.mutation import Rules

RULES = Rules(index_rules.RULES | change_rules.RULES)
rule, without = RULES.add, RULES.without

# fmt: off

# Shards first, then manifests, then reclaiming.
rule("shards-first", s.slow_shards, "published early",
     (Writer.finish, "await self._drain(0)", "pass"))
rule("write-margin", s.only_k_shards_are_taken, "published early",
     (draft_shards.write_margin, "min(code.tolerance, margin)", "0"))
rule("manifest-on-majority", s.overwrite_reaches_one_node, "stale",
     (Draft._put_manifest, "self._members.quorum.can_write(holders.values)", "holders.values"))
rule("reclaim-last", s.overwrite_reaches_one_node, "unsafe delete",
     (Draft.publish, "self.publishing = True",
      "await reclaim(self._pool, seen, list(seen.holders), online.values, {})"))

# The highest version wins.
rule("recode-keeps-stamp", s.write_during_recode, "stale",
     (recode.recode_file, "order=order", "order=None"))
rule("recode-raises-generation", s.recode_by_slow_clock, "not recoded",
     (recode.recode_file, "entry.generation + 1", "entry.generation"))
rule("move-keeps-stamp", s.write_during_move, "false absence",
     (copying.move, "(moved.stamp, moved.write_id, keys.MOVED)", "None"))
rule("move-outranks-recode", s.move_during_recode, "stale",
     (copying.move, "keys.MOVED", "moved.generation + 1"))
rule("settle-name", s.remove_finds_half_deleted_file, "stale",
     (deleting.require_live, "await settle(pool, name, path, deadline)", "pass"))
rule("settle-tree", s.tree_holds_half_deleted_file, "the file is back",
     (settling.settle_all, "settle(pool, name, path, deadline, settled)",
      "__import__('asyncio').sleep(0)"))
rule("rank-from-proven-voters", s.write_meets_dead_mount, "ranks below",
     (Draft.publish, "seen.unproven", "()"))

# A node proves its identity.
rule("markers-after-absence", s.lookup_meets_dead_mount, "false absence",
     (Catalog.lookup_prefix, "recheck or not (shown.heads or shown.page.keys)", "False"),
     (voting.still_vote, "return proofs", "return True or proofs"))
rule("markers-after-listing", s.listing_meets_dead_mount, "false absence",
     (Catalog.scan, "list_names, everyone=", "list_names, lambda _: False, everyone="))
rule("trust-expires", r.replaced_node_comes_back, "stale",
     (Identities.trusted_since, "self._runtime.steady() - TRUST_SECONDS", "-1.0"))
rule("recount-manifests", r.manifest_lands_on_replaced_node, "stale",
     (replication.put_on_majority,
      "await members.confirm_all(written.values, members.quorum.can_write)",
      "Answers(dict(written.values))"))
rule("recount-shards", r.shards_lie_on_replaced_node, "too few shards",
     (Draft.check_still_stored, "not self.shards.are_safe(", "False and ("))
rule("epoch-on-majority", r.new_epoch_reaches_one_node, "stale",
     (Election._ask, "if self._terms.allow_stale else", "if True else"))
rule("outwait-trust", r.replaced_node_comes_back, "stale",
     (paxos.outwait_trust, "2 * TRUST_SECONDS", "0"))
rule("new-node-id", r.replaced_node_comes_back, "stale",
     (Replacement._successor, "self._pool.runtime.random(16).hex()", "old.node_id"))
rule("filling-node-has-no-vote", r.lookup_meets_filling_node, "false absence",
     (voting.ask_voter, "slot.node_id == voter_id and members.votes(node)", "True"))
rule("voter-before-asked", r.node_becomes_ready_after_answering, "false absence",
     (voting.ask_voter, "slot.node_id == voter_id and ", ""))
rule("claim-epoch", r.interrupted_replacement_resurfaces, "stale",
     (Election._claims, "identity.claimed", "[]"))
rule("yield-to-higher-claim", r.two_replacements_race, "undone",
     (Election.announce, "await self._claims(prove=False)", "()"))
rule("copy-before-leaving", r.replacement_of_needed_node_is_interrupted, "unreadable",
     (Replacement._take_over, "await handover.copy_shards(survey)", "pass"),
     (Replacement._catch_up, "await handover.copy_shards(survey, node)", "pass"))
rule("needed-node-stays", r.needed_node_is_down_when_replaced, "unreadable",
     (Replacement._refuse_unavailable, "not survey.unavailable", "True"))
rule("needed-voter-stays", r.last_spare_voter_is_replaced, "unreadable",
     (Replacement._check, "not quorum.can_read(others)", "False"))
rule("secrets-after-joining", r.replacement_with_secrets_fails_to_be_announced, "no record",
     (Handover.copy_shards, "segment.striping.secret and not member", "False"))

# A change that would be unsafe if it lost takes two descriptors.
rule("two-descriptors", u.upgrade_reaches_one_node, "an old client uses",
     (upgrade, "None if base.writes_format_2 else True", "None"))
rule("second-outwaits-trust", u.old_client_still_trusts_its_descriptor, "an old client uses",
     (paxos.elect_in_two_steps, "await outwait_trust()", "pass"))
rule("first-is-announced-again", u.resumed_upgrade_reaches_one_node, "an old client uses",
     (paxos.elect_in_two_steps, "await _elect_once(pool, first, terms)",
      "(d := pool.members.descriptor).upgrading and d or await _elect_once(pool, first, terms)"))
rule("second-must-win", u.second_descriptor_reaches_one_node, "does not hold",
     (paxos._elect_once, "await election.base_has_won()", "True"))

# Requests that are sent early, and answers that are reused.
rule("known-version-is-checked", c.known_file_is_replaced_but_not_reclaimed, "stale",
     (known.read_range, " and reader.entry == last.entry", ""))
rule("known-manifest-is-checked", c.known_file_is_replaced_but_not_reclaimed, "stale",
     (known.open_known, " or manifest.entry != name.live", ""))
rule("markers-after-page", c.exists_meets_dead_mount, "false absence",
     (Catalog.first_page, "_is_complete", "lambda shown: False"))
rule("page-is-complete", c.folders_outgrow_one_page, "false absence",
     (tree._existing, "if scan.complete:", "if True:"))
rule("precondition-comes-last", c.file_appears_beside_last_shards, "replaced a file",
     (Draft.predecessors, "if ahead and not check:", "if ahead:"))
rule("early-lookup-expires", c.last_shards_take_long, "ranks below",
     (Draft.predecessors, "answered < TRUST_SECONDS", "answered < 1e9"))
rule("own-changes-are-seen", c.client_changes_what_it_has_listed, "stale",
     (Draft.publish, "self._pool.recent.forget(self.path)", "pass"))
rule("overtaken-answer-is-dropped", c.answer_is_overtaken_by_own_change, "false absence",
     (Recent.ask, " and changes == self._changes", ""))

# Nothing is deleted on a guess.
rule("reclaim-only-on-holders", s.overwrite_misses_one_node, "has nothing newer",
     (Draft.publish, "old, holders.values, places)", "old, online.values, places)"))
rule("gc-gives-before-taking", s.gc_catches_up_stale_node, "has nothing newer",
     (Collector._can_replace, "if lacking and", "if False and"))
rule("tombstone-is-alone", s.gc_after_node_missed_delete, "goes before what it hides",
     (Collector._garbage, "entries = sorted(name.holders)", "entries = [max(name.holders)]"),
     (Collector._is_alone, "return not others", "return True"))
rule("gc-hears-every-node", s.gc_while_stale_node_is_down, "goes before what it hides",
     (epoch.settled_descriptor, "raise stopped", "stopped"),
     (Members.on_every_voter, "raise error", "error"),
     (Survey._require_everyone, "raise self._stopped", "self._stopped"))
rule("tombstone-outlives-grace", s.late_manifest_after_delete, "stale",
     (Expiry.tombstone_expired, "age = self.grace_ns + self._keep_ns",
      "return not entry.live"))
rule("every-tombstone-copy-is-old", s.gc_twice_during_listing, "stale",
     (Expiry.tombstone_expired, "and all(", "and any("))
rule("orphan-by-id", s.gc_during_move_of_old_file, "lost",
     (Expiry.orphan_expired, "keys.created_ns(version_id)", "0"))
rule("orphan-by-node-time", s.gc_during_write_by_slow_clock, "lost",
     (Expiry.orphan_expired, "self.key_expired(node, key)", "True"))
rule("ages-as-of-start", s.gc_sleeps_between_its_listings, "lost",
     (Collector.run, "versions: list[str] = []",
      "versions = []; survey.expiry.now = self._pool.runtime.now_ns(); "
      "await survey.on_every_voter(survey._read_clock)"),
     (Survey.orphans, "if orphans or", "if False and"))
rule("writer-gives-up", s.writer_sleeps_before_publishing, "lost",
     (Deadline.check, "elapsed > limit", "False"))
rule("at-half-the-grace", s.slow_writer_lands_late, "lost",
     (Deadline.check, "* self._share", ""))
rule("counting-suspend", s.writer_sleeps_before_publishing, "lost",
     (Deadline._clocks, "self._runtime.steady(), self._runtime.now_ns() / 1e9",
      "(__import__('asyncio').get_running_loop().time(),)"))
rule("deadline-before-each-attempt", s.writer_sleeps_before_retry, "lost",
     (Draft._put_manifest, "guard=guard", "guard=None"))
rule("deadline-before-acknowledging", s.writer_sleeps_while_publishing, "with no shards",
     (Draft.check_still_stored, "self.deadline.check()", "pass"))
rule("repairer-gives-up", s.repairer_sleeps_past_delete, "stale",
     (repair.write_manifest, ", deadline.check)", ")"))

# Not knowing is not loss, and what was interrupted can be run again.
rule("dead-mount-is-no-loss", s.shards_are_on_dead_mount, "lost",
     (proof.verified, "await unproven(members, doubted)", "{}"))
rule("reclaimed-shards-are-no-loss", s.old_version_is_reclaimed_and_nodes_go, "lost",
     (verdict.judge, "isinstance(error, DataLossError)", "False"))
rule("superseded-is-no-loss", s.file_is_replaced_during_scrub, "lost",
     (verdict.judge, 'standing == "superseded"', "False"))
rule("offline-in-repair-is-no-loss", s.nodes_drop_during_repair, "lost",
     (proof.may_return, "fault in OBSTACLES", "False"))
rule("listing-proves-no-loss", s.mount_is_dead_while_shards_are_listed, "lost",
     (verdict.check_segment, "await read_segment(pool, segment, path)", 'DataLossError("")'))
rule("filling-node-proves-no-loss", r.secret_is_scrubbed_before_it_is_copied, "called lost",
     (proof.may_return, "members.is_filling(node)", "False"))
rule("unlisted-copy-is-no-loss", s.only_whole_manifest_is_offline, "lost",
     (_Examination._read_every_copy, "if not copies.values:", "if False:"))
rule("reclaimed-manifest-is-no-loss", s.old_manifest_is_reclaimed_and_nodes_go, "lost",
     (Catalog.current, "    raise\n", "    break\n"))
rule("damaged-old-manifest-is-no-loss", s.only_a_damaged_old_manifest_is_left_and_nodes_go, "lost",
     (Catalog.current, "name = await self.lookup_prefix(name.prefix, path)\n", "break\n"))
rule("unreachable-copy-is-no-loss", s.only_whole_tombstone_is_out_of_reach, "lost",
     (settling.settle, "read_copies(again, entry)",
      "read_copies(again, entry); copies.failures = {}"))
rule("stored-code-is-whole", s.stored_code_has_rotted, "lost",
     (Codes.store, "await self.whole_on(key, record)",
      "(await self.listed()).get(fingerprint, [])"))
rule("outgoing-node-counts", r.replacement_in_pool_of_two_is_interrupted, "cannot be resumed",
     (Replacement._outgoing, "if interrupted", "if False"))
rule("spent-marker-is-cleared", r.overtaken_replacement_leaves_its_marker, "cannot be run again",
     (Place._spent_markers, "if not (in_use", "if not (True"))
rule("gc-stops-for-new-node", r.node_is_replaced_during_gc, "does not stop",
     (Survey._ask, "self._has_changed()", "False"))
