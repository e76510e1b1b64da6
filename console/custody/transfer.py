"""Putting content on a target and proving it is there, without touching content that we did not put there."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from console.custody.archive import DamagedArchive
from console.custody.content import Content, Seen, compute, contains, raw_hash
from console.custody.journal import Journal
from console.custody.move import End, Move
from console.custody.record import GraphPhase
from console.custody.session import Session
from console.custody.shard import needs_chunks
from probes import errors
from probes.engine import snapshot
from probes.engine.snapshot import Format, Snapshot, canonical
from probes.errors import FleetError
from probes.placement import COMMONS


class TargetChanged(FleetError):
    def __init__(self, move: Move) -> None:
        super().__init__(f"something wrote to it on {move.target} just now", "Stop that client and run this again.")


@dataclass(frozen=True)
class Occupant:
    """What a target holds under a graph's name."""

    seen: Seen
    ours: bool  # we put it there, whole or in part, and nobody has touched it since
    part: Snapshot | None = None  # the rows so far, when it is half-filled
    content: Content | None = None  # when it is not ours


def content_obstacle(rows: Snapshot, target: Format) -> str | None:
    return snapshot.obstacle(rows, target) or (snapshot.non_json_row(rows) if needs_chunks(rows, target) else None)


def refusal(why: str) -> FleetError:
    return FleetError(why, "Change the graph, or give it a target of its present version.")


def _remainder(whole: Snapshot, part: Snapshot) -> Snapshot:
    """The rows of `whole` that are still to be sent, when `part` of it has been."""
    rest = Snapshot(
        nodes={node: properties for node, properties in whole.nodes.items() if node not in part.nodes},
        embeddings={node: vector for node, vector in whole.embeddings.items() if node not in part.embeddings},
    )
    sent = Counter(part.decoded().edges)
    for source, target, properties in whole.edges:
        edge = (source, target, canonical(properties))
        if sent[edge]:
            sent[edge] -= 1
        else:
            rest.edges.append((source, target, properties))
    return rest


class Transfer:
    def __init__(self, session: Session, journal: Journal, owners: Mapping[str, str]) -> None:
        self.session = session
        self.journal = journal
        self.owners = owners

    async def occupant(self, move: Move, limit: int) -> Occupant | None:
        record = self.journal.get(move)
        found = await self.session.shards[move.target].look(move.graph, limit, record.target)
        if not isinstance(found, Content):
            return Occupant(found, found.digest in record.ours) if found else None
        if found.seen.digest not in record.ours:
            for name in record.partial:
                with contextlib.suppress(DamagedArchive):  # then nothing proves it ours
                    whole = await asyncio.to_thread(self.session.archive.read, name)
                    if await asyncio.to_thread(contains, whole.rows, found.rows):
                        return Occupant(found.seen, True, found.rows)
        ours = found.seen.digest in record.ours
        return Occupant(found.seen, ours, content=None if ours else found)

    async def load(
        self, move: Move, graph_type: str, content: Content, archive: str, there: Occupant | None, limit: int
    ) -> None:
        """Make the target hold `content`, which this consumes. The caller has decided that `there` may go."""
        source, target = self.session.shards.get(move.source), self.session.shards[move.target]
        form, graph, record = target.client.format, move.graph, self.journal.get(move)
        if why := target.obstacle(graph) or await compute(limit, lambda: content_obstacle(content.rows, form)):
            raise refusal(why)
        create = graph != COMMONS and (there is None or target.graphs.get(graph) != graph_type)
        owner = await self.session.owner(graph, graph_type, source, target, self.owners) if create else None

        rows, chunked = content.rows, needs_chunks(content.rows, form)
        resume = there.part if chunked and there and not create else None
        if resume and not await asyncio.to_thread(contains, rows, resume):
            resume = None
        if chunked:
            payload = snapshot.encode(replace(rows, nodes={}, edges=[], embeddings={}), form)
            decoded = await asyncio.to_thread(lambda: rows.decoded().digest())
        else:
            payload, decoded = await compute(len(content.data), lambda: content.payload(form)), None
            rows = content.rows = Snapshot()  # the parsed rows would double the memory of a large import
        content.data = b""
        replaced = [record.target.digest] if record.target else []  # it stays there if the import does not happen
        await self.journal.intend(
            move,
            phase=GraphPhase.LOADING,
            previous=record.ancestor,
            earlier=record.history(without=content.seen.digest),
            source_health=record.health(End.SOURCE),
            merged=False,
            disputed=(),
            turn=self.journal.turn,
            source=content.seen,
            archive=archive,
            ours=tuple(dict.fromkeys((*record.ours, *replaced, content.seen.digest))),
            partial=tuple(dict.fromkeys((*record.partial, archive))) if chunked else record.partial,
            decoded=decoded,
            created=record.created or there is None,
        )

        await self.session.throttle.spend(len(payload))
        if there:  # look once more, as late as we can
            export = await target.export(graph, limit)
            if export is None or raw_hash(export) != there.seen.raw:
                raise TargetChanged(move)
            del export
        if create:
            try:
                await target.create(graph, graph_type, owner, replace=there is not None)
            except errors.GraphExists:
                raise TargetChanged(move) from None
        if resume is None:
            await target.replace(graph, payload, content.seen.digest)
        else:
            rows = await asyncio.to_thread(_remainder, rows, resume)
        if chunked:
            await target.add_in_chunks(graph, rows)

    async def verify(self, move: Move, limit: int, expected: Seen | None = None) -> Seen:
        """Read the target back, after its checkpoint, and compare it with the source or what is `expected`."""
        record = self.journal.get(move)
        copy = await self.session.shards[move.target].read(move.graph, limit)
        expected = expected or record.source
        same = copy is not None and expected is not None and copy.seen.digest == expected.digest
        if copy and not same and record.decoded:
            same = record.decoded == await asyncio.to_thread(lambda: copy.rows.decoded().digest())
        if copy is None or not same:
            raise FleetError(
                f"the copy on {move.target} does not match the source",
                "The source is untouched. Run this again; if it repeats, compare them with `fleetctl snapshot diff`.",
            )
        return copy.seen
