"""Keeping one graph's copy level with its source, from what the relay saw clients touch."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from console.change import delete, overwrite
from console.change.patch_limits import LARGEST_PATCH, EmbeddingStays
from console.change.permit import Permit
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.graph import diff, pages, rdf, references
from console.graph.content import Content, Fingerprint, compute
from console.graph.diff import Row, RowChange, RowKind, Value
from console.graph.move import End, Move
from console.rebalance.live import records
from console.rebalance.live.row_cache import RowCache
from console.rebalance.relay.dirty_keys import DirtyKeys
from console.rules.judge import judge
from console.rules.situation import CopyProgress, Holds, Match, Side, Situation, Step
from console.store.move_record import MoveRecord
from console.store.routes import SeriesShape
from console.store.stage import Clients
from probes import errors, tasks
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError
from probes.placement import COMMONS

_KEYS_A_READ = 500
_QUICK_TO_DIGEST = 1_000_000
_SIGNS_OF_MORE = (*references.WORDS, rdf.WORD)


class CopyAgain(FleetError):
    """No patch will do."""

    def __init__(self, cause: str = "whenever it had been copied, too much of it was written again") -> None:
        super().__init__(cause)


class Replicator:
    def __init__(self, session: Session, book: ReplicatedJournal, move: Move, rows: Snapshot | None) -> None:
        """`rows` are those that the journal has as copied; None for a graph that did not exist."""
        self.move = move
        self.is_fragile = False  # some of the copy waits for a checkpoint
        self._session, self._book = session, book
        self._may_patch: Permit | None = None
        self._source, self._target = session.ends(move)
        self._cache = None if rows is None else RowCache(rows)
        self._copied = book.get(move)
        self._size = self._copied.source.size if self._copied.source else 0
        self._changed = rows is None
        self._removed_singly: set[str] = set()
        self._feed_heads: tuple[int, int] | None = (0, 0)  # on the source and the target, when last asked
        self._is_spoilt = False  # the copy is no longer as the cache has it

    async def catch_up(self, dirty: DirtyKeys) -> None:
        self._removed_singly |= dirty.removed_singly
        self._source.removed_by_clients.setdefault(self.move.graph, set()).update(dirty.removed)
        await self._carry_blobs(dirty.blobs)
        await self._carry_series(dirty.series)
        cache = self._cache
        values = await self._read_dirty(cache, dirty) if cache and not dirty.whole else None
        if cache is None or values is None or not await self._patch(cache, cache.patch_to(values)):
            await self._catch_up_by_export(reborn=dirty.reborn)

    # Reading the source

    async def _read_dirty(self, cache: RowCache, dirty: DirtyKeys) -> dict[Row, Value] | None:
        """Return what the source now has in the rows that clients touched. Return None if only an export can tell."""
        try:
            values = await self._read_nodes_and_edges(cache, dirty)
        except errors.GraphNotFound:
            return None
        vectors = self._vectors_now(cache, dirty, values)
        if vectors is None or self._may_have_attachments(cache, dirty, values):
            return None
        return values | vectors

    async def _read_nodes_and_edges(self, cache: RowCache, dirty: DirtyKeys) -> dict[Row, Value]:
        pairs = dirty.pairs | cache.pairs_at(dirty.removed)
        nodes = dirty.nodes | {node for pair in dirty.pairs for node in pair}
        rows: list[Row] = [*((RowKind.NODE, node) for node in nodes), *((RowKind.EDGES, *pair) for pair in pairs)]
        values = await self._source.read_rows(self.move.graph, rows)
        gone = await self._source.removed_among(self.move.graph, dirty.removed)  # 2.23 may still serve these
        return values | {(RowKind.NODE, node): () for node in gone}

    def _vectors_now(self, cache: RowCache, dirty: DirtyKeys, values: Mapping[Row, Value]) -> dict[Row, Value] | None:
        """No call reads an embedding, so these follow from the clients' calls. None where that is not certain."""
        if not cache.takes_vectors(dirty.vectors.values()):  # one of a new length makes 2.23 drop all the others
            return None
        written: dict[Row, Value] = {(RowKind.VECTOR, node): (vector,) for node, vector in dirty.vectors.items()}
        removal_drops_vector = self._source.driver.removal_drops_vector
        if removal_drops_vector is None:
            return None if dirty.removed else written
        if not removal_drops_vector:
            return written
        is_back_with_a_vector = (values[RowKind.NODE, node] and cache.has_vector(node) for node in dirty.removed_last)
        if any(is_back_with_a_vector):  # its RemoveNode may not have run, as 2.23 ignores a repeated one
            return None
        return written | {(RowKind.VECTOR, node): () for node in dirty.removed_last}

    def _may_have_attachments(self, cache: RowCache, dirty: DirtyKeys, values: Mapping[Row, Value]) -> bool:
        """Return whether a touched node names, or named, a series, a blob or RDF values."""
        if not self._source.traits.stores_beside:
            return False
        for node in dirty.nodes:
            then_and_now = b"".join([node.encode(), cache.node(node) or b"", *values[RowKind.NODE, node]])
            if any(word in then_and_now for word in _SIGNS_OF_MORE):
                return True
        return False

    async def _catch_up_by_export(self, *, reborn: bool) -> None:
        graph, cache = self.move.graph, self._cache
        content = await self._source.read(graph)
        if content is None:
            await self._delete_the_copy(Holds.ABSENT)
            return
        rows, self._size = content.rows, content.seen.size
        if content.seen.unread:
            raise CopyAgain
        if not (cache and not reborn and await self._patch_to(cache, rows)):
            cache = await self._begin_anew(rows)
            if not await self._patch_to(cache, rows):
                raise CopyAgain
        if content.has_attachments:
            await self._source.fetch_blobs(graph, rows)
            await overwrite.add_attachments(self._about_to_patch(), rows)
        cache.take_attachments(rows)

    # Writing the target

    async def _patch_to(self, cache: RowCache, rows: Snapshot) -> bool:
        def patch() -> list[RowChange] | None:
            changes = list(diff.diff(cache.rows.rows_only(), rows.rows_only(), exact=True))
            gone = {change.name for change in changes if change.kind == RowKind.VECTOR and change.is_removal}
            # Removing an embedding takes a RemoveNode, which would use up the one that a client may yet send.
            if any(change.kind == RowKind.SCHEMA for change in changes) or not gone <= self._removed_singly:
                return None
            return cache.patch_to({change.row: change.after for change in changes})

        changes = await compute(self._size, patch)
        return changes is not None and await self._patch(cache, changes)

    def _permit(self, source: Holds, target: Holds) -> Permit:
        """The relay sends the graph's clients to its source, and says that they have changed it."""
        record = self._book.get(self.move)
        seen = Situation(
            step=Step.CUTOVER,
            clients=Clients.OLD,
            source=Side(source, record.health(End.SOURCE)),
            target=Side(target, record.health(End.TARGET)),
            history=CopyProgress.NONE if self._cache is None else CopyProgress.VERIFIED,
            match=Match.DIFFERENT,
            ours=True,
            merge=False,
            accepted=False,
        )
        permit = Permit(self._session, self._book, self.move, judge(seen))
        if not permit.verdict.destroys:
            raise CopyAgain(f"its copy on {self._target.endpoint} is not as fleetctl left it")
        return permit

    def _patched(self, rows: Collection[Row], hashes: Collection[str] = ()) -> MoveRecord:
        self._changed = True
        record = self._book.get(self.move)
        return records.as_patched(
            record if record.patching else records.as_patching_a_newborn(record, self._book.turn), rows, hashes
        )

    def _about_to_patch(self, rows: Collection[Row] = (), hashes: Collection[str] = ()) -> Permit:
        """It need not wait for the disk: without this record, the next run only asks."""
        if self._may_patch is None:
            # The copy was read when it was verified, and each patch since has been read back.
            self._may_patch = self._permit(Holds.CHANGED, Holds.ABSENT if self._cache is None else Holds.AS_COPIED)
            self._may_patch.note(self._patched(rows, hashes))
        else:
            self._book.note(self.move, self._patched(rows, hashes))
        return self._may_patch

    async def _patch(self, cache: RowCache, changes: Sequence[RowChange]) -> bool:
        """Patch the copy, and return False if that cannot be done."""
        graph, target = self.move.graph, self._target
        if self._is_spoilt or not overwrite.can_patch(target, changes):
            return False
        if not changes:
            return True
        permit = self._about_to_patch([change.row for change in changes], records.hashes_of(changes))
        try:
            self.is_fragile |= not await overwrite.patch(permit, changes)
        except EmbeddingStays:
            self._is_spoilt = True
            return False
        written = await target.read_rows(graph, [change.row for change in changes])
        checked = (change for change in changes if change.row in written)
        if not all(diff.is_same(change.kind, change.after, written[change.row]) for change in checked):
            raise CopyAgain(f"its copy on {target.endpoint} did not read back as it was written")
        cache.apply(changes)
        return True

    async def _delete_the_copy(self, source: Holds) -> None:
        """A client has deleted the graph, or changed it in a way that no patch can follow."""
        graph, target = self.move.graph, self._target
        copy = await target.read(graph) if self._cache else None
        if copy:
            permit = self._permit(source, await self._classify_target(copy))
            await target.settle_deletions()
            await delete.delete_copy(permit, copy.seen, self._patched([records.ANY_MAY_BE_GONE]))
            target.deleted.discard(graph)
            if graph != COMMONS:
                target.graphs.pop(graph, None)
            self.is_fragile |= graph == COMMONS or not await target.pages_spare_a_checkpoint()
        self._changed = True
        self._cache = self._may_patch = None
        self._is_spoilt = False

    async def _classify_target(self, copy: Content) -> Holds:
        if copy.seen.empty:
            return Holds.EMPTY
        is_ours = await records.is_our_patched_copy(self._session, self._book.get(self.move), copy)
        return Holds.AS_COPIED if is_ours else Holds.CHANGED

    async def _begin_anew(self, rows: Snapshot) -> RowCache:
        """Leave an empty graph on the target, if a patch can fill it with these rows."""
        graph, source, target = self.move.graph, self._source, self._target
        if rows.extras or rdf.is_rdf(rows) or pages.count(rows) > LARGEST_PATCH or target.obstacle(graph):
            raise CopyAgain
        await self._delete_the_copy(Holds.BEGUN_ANEW)
        await source.list()
        try:
            await overwrite.create_empty(
                self._about_to_patch([records.ANY_MAY_BE_GONE]), source.graphs.get(graph, "Agent")
            )
        except overwrite.TargetChanged:  # and we did not put it there, so it is for the next pass to look at
            raise CopyAgain(f"{target.endpoint} has a graph of that name") from None
        self.is_fragile |= not await target.pages_spare_a_checkpoint()  # its type, at least
        self._cache = RowCache(Snapshot(format=rows.format))
        return self._cache

    async def _carry_blobs(self, digests: Collection[str]) -> None:
        """A client names a blob in a node only after uploading it, and that may come after the reroute."""
        for digest in digests:
            if not await overwrite.copy_blob(self._source, self._target, self.move.graph, digest):
                raise CopyAgain(
                    f"a blob that a client had just uploaded could not be stored on {self._target.endpoint}"
                )

    async def _carry_series(self, series: Mapping[str, SeriesShape]) -> None:
        """A client names a series in a node only after its first points, or never."""
        for name, (bucket_ns, field_names) in series.items():
            shape = references.SeriesReference(bucket_ns=bucket_ns, field_names=field_names)
            points = await overwrite.copy_series(self._source, self._target, self.move.graph, name, shape)
            if points and self._cache and self._cache.take_series(name, points):
                self._about_to_patch()

    # The reroute

    async def feed_heads(self) -> tuple[int, int] | None:
        """Return None if the source has no change feed. It is quick when it was asked a moment ago."""
        if self._feed_heads:
            graph, (old, new) = self.move.graph, self._feed_heads
            heads = await tasks.both(self._source.feed_head(graph, old), self._target.feed_head(graph, new))
            self._feed_heads = None if heads[0] is None else (heads[0], heads[1] or 0)
        return self._feed_heads

    def quick_digest(self) -> str:
        """Return the digest of the copy as it is now.

        Of only its patched rows, if the whole would hold its writers for long.
        """
        if self._cache is None:
            return records.ABSENT
        if self._copied.source and not self._changed:
            return self._copied.source.digest
        if self._size <= _QUICK_TO_DIGEST:
            return self._cache.rows.digest()
        return self._cache.digest_of(self._book.get(self.move).patched)

    async def settle(self) -> bool:
        """After the reroute, journal what both ends had then. Return whether the source still has just that."""
        copied, graph = self._copied, self.move.graph
        found = await self._source.look(graph, None if self._changed else copied.source)
        now = found.seen if isinstance(found, Content) else found
        if self._cache is None:
            self._book.note(self.move, self._book.get(self.move).as_gone())
            return now is None or now.empty
        if copied.source and copied.target and not self._changed:
            is_still = now is not None and now.digest == copied.source.digest
            self._note(now if now and is_still else copied.source, copied.target, copied.archive)
            return is_still
        rows = self._cache.rows
        digest = await compute(self._size, rows.digest)
        is_still = now is not None and now.digest == digest
        if not (is_still and isinstance(found, Content)):
            found = await asyncio.to_thread(Content.from_rows, rows)
        archive = await self._source.keep(graph, found, "rebalance")
        self._note(found.seen, replace(found.seen, raw=""), archive)
        return is_still

    def _note(self, source: Fingerprint, target: Fingerprint, archive: str | None) -> None:
        record = self._book.get(self.move)
        self._book.note(self.move, record.as_verified(source, target, archive, self._book.turn, is_ours=True))
