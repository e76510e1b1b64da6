"""Remembering what each shard holds, and noticing one that comes back without it. `rules/loss.py` has the rule.

Everything here blocks.
"""

import time
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import replace

from console.rules import loss
from console.rules.loss import Remains
from console.settings.resolve import Settings
from console.store.open_plans import OpenPlan
from console.store.shard_memory import GraphSample, Mark, ShardMemory, ShardRecord
from console.watch.state import Holding, Loss, Memory
from probes.placement import COMMONS, Placement, tenant_of

_REFRESH_S = 3600  # a record that is still about right is written again this seldom
_ABOUT_THE_SAME = 0.1
_LEAST_INHERITED = 2  # one graph that is gone may just have been deleted


def _tenants(graphs: Iterable[str], default_graph: str) -> tuple[str, ...]:
    return tuple(sorted({tenant for graph in graphs if (tenant := tenant_of(graph, default_graph))}))


def recall_tenants(settings: Settings, shards: Iterable[str], default_graph: str) -> dict[str, Holding]:
    """A dead shard cannot say whom it served."""
    memory = ShardMemory(settings)
    records = {shard: memory.recall(shard) for shard in shards}
    return {
        shard: Holding(record.listed_at, tenants=_tenants(record.graphs, default_graph), listed=False)
        for shard, record in records.items()
        if record.listed_at
    }


class LossCheck:
    """Of one round of listings."""

    def __init__(self, settings: Settings, holdings: Mapping[str, Holding], default_graph: str) -> None:
        self._memory, self._holdings, self._default_graph = ShardMemory(settings), holdings, default_graph
        records = {shard: self._memory.recall(shard) for shard, holding in holdings.items() if holding.listed}
        # Another command may have seen a shard since we did.
        now = time.time()
        self._records = {
            shard: record
            for shard, record in records.items()
            if not (record.sample and holdings[shard].at < record.sample.at <= now)
        }

    def is_known_to_be_lost(self, shard: str) -> bool:
        return self._records[shard].has_an_open_loss

    def find(self, moving: Container[str], placement: Placement | None) -> list[Loss]:
        """The shards that lack what they were last seen with. What a rebalance is `moving` is left to its witnesses."""
        inherited = self._inherited_samples(placement)
        losses = []
        for shard, record in self._records.items():
            if _has_evicted(self._holdings[shard]):  # until it restarts, that is the finding
                continue
            sample = record.sample or inherited.get(shard)
            gone = self._lost_graphs(record, sample, moving, placement) if sample else []
            has_erased_nodes = record.has_a_confirmed_loss and record.lost_by_eviction  # whatever the counts show
            if sample and (gone or has_erased_nodes):
                affected = gone if gone and record.lost_by_eviction else {*record.graphs, *gone}
                tenants = _tenants(affected, self._default_graph)
                found = Loss(shard, sample.at, sample.graphs, tuple(gone), self._backups_of(record), tenants)
                losses.append(replace(found, was_evicted=record.lost_by_eviction))
            elif record.has_a_confirmed_loss:
                tenants = _tenants(record.graphs, self._default_graph)
                found_at = record.marked_at(Mark.CONFIRMED)
                losses.append(Loss(shard, found_at, 0, (), self._backups_of(record), tenants, was_reported=True))
        return losses

    def find_by_witness(self, plans: Mapping[OpenPlan, frozenset[str]], placement: Placement | None) -> list[Loss]:
        """The shards that have lost an open plan's witness, since clients may have begun to use the new copies."""
        if any(holding.locks for holding in self._holdings.values()):  # a step is running, and may be removing them
            return []
        losses = []
        for plan, graphs in plans.items():
            if not (plan.phase.clients_may_use_targets and not plan.phase.finished):
                continue
            owners = Placement(plan.new, placement.affinity if placement else None)
            for shard in {end for source, target, _ in plan.flows for end in (source, target)} & self._records.keys():
                holding, record = self._holdings[shard], self._records[shard]
                if plan.id not in holding.plans and holding.at > plan.at and shard in plan.new:
                    had = {graph for graph in {*graphs, *record.graphs} if owners.owner(graph) == shard}
                    tenants, backups = _tenants(had, self._default_graph), self._backups_of(record)
                    losses.append(Loss(shard, plan.at, len(had), tuple(sorted(had)), backups, tenants, plan.plan))
        return losses

    def note(self, losses: Collection[Loss]) -> bool:
        """Mark these, and remember what the other shards hold now. Returns False if that could not be written."""
        found = {each.shard: each for each in losses}
        is_written = True
        for shard, record in self._records.items():
            holding = self._holdings[shard]
            holding = replace(holding, sample=_with_earlier_counts(holding.sample, record))
            if _has_evicted(holding):  # the sample is kept, to show after the restart whether all of it is back
                self._note_eviction(record, holding.memory)
            elif shard not in found and not _is_up_to_date(record, holding):
                if record.lost_by_eviction:  # and all of it is back
                    self._memory.mark([shard], Mark.SETTLED)
                is_written &= self._memory.note_sample(
                    shard, [graph.name for graph in holding.graphs], holding.sample, holding.at
                )
            elif shard in found and not (record.has_an_open_loss or found[shard].is_offloaded or found[shard].plan):
                self._memory.mark([shard], Mark.LOST)
        return is_written

    def _note_eviction(self, record: ShardRecord, memory: Memory | None) -> None:
        if not (record.sample and memory):
            return
        if not record.lost_by_eviction:
            self._memory.mark([record.shard], Mark.LOST)
            self._memory.mark([record.shard], Mark.EVICTED)
        if memory.has_probably_erased and not record.has_a_confirmed_loss:  # new nodes may hide that from the counts
            self._memory.mark([record.shard], Mark.CONFIRMED)

    def _backups_of(self, record: ShardRecord) -> str | None:
        folder = self._memory.backup_folder_of(record)
        return str(folder) if folder else None

    def _inherited_samples(self, placement: Placement | None) -> dict[str, GraphSample]:
        """A sample for each shard that has none yet, made of the graphs sampled elsewhere that now belong on it."""
        samples = [record.sample for record in self._records.values() if record.sample]
        heirs: dict[str, dict[str, int | None]] = {
            shard: {} for shard, record in self._records.items() if not record.sample
        }
        if placement is None or not (samples and heirs):
            return {}
        # An owner costs one hash per shard, and the inventory has already placed most of these graphs.
        placed = {graph.name: graph.owner for holding in self._holdings.values() for graph in holding.graphs}
        sampled = {graph: nodes for sample in samples for graph, nodes in sample.nodes.items()}
        for graph, nodes in sampled.items():
            owner = placed.get(graph) or placement.owner(graph)
            if owner in heirs:
                heirs[owner][graph] = nodes
        at = min(sample.at for sample in samples)
        return {
            shard: GraphSample(at, len(graphs), graphs)
            for shard, graphs in heirs.items()
            if len(graphs) >= _LEAST_INHERITED
        }

    def _lost_graphs(
        self, record: ShardRecord, sample: GraphSample, moving: Container[str], placement: Placement | None
    ) -> list[str]:
        if sample.nodes == self._holdings[record.shard].sample:
            return []
        is_suspected = record.has_an_open_loss and sample.at < record.marked_at(Mark.LOST)
        is_excused = max(record.marked_at(Mark.SETTLED), record.marked_at(Mark.MOVED)) > sample.at
        if is_excused and not is_suspected:
            return []

        def is_judged_here(graph: str) -> bool:
            may_be_on_a_silent_shard = placement is not None and placement.owner(graph) not in self._holdings
            is_a_spare_commons = graph == COMMONS and not sample.nodes[graph]
            return not (graph in moving or may_be_on_a_silent_shard or is_a_spare_commons)

        had = {graph: nodes for graph, nodes in sample.nodes.items() if is_judged_here(graph)}

        # Clients' new rows can pass for the old ones. But with no backup folder, counts are our only news of a restore.
        enough = loss.NEARLY_ALL if self._backups_of(record) else loss.MOST

        def lost_from(shards: Collection[str]) -> list[str]:
            copies = _copies(had, [self._holdings[name] for name in shards])
            remains = {graph: Remains.by_count(nodes, copies[graph]) for graph, nodes in had.items()}
            return loss.lost_graphs(remains, is_suspected=is_suspected, enough=enough)

        return lost_from([record.shard]) and lost_from(self._holdings)  # the second is the costly one


def _has_evicted(holding: Holding) -> bool:
    """On an engine that erases what it evicts."""
    return bool(holding.memory and holding.memory.largest and holding.memory.evictions)


def _copies(wanted: Collection[str], holdings: Iterable[Holding]) -> dict[str, list[int | None]]:
    """The number of nodes in each copy of these graphs."""
    copies: dict[str, list[int | None]] = {graph: [] for graph in wanted}
    for holding in holdings:
        for graph in holding.graphs:
            if graph.name in copies:
                copies[graph.name].append(holding.sample.get(graph.name, graph.nodes))
    return copies


def _with_earlier_counts(sample: Mapping[str, int | None], record: ShardRecord) -> dict[str, int | None]:
    """A graph that is not loaded, as after a restart of 2.27, cannot be counted. Nor can it have changed."""
    earlier = record.sample.nodes if record.sample else {}
    return {graph: earlier.get(graph) if nodes is None else nodes for graph, nodes in sample.items()}


def _is_up_to_date(record: ShardRecord, holding: Holding) -> bool:
    """A sample from before a mark is not, or that mark would excuse the next loss too."""
    sample = record.sample
    if (
        sample is None
        or not 0 <= holding.at - sample.at < _REFRESH_S
        or any(at >= sample.at for at in record.marks.values())
    ):
        return False
    has_the_same_graphs = record.graphs == tuple(graph.name for graph in holding.graphs)
    return has_the_same_graphs and all(
        _is_about(nodes, sample.nodes.get(name)) for name, nodes in holding.sample.items()
    )


def _is_about(now: int | None, before: int | None) -> bool:
    if now is None or before is None:
        return now is before
    return abs(now - before) <= _ABOUT_THE_SAME * before
