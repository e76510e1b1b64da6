"""Ways of breaking the product on purpose. `./dev soak breaks` shows that the twin stories notice each one.

Each is a patch that a command's process applies to itself. It fails loudly if the code that it replaces has gone.
"""

from dataclasses import replace
from unittest import mock

from console.change import delete
from console.change.drivers.classic_late import LateClassic
from console.change.merge_writer import MergeWriter
from console.rebalance.relay import dirty_keys
from console.rules.restore import RestoreCase
from console.rules.room import Room


def skip_the_check_for_room():
    return mock.patch.object(Room, "tightest", return_value=None)


def drop_embeddings_in_a_restore():
    begin = MergeWriter.__post_init__

    def without_embeddings(self):
        begin(self)
        if self.permit.session.action == "snapshot restore":
            self.stray = replace(self.stray, embeddings={})

    return mock.patch.object(MergeWriter, "__post_init__", without_embeddings)


def skip_the_targets_checkpoint():
    return mock.patch.object(LateClassic, "persist", mock.AsyncMock())


def write_embeddings_with_no_transaction():
    return mock.patch.object(LateClassic, "write_page_durably", LateClassic.write_page)


def ignore_edges_and_embeddings_in_the_relay():
    by_key = dirty_keys._by_key
    return mock.patch.object(dirty_keys, "_by_key", lambda *call: replace(by_key(*call), pairs=set(), vectors={}))


def delete_with_no_last_look():
    async def delete_at_once(shard, graph, seen):
        await delete._delete(shard, graph)
        shard.deleted.add(graph)
        return 0

    return mock.patch.object(delete, "_delete_if_still", delete_at_once)


def ignore_removals_in_a_restore():
    return mock.patch.object(RestoreCase, "keeps_removals", False)


ALL = {
    each.__name__: each
    for each in (
        skip_the_check_for_room,
        drop_embeddings_in_a_restore,
        skip_the_targets_checkpoint,
        write_embeddings_with_no_transaction,
        ignore_edges_and_embeddings_in_the_relay,
        delete_with_no_last_look,
        ignore_removals_in_a_restore,
    )
}
