"""The safety rules of packs and indexes, how to take each one out, and what then goes wrong."""

from ecstore.maintenance.gc import dead_rows
from ecstore.maintenance.gc.under_rows import ManifestsUnderRows
from ecstore.maintenance.membership.fill_names import NameFill
from ecstore.maintenance.repair.indexes import IndexRepair
from ecstore.store.cluster.members import Members
from ecstore.store.namespace.catalog import Catalog
from ecstore.store.namespace.rows import Rows
from ecstore.store.read.reader import Reader
from ecstore.store.write import merging, settling
from ecstore.store.write.batch import Batch
from ecstore.store.write.changes import Publisher
from ecstore.store.write.index_upload import IndexUpload
from ecstore.store.write.reclaim import LooseUnderRows
from ecstore.store.write.writer import Writer
from tests.simulator import index_scenarios as s
from tests.simulator import index_upkeep as u
from tests.simulator.mutation import Rules

RULES = Rules()
rule = RULES.add

# fmt: off

# Packs first, then parts, then the head on a majority.
rule("packs-first", s.slow_pack, "published early",
     (Writer.finish, "await self._drain(0)", "self._is_pack or await self._drain(0)"))
rule("parts-first", s.part_misses_one_node, "published early",
     (IndexUpload._admit, "self._failures.get(node)", "None"))
rule("index-on-majority", s.index_reaches_one_node, "stale",
     (Publisher._put_index, "self._members.quorum.can_write(holders.values)", "holders.values"))
rule("one-index-for-a-pack", s.two_files_share_a_pack, "a second index",
     (Batch._publish, "await self._publisher.publish(changes, atomic=False)",
      "[await self._publisher.publish([each], atomic=False) for each in changes]"))
rule("scan-follows-writes", s.file_is_written_between_two_indexes_of_a_batch, "ranks below",
     (Publisher._look_up, "return seen, listed", "return vars(self).setdefault('s', seen), listed"))
rule("above-own-rows", s.batch_rewrites_a_row_that_it_cannot_see, "its batch's earlier",
     (Publisher._order, "self._unsettled.get(change.path)", "None"))
rule("delete-keeps-stamp", s.write_during_delete_of_tree, "false absence",
     (Publisher._order, "live.stamp, live.write_id, keys.MOVED",
      "successor_order(self._pool, live)"))
rule("settle-whole-index", s.remove_finds_half_a_transaction, "false absence",
     (settling.settle, "if entry in name.rows:", "if False:"))
rule("batch-settles-deletes", s.batch_finds_half_deleted_file, "stale",
     (Publisher.publish, "settle_all(pool, relied_on,", "settle_all(pool, [],"))

# Names and indexes are listed side by side.
rule("indexes-are-listed-again", s.names_are_listed_long_after_indexes, "false absence",
     (Catalog.with_indexes, "ended - sent > LISTING_SECONDS", "False"))
rule("manifest-outwaits-listings", s.names_are_listed_just_after_indexes, "false absence",
     (LooseUnderRows.add, " + self.WAIT_SECONDS", ""))
rule("rank-from-both-listings", s.disk_is_unmounted_between_two_listings_of_a_write, "ranks below",
     (Catalog.predecessors, "indexed and not shown.heads", "False"))
rule("vote-again-in-new-format", s.idle_client_misses_an_upgrade, "stale",
     (Members.under_one_descriptor, "if self.descriptor is descriptor:", "if True:"))
rule("damaged-page-is-not-empty", s.every_copy_of_a_page_rots, "stale",
     (Rows._do_without, "raise unreadable(error, self._subject) from None",
      "holders.pop(error.name)"))

# Merging.
rule("merge-takes-majority-only", s.merge_meets_unreadable_index, "is hidden",
     (merging.by_tier, "pool.members.quorum.can_write(holders[name])", "True"))
rule("merge-drops-no-row", s.merge_meets_tombstone, "goes before what it hides",
     (merging.every_row, "name.rows.values()", "[name.rows[name.live]] if name.live else []"))
rule("merge-sorts-last", s.slow_clock_merges_between_two_pages, "false absence",
     (merging.merge, "keys.created_ns(max(inputs).id) + 1", "0"))
rule("output-on-majority", s.merge_reaches_one_node, "unreadable",
     (merging.merge, "if not enough(took.values):", "if False:"))
rule("output-on-that-node", s.merge_misses_one_node, "has nothing newer",
     (merging.merge, ", nodes=merged.holders", ""))
rule("output-is-compared", s.merge_loses_a_row_in_memory, "has nothing newer",
     (merging._compare, "!= expected", "is None"))

# Repair and replacement.
rule("unreadable-index-stays", u.repair_meets_unreadable_index, "is hidden",
     (IndexRepair.settle, "await self.is_fit_to_spread(health)", "True"))
rule("leftover-needs-successor", u.repair_cannot_give_a_node_the_merged_index, "has nothing newer",
     (IndexRepair._remove_leftover, "filter(can_do_without, health.holders)", "health.holders"))
rule("filling-node-gets-indexes", u.new_node_takes_no_index, "false absence",
     (NameFill.run, "await self._give_indexes()", "pass"))

# Only gc drops rows.
rule("row-outwaits-grace", u.manifest_replaces_row_during_lookup, "false absence",
     (dead_rows.DeadRows._may_stand_in, "settled and ", ""))
rule("tombstone-renewed-for-row", u.merge_lands_after_gc, "stale",
     (dead_rows.DeadRows.add, "self._renewal.is_needed(name, successor, old)", "False"))
rule("tombstone-renewed-for-manifest", u.gc_clears_deleted_manifest_during_lookup, "stale",
     (ManifestsUnderRows.add, "self._renewal.is_needed(name, successor, old)", "False"))
rule("at-a-quarter-of-the-grace", u.slow_merge_follows_slow_gc, "stale",
     (Catalog.rows_deadline, "FOR_ROWS", "2 * FOR_ROWS"))
rule("output-holds-successors", u.slow_clock_overwrites_between_two_pages, "false absence",
     (dead_rows._inputs, "*shown, ", ""))
rule("relocation-keeps-order", u.write_during_repack, "makes up the version",
     (Publisher._row, "if change.relocates:", "if False:"))
rule("relocation-is-whole", u.repack_misses_one_node, "weaker",
     (Publisher._check_shards, "must_be_whole = True", "must_be_whole = False"))
rule("open-file-follows-repack", u.open_file_is_repacked, "nothing replaced it",
     (Reader._follow, "await self._find_again()", "pass"))
