"""The loss check on a fleet of which this account has listed only some shards."""

import time
from unittest import mock

from console.store.shard_memory import ShardMemory
from console.watch.losses import LossCheck
from console.watch.state import Graph, Holding
from probes.placement import Placement
from tests.helpers.rig import settings_for

SHARDS = [f"tcp://shard-{number}:1" for number in range(20)]
LISTED_BEFORE, ADDED_SINCE = SHARDS[:10], SHARDS[10:]
GRAPHS = [f"g{number}" for number in range(200)]


def graphs_on(shard, shards):
    return [graph for graph in GRAPHS if Placement(shards).owner(graph) == shard]


def test_a_new_shard_is_judged_by_what_it_inherited_without_placing_every_graph_again(credentials, tmp_path):
    settings, wiped = settings_for(credentials, SHARDS, state_dir=tmp_path), ADDED_SINCE[0]
    for shard in LISTED_BEFORE:
        had = graphs_on(shard, LISTED_BEFORE)
        ShardMemory(settings).note_sample(shard, had, dict.fromkeys(had, 5), time.time() - 60)
    holdings = {}
    for shard in SHARDS:
        has = [] if shard == wiped else graphs_on(shard, SHARDS)
        graphs = tuple(Graph(name, shard, "Agent", owner=shard, nodes=5) for name in has)
        holdings[shard] = Holding(time.time(), graphs, sample=dict.fromkeys(has, 5))

    with mock.patch.object(Placement, "owner", autospec=True, side_effect=Placement.owner) as placing:
        losses = LossCheck(settings, holdings, "__commons__").find((), Placement(SHARDS))

    assert {loss.shard: sorted(loss.examples) for loss in losses} == {wiped: sorted(graphs_on(wiped, SHARDS))}
    assert placing.call_count < 2 * len(GRAPHS)
