"""What a restore is about to do with each graph in question, and afterwards, what it did."""

import enum
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import msgspec

from console.backup.history import Version
from console.graph.sql_table import TABLE
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome, by_reason
from probes.errors import FleetError
from probes.placement import tenant_of

_CONFLICTS_SHOWN = 20
_REMARKS_SHOWN = 5
_NAMES_SHOWN = 20
_SECONDS_A_GRAPH, _BYTES_A_SECOND = 0.02, 2e6  # as `./dev bench restore-2.23` measures them


class GraphResult(enum.StrEnum):
    RESTORED = "restored"
    MERGED = "merged"
    REPLACED = "replaced"
    UNCHANGED = "unchanged"  # it had all that was saved
    LEFT_ALONE = "left alone"
    SET_ASIDE = "set aside"  # another run can restore it
    MISSING = "missing"  # there is nothing to restore it from

    @property
    def was_written(self) -> bool:
        return self in (GraphResult.RESTORED, GraphResult.MERGED, GraphResult.REPLACED)

    @property
    def is_a_failure(self) -> bool:
        return self in (GraphResult.SET_ASIDE, GraphResult.MISSING)


_INTENTIONS = {
    GraphResult.RESTORED: "missing or empty, to be restored",
    GraphResult.MERGED: "with content, to be merged: what clients wrote stays",
    GraphResult.REPLACED: "with content, to be archived and REPLACED",
    GraphResult.UNCHANGED: "with content, to be compared and not changed",
    GraphResult.LEFT_ALONE: "to be left alone",
    GraphResult.SET_ASIDE: "that cannot be restored yet",
    GraphResult.MISSING: "that no backup has",
}


@dataclass
class GraphReport:
    graph: str
    shard: str
    result: GraphResult
    version: Version | None = None
    why: str = ""  # whole sentences
    previous: str | None = None  # the archive of what the shard held before
    conflicts: tuple[str, ...] = ()  # rows in which the shard kept its own value
    is_affected: bool = False  # it has lost data, whatever this run finds left to do
    change: str = ""  # in a dry run, how it differs from what was saved

    @property
    def has_lost_data(self) -> bool:
        return self.is_affected or self.result.was_written

    @property
    def words(self) -> str:
        if self.change:
            return f"{self.change} {self.why}".strip()
        if self.version and self.version.follows_a_loss and self.result.was_written:
            return f"It has what clients wrote after the loss, up to {self.version.when}. {self.why}".strip()
        if self.version and self.result.was_written:
            return f"It has what was saved at {self.version.when}. {self.why}".strip()
        if self.version and self.result is GraphResult.UNCHANGED:
            return f"It already had what was saved at {self.version.when}. {self.why}".strip()
        return self.why

    def as_json(self) -> dict[str, object]:
        version = self.version
        return {
            "graph": self.graph,
            "shard": self.shard,
            "result": self.result,
            "why": self.words,
            "saved_at": text.timestamp(version.saved_at) if version else None,
            "backup": version.backup.id if version and version.backup else None,
            "previous": self.previous,
            "conflicts": self.conflicts,
        }


@dataclass
class RestoreReport:
    graphs: dict[str, GraphReport] = field(default_factory=dict)
    tables: list[GraphReport] = field(default_factory=list)  # SQL tables, whose results are those of a graph
    outcome: Outcome = field(default_factory=lambda: Outcome("restore"))
    writers: str = ""  # whether they must be paused, in a sentence
    time: str = ""  # how --at was understood
    is_a_dry_run: bool = False

    @property
    def ok(self) -> bool:
        return not self.failed

    @property
    def failed(self) -> list[str]:
        return sorted(each.graph for each in (*self.graphs.values(), *self.tables) if each.result.is_a_failure)

    @property
    def tenants(self) -> list[str]:
        """Return the tenants who have lost what they wrote after the backup, or more."""
        return _tenants_of(each for each in self.graphs.values() if each.has_lost_data or each.result.is_a_failure)

    @property
    def estimate_s(self) -> float:
        return estimate_s([each.version.bytes for each in self.graphs.values() if each.version])

    def with_result(self, *results: GraphResult) -> list[GraphReport]:
        return [graph for _, graph in sorted(self.graphs.items()) if graph.result in results]

    def take_in_the_outcome(self) -> None:
        """Mark the graphs that a step has set aside, and count the others."""
        outcome = self.outcome
        for graph, why in outcome.set_aside.items():
            if graph in self.graphs:
                self.graphs[graph].result, self.graphs[graph].why = GraphResult.SET_ASIDE, why
        outcome.changed = sum(graph.result.was_written for graph in self.graphs.values())
        outcome.unchanged = len(self.with_result(GraphResult.UNCHANGED))
        outcome.lost_graphs = {graph.graph: graph.why for graph in self.with_result(GraphResult.MISSING)}

    def require_ok(self) -> None:
        if self.ok:
            return
        cause = f"the restore is incomplete: {text.some(self.failed)} could not be restored"
        if any(each.result is GraphResult.SET_ASIDE for each in (*self.graphs.values(), *self.tables)):
            raise FleetError(
                cause, "The reason for each graph says what to do. Another run leaves the finished graphs alone."
            )
        raise FleetError(cause, "No backup has that data, so running this again will not bring it back.")

    # Before

    def preview(self, most_graphs: int = _NAMES_SHOWN) -> list[tuple[str, str]]:
        """Return the plan as labelled lines."""
        lines = [*self._sources(), *self._intentions(most_graphs), *self._destinations()]
        notes = [("Note", note) for note in self.outcome.notes]
        if self.is_a_dry_run:  # whose report goes on to say why for each graph
            return [*lines, *notes, ("Writers", self.writers)]
        return [*lines, *(("Note", remark) for remark in self._remarks()), *notes]

    def _sources(self) -> Iterator[tuple[str, str]]:
        if self.time:
            yield "At", self.time
        sources = defaultdict(list)
        for shard, version in self._newest_by_shard().items():
            sources[version.saved_at, version.when].append(shard or str(version.file))
        for (saved_at, when), shards in sources.items():
            age = text.age(max(1.0, time.time() - saved_at))
            yield "From", f"{text.some(shards, 6)} as saved {age} ago, at {when}"
        dates = {graph.version.saved_at: graph.version for graph in self.graphs.values() if graph.version}
        if len(dates) > 1:
            oldest = dates[min(dates)]
            yield "Oldest", f"Not all were saved then. The oldest is {oldest.graph}, from {oldest.when}"

    def _intentions(self, most_graphs: int) -> Iterator[tuple[str, str]]:
        compared = {GraphResult.UNCHANGED: "the same as in the backup"} if self.is_a_dry_run else {}
        for result, intention in (_INTENTIONS | compared).items():
            if names := [graph.graph for graph in self.with_result(result)]:
                yield "Graphs", f"{len(names):,} {intention}: {text.some(names, most_graphs)}"
        for each in self.tables:
            yield "Table", f"{each.graph}, on {each.shard}: {_INTENTIONS[each.result]}"
        if affected := _tenants_of(each for each in self.graphs.values() if each.has_lost_data):
            yield "Tenants", f"{len(affected):,} affected: {text.some(affected, _NAMES_SHOWN)}"

    def _destinations(self) -> Iterator[tuple[str, str]]:
        if onto := Counter(graph.shard for graph in self.graphs.values() if graph.result.was_written):
            yield "Onto", text.some([f"{shard} ({count:,})" for shard, count in onto.most_common()], 6)
            yield "Time", f"roughly {text.age(self.estimate_s)} on a fast link, and longer on a slow one"

    def _remarks(self) -> list[str]:
        written = sorted(
            (each.graph, each.why) for each in self.graphs.values() if each.why and each.result.was_written
        )
        spared = by_reason({graph.graph: graph.why for graph in self.with_result(GraphResult.LEFT_ALONE)})
        return [
            *[f"{name}: {why}" for name, why in written][:_REMARKS_SHOWN],
            *[f"{text.some(names)} will be left alone. {why}" for why, names in spared.items()][:_REMARKS_SHOWN],
        ]

    @property
    def question(self) -> str:
        if len(self.graphs) != 1:
            return f"Restore them? {self.writers}"
        (only,) = self.graphs.values()
        size = f" ({text.plural(only.version.nodes, 'node')})" if only.version else ""
        return f"Restore {only.graph}{size} on {only.shard}? {self.writers}"

    # After

    def summary(self) -> str:
        counts = Counter(graph.result for graph in self.graphs.values())
        if not counts:
            return "There was no graph to restore." + " This is what became of the SQL tables:" * bool(self.tables)
        if self.is_a_dry_run:
            return "This was a dry run, so nothing was changed. Without --dry-run, each graph would be:"
        words = f"Graphs: {', '.join(f'{counts[result]:,} {result}' for result in GraphResult if counts[result])}."
        if any(result.was_written for result in counts):
            words += " What was written is verified and on disk."
        return words

    def lines(self) -> list[tuple[str, str]]:
        """Every graph is named. Those with the same story share a line."""
        stories = defaultdict(list)
        for result in GraphResult:
            for graph in (*self.with_result(result), *(each for each in self.tables if each.result is result)):
                stories[str(result), graph.shard, graph.words].append(graph.graph)
        lines = [
            (result, f"{', '.join(names)} on {shard}: {words}") for (result, shard, words), names in stories.items()
        ]
        for name, graph in sorted(self.graphs.items()):
            if graph.conflicts:
                rows = text.some(graph.conflicts, _CONFLICTS_SHOWN)
                lines.append(("kept", f"{name} kept the shard's value, and not the saved one, where {rows}."))
        if self.is_a_dry_run:
            return lines
        lines += [("archived", words) for words in self._archived()]
        lines += [("note", note) for note in self.outcome.notes]
        if affected := _tenants_of(each for each in self.graphs.values() if each.has_lost_data):
            lines.append(("tell", f"These tenants may have lost data, and should be told: {', '.join(affected)}."))
        if waiting := _tenants_of(self.with_result(GraphResult.SET_ASIDE)):
            lines.append(("waiting", f"These tenants have a graph that is not restored yet: {', '.join(waiting)}."))
        return lines

    def _archived(self) -> list[str]:
        files = {name: graph.previous for name, graph in sorted(self.graphs.items()) if graph.previous}
        if len(files) <= _REMARKS_SHOWN:
            return [f"What {name} held before is in {file}" for name, file in files.items()]
        history = Command("audit", "--graph", "GRAPH")
        return [f"What {len(files):,} of these graphs held before is in the archive. {history} names the file."]

    def as_json(self) -> dict[str, object]:
        now = time.time()
        backups = {
            shard: {"id": each.backup.id, "at": text.timestamp(each.saved_at), "age_s": round(now - each.saved_at, 1)}
            for shard, each in self._newest_by_shard().items()
            if each.backup
        }
        return {
            "ok": self.ok,
            "dry_run": self.is_a_dry_run,
            "estimate_s": round(self.estimate_s, 1),
            "backups": backups,
            "graphs": [graph.as_json() for _, graph in sorted(self.graphs.items())],
            "tables": [
                {"table": each.graph.removeprefix(TABLE), "shard": each.shard, "result": each.result, "why": each.why}
                for each in self.tables
            ],
            "conflicts": {name: graph.conflicts for name, graph in self.graphs.items() if graph.conflicts},
            "tenants": self.tenants,
            **msgspec.to_builtins(self.outcome),
        }

    def _newest_by_shard(self) -> dict[str, Version]:
        versions = [graph.version for graph in self.graphs.values() if graph.version]
        versions.sort(key=lambda version: (version.backup.sequence if version.backup else 0, version.saved_at))
        return {version.shard: version for version in versions}


def estimate_s(sizes: Collection[int]) -> float:
    """Return roughly how long it takes to restore graphs of these sizes."""
    return 1 + len(sizes) * _SECONDS_A_GRAPH + sum(sizes) / _BYTES_A_SECOND


def _tenants_of(graphs: Iterable[GraphReport]) -> list[str]:
    return sorted(set(filter(None, (tenant_of(each.graph) for each in graphs))))
