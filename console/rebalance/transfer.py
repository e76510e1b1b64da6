"""Putting content on a target and proving it is there, without touching content that we did not put there."""

import asyncio
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

from console.rebalance.archive import DamagedArchive
from console.rebalance.content import Content, Seen, compute, contains, raw_hash
from console.rebalance.journal import Journal
from console.rebalance.merge import merge
from console.rebalance.plan import Move
from console.rebalance.session import Session
from console.rebalance.shard import needs_chunks
from probes import errors
from probes.engine import snapshot
from probes.engine.snapshot import Format, Snapshot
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


def content_obstacle(rows: Snapshot, target: Format) -> str | None:
    return snapshot.obstacle(rows, target) or (snapshot.non_json_row(rows) if needs_chunks(rows, target) else None)


def refusal(why: str) -> FleetError:
    return FleetError(why, "Change the graph, or give it a target of its present version.")


class Transfer:
    def __init__(self, session: Session, journal: Journal, owners: Mapping[str, str]) -> None:
        self.session = session
        self.journal = journal
        self._owners = owners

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
        return Occupant(found.seen, found.seen.digest in record.ours)

    async def load(
        self, move: Move, graph_type: str, content: Content, archive: str, there: Occupant | None, limit: int
    ) -> None:
        """Make the target hold `content`, which this consumes. The caller has decided that `there` may go."""
        source, target = self.session.shards.get(move.source), self.session.shards[move.target]
        form, graph, record = target.client.format, move.graph, self.journal.get(move)
        if why := target.obstacle(graph) or await compute(limit, lambda: content_obstacle(content.rows, form)):
            raise refusal(why)
        create = graph != COMMONS and (there is None or target.graphs.get(graph) != graph_type)
        owner = await self.session.owner(graph, graph_type, source, target, self._owners) if create else None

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
        await self.journal.intend(
            move,
            phase="loading",
            source=content.seen,
            archive=archive,
            ours=tuple(dict.fromkeys((*record.ours, content.seen.digest))),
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
            await target.replace(graph, payload)
        else:
            rows = (await asyncio.to_thread(merge, resume, rows)).additions
        if chunked:
            await target.add_in_chunks(graph, rows)

    async def verify(self, move: Move, limit: int) -> None:
        """Read the target back, after its checkpoint, and compare content."""
        record = self.journal.get(move)
        copy = await self.session.shards[move.target].read(move.graph, limit)
        same = copy is not None and record.source is not None and copy.seen.digest == record.source.digest
        if copy and not same and record.decoded:
            same = record.decoded == await asyncio.to_thread(lambda: copy.rows.decoded().digest())
        if copy is None or not same:
            raise FleetError(
                f"the copy on {move.target} does not match the source",
                "The source is untouched. Run this again; if it repeats, compare them with `fleetctl snapshot diff`.",
            )
        ours = (copy.seen.digest,) if record.ours else ()
        self.journal.note(move, phase="verified", target=copy.seen, ours=ours, partial=(), decoded=None)
