"""Copy and cutover: make each target hold what its source holds now."""

from collections.abc import Sequence
from functools import partial

from console.rebalance.content import Content, unexplained_loss
from console.rebalance.plan import Move
from console.rebalance.removal import LOST, REPAIR
from console.rebalance.session import Outcome, Progress
from console.rebalance.shard import Shard
from console.rebalance.transfer import Occupant, TargetChanged, Transfer
from probes.errors import FleetError

_WHICH_LIST = "Say which list the clients use: run cutover with --clients old, or --clients new."


class Sync:
    """With `final`, writers are paused and deletions travel too.

    `clients` is the list that they use: old, new, or None when there is no telling. Unless it is old, the targets may
    be live, so nothing is taken from one and nothing that is missing there is put back.
    """

    def __init__(self, transfer: Transfer, outcome: Outcome, *, final: bool, clients: str | None) -> None:
        self._transfer, self._session, self._journal = transfer, transfer.session, transfer.journal
        self._outcome, self._final, self._clients, self._live = outcome, final, clients, clients != "old"
        self._loaded: list[Move] = []
        self._dropped: dict[Move, Occupant] = {}

    async def run(self, moves: Sequence[Move]) -> None:
        session, outcome = self._session, self._outcome
        if not self._final:  # learn that a target cannot keep anything before sending it everything
            await session.each_shard(moves, "target", partial(Shard.persist, thorough=True), outcome)
        else:  # where it is cheap, so that a crash cannot take a source back to before this cutover
            await session.each_shard(moves, "source", Shard.settle_deletions, outcome)
        await session.each("comparing" if self._final else "copying", moves, self._sync, outcome)
        # After the exports, so that it vouches for them.
        await session.each_shard(moves, "source", Shard.require_whole, outcome)
        if dropped := list(self._dropped):
            await session.each_shard(dropped, "target", Shard.require_whole, outcome)
            async with session.deleting(dropped, "target", outcome):
                await session.each("removing deleted graphs", dropped, self._drop, outcome)
        if self._loaded:  # one checkpoint a target, however many graphs: on 2.23 each rewrites the whole shard
            session.report(Progress("checkpointing"))
            await session.each_shard(self._loaded, "target", Shard.persist, outcome)
            await session.each("verifying", self._loaded, self._transfer.verify, outcome)
        outcome.changed += sum(move.graph not in outcome.set_aside for move in (*self._loaded, *dropped))

    async def _sync(self, move: Move, limit: int) -> None:
        source, target = self._session.ends(move)
        record, graph = self._journal.get(move), move.graph
        there = await self._transfer.occupant(move, limit)
        here = await source.look(graph, limit, record.source)
        seen = here.seen if isinstance(here, Content) else here
        if record.phase in ("deleting", "deleted"):  # the target may hold the only whole copy
            if seen and not seen.empty and not (record.source and seen.digest == record.source.digest):
                raise FleetError(f"a client on the old list has written to it on {move.source}", REPAIR)
            self._outcome.unchanged += 1
            return
        if self._live and there and there.ours and not there.seen.empty and (seen is None or seen.empty):
            if self._clients is None:
                raise FleetError(f"it is gone or empty on {move.source}, and untouched on {move.target}", _WHICH_LIST)
            self._outcome.notes.append(f"{graph} is gone or empty on its source. Its live copy was kept.")
        if seen is None:
            self._vanished(move, there)
            return
        if graph not in source.graphs:
            await source.list()
        graph_type = source.graphs.get(graph, "Agent")
        same_type = target.graphs.get(graph) == graph_type
        settled = record.phase == "verified"
        if self._live and settled and not (record.target and record.target.empty) and not seen.empty:
            if there is None or there.seen.empty:
                raise FleetError(f"it is gone or empty on {move.target}, which may be live", f"{LOST} {_WHICH_LIST}")
            if there.ours and isinstance(here, Content) and seen.digest != there.seen.digest:
                await self._require_nothing_lost(move, here, limit)
        if there and settled and record.source and record.target and seen.digest == record.source.digest:
            intact = there.seen.digest == record.target.digest and same_type
            if intact or (self._live and not there.seen.empty):
                self._journal.note(move, source=seen, target=there.seen if intact else record.target)
                self._outcome.unchanged += 1
                return

        foreign = there is not None and not there.ours and not there.seen.empty
        if there and foreign and not seen.empty and (there.seen.digest != seen.digest or not same_type):
            raise FleetError(
                f"{move.target} holds content under that name that this plan did not put there",
                "Nothing was overwritten. Reunite the two with `fleetctl repair`, then run this again.",
            )
        if self._live and seen.empty and there and not there.seen.empty:
            foreign = True  # the source is a shell that some client made; the target's content stays
        content = here if isinstance(here, Content) else await source.read(graph, limit)
        if content is None or content.seen.digest != seen.digest:
            raise FleetError("it changed while it was read", "Run this again.")
        archive = await self._session.keep(source, graph, content, "rebalance")
        if there and foreign and seen.empty:  # nothing to carry
            self._journal.note(move, phase="verified", source=seen, target=there.seen, archive=archive, ours=())
            self._outcome.unchanged += 1
            return
        if foreign:  # the same content already: make sure that it is on disk, and never call it ours
            self._journal.note(move, phase="loading", source=seen, archive=archive, ours=(), decoded=None)
        else:
            await self._transfer.load(move, graph_type, content, archive, there, limit)
        self._loaded.append(move)

    async def _require_nothing_lost(self, move: Move, source: Content, limit: int) -> None:
        copy = await self._session.shards[move.target].read(move.graph, limit)
        if copy and unexplained_loss(source.rows, copy.rows):
            cause = f"{move.source} now lacks rows that the copy on {move.target} has, perhaps after a crash"
            raise FleetError(cause, "Nothing was overwritten. With clients on the new list, run `fleetctl repair`.")

    def _vanished(self, move: Move, there: Occupant | None) -> None:
        record = self._journal.get(move)
        if self._final and there and record.ours and not self._live:
            if not (there.ours or there.seen.empty):
                raise FleetError(
                    f"it was deleted from {move.source}, but someone has written to our copy on {move.target}",
                    "Nothing was deleted. Run `fleetctl repair` to bring that back, then run this again.",
                )
            self._dropped[move] = there
            return
        if self._final:
            self._journal.note(move, phase="gone")
        self._outcome.unchanged += 1

    async def _drop(self, move: Move, limit: int) -> None:
        record, archive = self._journal.get(move), self._session.archive
        target, there = self._session.shards[move.target], self._dropped[move]
        kept = record.archive
        if not (kept and record.source and archive.secure(kept, record.source.digest)):
            content = await target.read(move.graph, limit)
            if content:
                kept = await self._session.keep(target, move.graph, content, "rebalance", secure=True)
        await self._journal.intend(move, phase="gone")
        if await target.delete_unchanged(move.graph, there.seen, limit) is None:
            raise TargetChanged(move)
        note = f"{move.graph} was deleted from its source, so its copy is too; the archive has it as {kept}"
        self._outcome.notes.append(note)
