"""Remembering what each shard holds, and noticing one that comes back without it. `rules/loss.py` has the rule."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from console.rules import loss
from console.rules.loss import Remains
from console.settings.resolve import Settings
from console.store.shard_memory import GraphSample, Mark, ShardMemory, ShardRecord
from console.watch.state import Holding, Loss
from probes.placement import COMMONS, tenant_of

_REFRESH_S = 3600  # a record that is still about right is written again this seldom
_ABOUT_THE_SAME = 0.1


def recall_tenants(settings: Settings, shards: Iterable[str], default_graph: str) -> dict[str, Holding]:
    """A dead shard cannot say whom it served. Blocks."""
    memory, recalled = ShardMemory(settings), {}
    for shard in shards:
        record = memory.recall(shard)
        if record.listed_at:
            tenants = {tenant_of(graph, default_graph) for graph in record.graphs}
            recalled[shard] = Holding(record.listed_at, tenants=tuple(sorted(filter(None, tenants))), listed=False)
    return recalled


def compare(settings: Settings, holdings: Mapping[str, Holding]) -> tuple[Loss, ...]:
    """The shards that have lost their graphs. What the others hold now is remembered. Blocks."""
    memory, losses = ShardMemory(settings), []
    for shard, holding in holdings.items():
        record = memory.recall(shard)
        if not holding.listed or (record.sample and holding.at < record.sample.at):
            continue
        gone = _lost_graphs(record, holdings)
        if record.sample and gone:
            if not record.has_an_open_loss:
                memory.mark([shard], Mark.LOST)
            folder = memory.backup_folder_of(record)
            backup = str(folder) if folder else None
            losses.append(Loss(shard, record.sample.at, record.sample.graphs, tuple(gone[:5]), backup))
        elif not _is_up_to_date(record, holding):
            _remember(memory, shard, holding)
    return tuple(losses)


def _lost_graphs(record: ShardRecord, holdings: Mapping[str, Holding]) -> list[str]:
    sample = record.sample
    if sample is None or sample.nodes == holdings[record.shard].sample:
        return []
    is_suspected = record.has_an_open_loss and sample.at < record.marked_at(Mark.LOST)
    is_excused = max(record.marked_at(Mark.SETTLED), record.marked_at(Mark.MOVED)) > sample.at
    if is_excused and not is_suspected:
        return []

    def lost_from(shards: Collection[str]) -> list[str]:
        copies = _copies(sample.nodes, [holdings[name] for name in shards])
        had = {graph: nodes for graph, nodes in sample.nodes.items() if nodes or graph != COMMONS}
        remains = {graph: Remains.by_count(nodes, copies[graph]) for graph, nodes in had.items()}
        return loss.lost_graphs(remains, is_suspected=is_suspected)

    return lost_from([record.shard]) and lost_from(holdings)  # the second is the costly one


def _copies(wanted: Collection[str], holdings: Iterable[Holding]) -> dict[str, list[int | None]]:
    """The number of nodes in each copy of these graphs."""
    copies: dict[str, list[int | None]] = {graph: [] for graph in wanted}
    for holding in holdings:
        for graph in holding.graphs:
            if graph.name in copies:
                copies[graph.name].append(holding.sample.get(graph.name, graph.nodes))
    return copies


def _is_up_to_date(record: ShardRecord, holding: Holding) -> bool:
    """A sample from before a mark is not, or that mark would excuse the next loss too."""
    sample = record.sample
    if sample is None or holding.at - sample.at >= _REFRESH_S or any(at >= sample.at for at in record.marks.values()):
        return False
    has_the_same_graphs = record.graphs == tuple(graph.name for graph in holding.graphs)
    return has_the_same_graphs and all(
        _is_about(nodes, sample.nodes.get(name)) for name, nodes in holding.sample.items()
    )


def _is_about(now: int | None, before: int | None) -> bool:
    if now is None or before is None:
        return now is before
    return abs(now - before) <= _ABOUT_THE_SAME * before


def _remember(memory: ShardMemory, shard: str, holding: Holding) -> None:
    graphs = tuple(graph.name for graph in holding.graphs)
    sample = GraphSample(holding.at, len(graphs) - 1, holding.sample)
    memory.update(shard, lambda record: replace(record, listed_at=holding.at, graphs=graphs, sample=sample))
