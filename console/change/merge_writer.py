"""The second of two ways to write rows: merging into a graph that clients may be using. The other is `overwrite`.

Such a graph is never imported over, which would drop their writes.
"""

import asyncio
import contextlib
import itertools
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from console.change import attachments, compatibility, delete, rows
from console.change.client_writes import ClientWrites
from console.change.compatibility import refusal
from console.change.drivers.base import Traits
from console.change.overwrite import TargetChanged, require_unchanged
from console.change.permit import Permit
from console.graph import diff, rdf
from console.graph.content import Content, compute, rows_of, size_of
from console.graph.diff import Row, RowChange, RowKind
from console.graph.ledger import NodeValue
from console.graph.merge import MergeOptions, MergeResult, merge
from console.graph.row_history import edge_removals, node_removal, removals
from console.rules.verdict import Action
from console.support import text
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError
from probes.placement import COMMONS

_EDITS_AT_ONCE = 8
_SHORTEST_ROUND_S = 0.25
_ROUND_PER_LOOK = 4  # so that looking again takes at most a fifth of the time
_MOST_IDLE_ROUNDS = 5
_MOST_EMBEDDED_DURABLY = 500


@dataclass
class MergeWriter:
    """Merges `stray` into the graph that the permit names, in rounds: look, merge, edit for a moment, look again.

    The engines have no conditional write. Short rounds keep each edit close to the look that found it safe, and
    `ClientWrites` puts back a node that a client wrote in between.
    """

    permit: Permit
    graph_type: str
    stray: Snapshot
    rules: MergeOptions
    size: int  # of the stray's snapshot
    adds_in_pages: bool = False  # the rows that the graph simply lacks, before the first round
    _done: set[Row] = field(default_factory=set)

    def __post_init__(self) -> None:
        assert self.permit.verdict.action is Action.MERGE and self.permit.is_journalled
        self._owner, self._graph = self.permit.shard, self.permit.graph
        self._unfolds_rdf = False
        self.clients = ClientWrites(self._owner, self._graph, self._put_back)
        self.has_filled = False
        self.last_look: Content | None = None  # once it has run

    async def fill(self, shell: Content | None) -> Content | None:
        """Add every row in pages to a graph that is missing or empty, which is far quicker than `run`.

        Returns what the graph then holds, for `run` to check.
        """
        owner, graph = self._owner, self._graph
        wanted = compatibility.accepted(self.stray, owner, graph).rows
        why = owner.obstacle(graph) or snapshot.obstacle(wanted, owner.client.format)
        if why:
            raise refusal(why)
        await owner.require_room_for(graph, wanted)
        await owner.exporter.require_room_for(self.size)  # to read it back
        if wanted.extras or not await rows.can_add_durably(owner, wanted):
            await owner.require_checkpoint_possible()
        if graph != COMMONS and (shell is None or owner.graphs[graph] != self.graph_type):
            await self._create(shell)
            shell = await owner.read(graph)
        has_its_type = graph == COMMONS or await owner.type_of(graph) == self.graph_type
        if shell is None or not shell.seen.empty or not has_its_type:  # a client has got there first
            return shell
        if wanted.extras and wanted.extras != shell.rows.extras:  # which only an import carries
            await require_unchanged(owner, graph, shell.seen)
            without_rows = replace(wanted, nodes={}, edges=[], embeddings={}, ledger=[])
            await rows.import_over(owner, graph, snapshot.encode(without_rows, owner.client.format), "")
        owner.exporter.note_size(graph, self.size)
        await rows.add_attachments(owner, graph, wanted)
        await self._add_in_pages(wanted, shell)
        self.has_filled = True
        return await owner.read(graph)

    async def _add_in_pages(self, wanted: Snapshot, shell: Content) -> None:
        owner, graph = self._owner, self._graph
        if owner.traits.keeps_rdf_apart and rdf.is_rdf(wanted):
            folded = (node for node, properties in wanted.nodes.items() if rdf.is_folded(properties))
            self.clients.ignore([*folded, rdf.WORD.decode() + graph])
        durably = await rows.can_add_durably(owner, wanted)
        try:
            async with self.clients.watched(shell.rows):
                # Embeddings go last, once it is known which nodes the clients have taken.
                for part in (replace(wanted, embeddings={}), Snapshot(embeddings=wanted.embeddings)):
                    await rows.add_in_pages(owner, graph, part, durably=durably, clients=self.clients)
        except errors.EngineError as error:
            if not (isinstance(error, errors.TransactionConflict) or _an_end_is_gone(error)):
                raise
            return  # a client got in the way, and `run` adds the rest row by row
        if self.clients.altered:
            raise refusal(f"{owner.endpoint} altered the properties of {text.some(sorted(self.clients.altered))}")

    async def run(self, there: Content | None) -> MergeResult:
        """`there` is what the owner has just been seen to hold. Return all that was done, and every conflict."""
        clock = asyncio.get_running_loop().time
        total, idle_rounds, look_began = MergeResult(), 0, clock()
        self.stray = compatibility.accepted(self.stray, self._owner, self._graph).rows
        result = await self._merge(there)
        total.stay_deleted = result.stay_deleted
        self.rules = replace(self.rules, revived=result.revived)
        self._require_storable(rows_of(there), result)
        await self._require_room(rows_of(there), result)
        if any(edit.kind == RowKind.VECTOR for edit in result.edits) and not await self._embeds_durably():
            await self._owner.require_checkpoint_possible()
        if await self._must_create(there, result):
            await self._create(there)
        total.edits += await self._attach(result)
        self._unfolds_rdf = self._owner.traits.keeps_rdf_apart and all(
            map(rdf.can_be_read_back, (self.stray, rows_of(there)))
        )
        if there and (additions := self._additions(result, there)):
            await self._add_in_pages(diff.rows_to_write(additions, like=self.stray), there)
            look_began, there = clock(), await self._owner.read(self._graph)
            if there is None:
                raise FleetError("a client deleted it just as its rows were being added", "Run this again.")
            result = await self._merge(there)
            not_made = {edit.row for edit in result.edits}
            total.edits += [edit for edit in additions if edit.row not in not_made]
        while True:
            # What differs in a row after we have written it is a client's later write.
            known = self._done | {conflict.row for conflict in total.conflicts}
            total.conflicts += [conflict for conflict in result.conflicts if conflict.row not in known]
            todo = [edit for edit in result.edits if edit.row not in self._done and edit.kind in diff.IN_THE_GRAPH]
            if not todo:
                self.last_look = there
                self.permit.note_done(f"Merged {diff.describe(total.edits)}.")
                return total
            before = rows_of(there)
            deadline = clock() + max(_SHORTEST_ROUND_S, _ROUND_PER_LOOK * (clock() - look_began))
            async with self.clients.watched(before):
                made = await self._edit(todo, before, deadline)
            total.edits += made
            self._done |= {edit.row for edit in made}
            idle_rounds = 0 if made else idle_rounds + 1
            if idle_rounds > _MOST_IDLE_ROUNDS:
                raise FleetError(f"clients keep changing the same rows on {self._owner.endpoint}", "Run this again.")
            look_began = clock()
            there = await self._owner.read(self._graph)
            self._require_applied(made, before, there)
            result = await self._merge(there)

    def _additions(self, result: MergeResult, there: Content) -> list[RowChange]:
        """Return the edits that can go in pages. RDF values that are kept apart need a call for each node."""
        has_rdf = self._owner.traits.keeps_rdf_apart and any(map(rdf.is_rdf, (self.stray, there.rows)))
        if has_rdf or not self.adds_in_pages:
            return []
        return [edit for edit in result.edits if edit.kind in diff.IN_THE_GRAPH and not edit.dropped]

    async def _merge(self, there: Content | None) -> MergeResult:
        return await compute(self.size + size_of(there), lambda: merge(rows_of(there), self.stray, self.rules))

    async def _attach(self, result: MergeResult) -> list[RowChange]:
        """Call this before the nodes that refer to them."""
        wanted = [edit for edit in result.edits if edit.kind not in diff.IN_THE_GRAPH]
        named = {edit.row for edit in wanted}
        series, blobs = self.stray.series, self.stray.blobs
        lacking = replace(
            self.stray,
            series={name: series[name] for name in series if ("series", name) in named},
            blobs=snapshot.like(blobs, ((name, blobs[name]) for name in blobs if ("blob", name) in named)),
        )
        await rows.add_attachments(self._owner, self._graph, lacking)
        return wanted

    def _require_storable(self, have: Snapshot, result: MergeResult) -> None:
        extras = self.stray.extras
        if extras and extras != have.extras and not self.rules.only_add:
            raise refusal(f"its {', '.join(extras)} cannot be added to a live graph")
        if result.edits:
            why = snapshot.obstacle(
                replace(_after(have, result.edits), format=self.stray.format), self._owner.client.format
            )
            if why:
                raise refusal(why)

    async def _require_room(self, have: Snapshot, result: MergeResult) -> None:
        if result.edits:
            written = diff.rows_to_write(result.edits)
            nodes, vectors = ChainMap(written.nodes, have.nodes), ChainMap(written.embeddings, have.embeddings)
            await self._owner.require_room_for(self._graph, Snapshot(nodes, have.edges + written.edges, vectors))

    async def _must_create(self, there: Content | None, result: MergeResult) -> bool:
        if self._graph == COMMONS:
            return False
        if there is None:
            return bool(result.edits) or self.stray.empty
        a_shell_of_the_wrong_type = there.seen.empty and await self._owner.type_of(self._graph) != self.graph_type
        return a_shell_of_the_wrong_type and bool(result.edits)

    async def _create(self, shell: Content | None) -> None:
        owner, graph = self._owner, self._graph
        if shell is None and (why := owner.obstacle(graph)):
            raise refusal(why)
        agent = await self.permit.session.owner(graph, self.graph_type, self.permit.other_shard, owner)
        with contextlib.suppress(errors.GraphExists, TargetChanged):  # a client got there first, so its graph stays
            if shell:
                await require_unchanged(owner, graph, shell.seen)
                await delete.delete_to_create_anew(self.permit, shell.seen)
            await rows.create(owner, graph, self.graph_type, agent)

    async def _edit(self, todo: Sequence[RowChange], before: Snapshot, deadline: float) -> list[RowChange]:
        """Make edits until the deadline. Return those made."""
        made: list[RowChange] = []

        async def make(edit: RowChange) -> None:
            still_safe = edit.kind == RowKind.EDGES or await self._node_is_as_seen(edit.name, before)
            if still_safe:
                self._announce(edit)
                if await self._send(edit, before):
                    made.append(edit)

        with self._owner.asking():
            for batch in _batches(todo):
                await tasks.together(map(make, batch))
                if made and asyncio.get_running_loop().time() > deadline:
                    break
        return made

    def _announce(self, edit: RowChange) -> None:
        if self._has_rdf_values(edit):
            self.clients.ignore([edit.name])
        elif edit.kind == RowKind.NODE:
            self.clients.note(edit.name, edit.after[0] if edit.after else None)
        elif edit.kind == RowKind.VECTOR:
            self.clients.note_embedding(edit.name)

    async def _put_back(self, node: str, now: NodeValue, clients: NodeValue) -> None:
        await self._send(RowChange((RowKind.NODE, node), diff.value_of(now), diff.value_of(clients)), Snapshot())

    async def _node_is_as_seen(self, node: str, before: Snapshot) -> bool:
        if node in self.clients.removed_since_our_look:
            return False
        now, seen = await self._owner.client.node(self._graph, node), before.nodes.get(node)
        if seen is None:
            return now is None or self.clients.was_removed(node)
        if now is None:
            return False
        return snapshot.canonical(rdf.unfolded(now)) == snapshot.canonical(rdf.unfolded(seen))

    async def _send(self, edit: RowChange, before: Snapshot) -> bool:
        """Return False if a client has made the edit impossible."""
        client, graph = self._owner.writer, self._graph
        if edit.kind == RowKind.EDGES:
            return await self._send_edges(edit)
        if edit.kind == RowKind.VECTOR and await self._embeds_durably():
            try:
                await rows.patch(self._owner, graph, [edit])
            except errors.TransactionConflict:
                return False
            return True
        if edit.kind == RowKind.VECTOR:
            await client.add_embedding(graph, edit.name, snapshot.vector_floats(edit.after[0]))
        elif edit.is_removal:
            await client.remove_node(graph, edit.name)
        elif self._has_rdf_values(edit):
            marker = {rdf.WORD.decode() + graph: b""}  # which the graph needs, for its values to be found
            await attachments.unfold_rdf(client, graph, {edit.name: edit.after[0]} | marker, before.nodes)
            await client.add_node(graph, edit.name, rdf.unfolded(edit.after[0]))
        else:
            await client.add_node(graph, edit.name, edit.after[0])
        return True

    async def _embeds_durably(self) -> bool:
        """A transaction needs no checkpoint. But each commit rewrites all of the graph's embeddings."""
        return len(self.stray.embeddings) <= _MOST_EMBEDDED_DURABLY and await self._owner.pages_spare_a_checkpoint()

    def _has_rdf_values(self, edit: RowChange) -> bool:
        return self._unfolds_rdf and edit.kind == RowKind.NODE and any(map(rdf.is_folded, edit.after))

    async def _send_edges(self, edit: RowChange) -> bool:
        client, graph = self._owner.writer, self._graph
        if edit.dropped:
            await client.remove_edges(graph, *edit.pair)
        try:
            for properties in edit.edges_to_write:
                await client.add_edge(graph, *edit.pair, properties)
        except errors.EngineError as error:
            if not _an_end_is_gone(error):
                raise
            return False
        return True

    def _require_applied(self, made: Sequence[RowChange], before: Snapshot, there: Content | None) -> None:
        """A row must have changed, though perhaps again since. An engine can answer ok and keep nothing."""
        now = rows_of(there)
        put_back = [edit for edit in made if edit.kind == RowKind.NODE and self.clients.has_put_back(edit.name)]
        ours = [edit for edit in made if edit not in put_back] if put_back else made
        if ignored := _without_effect(ours, before, now, traits=self._owner.traits):
            raise FleetError(f"{self._owner.endpoint} still lacks {diff.describe(ignored)} of it", "Run this again.")


def _an_end_is_gone(error: errors.EngineError) -> bool:
    """Return whether an end of an edge that we were adding is gone."""
    return type(error) is errors.EngineError and "not found" in error.cause


def _batches(edits: Sequence[RowChange]) -> Iterator[list[RowChange]]:
    """Yield a few edits at a time, and never two kinds together, as an edge needs its nodes."""
    for _, group in itertools.groupby(edits, key=lambda edit: edit.kind):
        while batch := list(itertools.islice(group, _EDITS_AT_ONCE)):
            yield batch


def _after(have: Snapshot, edits: Sequence[RowChange]) -> Snapshot:
    """Return the rows that are written, and enough of the others to judge them: every node's name, and one vector."""
    result = diff.rows_to_write(edits)
    result.nodes = dict.fromkeys(have.nodes, b"\x80") | dict(result.nodes)
    for node in itertools.islice((node for node in have.embeddings if node not in result.embeddings), 1):
        result.embeddings[node] = have.embeddings[node]
    return result


def _without_effect(made: Sequence[RowChange], before: Snapshot, now: Snapshot, *, traits: Traits) -> list[RowChange]:
    removed_since = removals(now) - removals(before)
    changed = {change.row for change in diff.diff(before, now, exact=True)}

    def had_effect(edit: RowChange) -> bool:
        entries = edge_removals(edit.pair) if edit.kind == RowKind.EDGES else [node_removal(edit.name)]
        is_unseen = (
            edit.kind == RowKind.VECTOR and edit.name not in now.nodes and not traits.exports_vector_without_node
        )
        return edit.row in changed or is_unseen or any(entry in removed_since for entry in entries)

    return [edit for edit in made if not had_effect(edit)]
