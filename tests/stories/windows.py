"""The moments between a last check and its action, which docs/guarantees.md lists under what is not promised."""

from collections import defaultdict

from tests.stories.world import values_in


class Windows:
    def __init__(self, world):
        self.world = world
        self.merging = set()  # as (shard, graph)
        self.raced = set()  # as (graph, row): a client wrote it between a merge's last look and its edit
        self._unseen = defaultdict(set)  # by (shard, graph), the rows that clients wrote since our last look
        self._exported = defaultdict(set)  # by shard, graphs
        self._vouched_for = defaultdict(set)  # those of them that a ping has followed
        self._gone_since_vouched_for = set()

    def by_a_client(self, shard, graph, run):
        result, rows = self._changing(shard, run)
        self._unseen[shard, graph] |= rows
        return result

    def by_us(self, shard, method, graph, params, run):
        if method == "ToMsgpack":
            self._unseen.pop((shard, graph), None)
            self._exported[shard].add(graph)
            self._vouched_for[shard].discard(graph)
        elif method == "GetNodeProperties":
            self._unseen[shard, graph].discard(("node", params["node_id"]))
        elif method == "Ping":
            self._vouched_for[shard] |= self._exported[shard]
        elif method in ("DeleteGraph", "ClearGraph"):
            # The keeper failed after its last check, which is no different from failing after the delete.
            self.world.owed -= {value for value in self._gone_since_vouched_for if value.graph == graph}
        if (shard, graph) not in self.merging:
            return run()
        result, rows = self._changing(shard, run)
        self.raced |= {(graph, row) for row in rows & self._unseen[shard, graph]}
        return result

    def note_lost_disk(self, shard, values):
        self._gone_since_vouched_for |= {value for value in values if value.graph in self._vouched_for[shard]}

    def end_command(self):
        self._exported.clear()
        self._vouched_for.clear()
        self._gone_since_vouched_for.clear()

    def _changing(self, shard, run):
        store = self.world.fleet.shards[shard].store
        before = values_in(store)
        result = run()
        return result, {value.row for value in before ^ values_in(store)}
