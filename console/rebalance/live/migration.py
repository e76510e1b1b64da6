"""Bringing every graph that passes through the relay to one end, in passes. What fails in one is tried in the next.

A pass has the relay note what clients touch, copies each graph, and then reroutes them one at a time.
"""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass

from console.change import compatibility
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.change.shard import Shard
from console.change.throttle import BYTES_IN_FLIGHT
from console.graph.move import End, Move
from console.rebalance.live import bypass, records
from console.rebalance.live.copies import LiveCopies
from console.rebalance.live.group import RouteGroup, put_on_disk
from console.rebalance.live.replicator import CopyAgain, Replicator
from console.rebalance.relay.control import ControlClient, RelayGone
from console.rebalance.relay.fence import NoHold
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rules.situation import Step
from console.store.routes import Routes
from console.support import files
from console.support.command import Command
from console.support.outcome import Outcome, Progress
from console.support.reason import Reason, ReasonCode, Remedy, RemedyKind
from probes import tasks
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

_GROUPS_A_BATCH = 64
_FRUITLESS_PASSES = 5
_STILL_SERVED = "It is served as before. Run this again when it is quieter, or with a longer --hold."


@dataclass(frozen=True)
class Pace:
    hold_s: float = 1  # the longest that a graph's writes wait
    look_s: float = 2  # how long to look for clients that write past the relay
    rest_s: float = 0.2  # between passes


@dataclass(frozen=True)
class MigrationParts:
    """What a migration works with."""

    relayed: RelayedGraphs
    control: ControlClient
    session: Session
    book: ReplicatedJournal
    copies: LiveCopies
    before_first_reroute: Callable[[], Awaitable[None]]
    merge_command: Command


class Migration:
    def __init__(self, parts: MigrationParts, goal: End, pace: Pace) -> None:
        self._parts, self._goal, self._pace = parts, goal, pace
        self._relayed, self._control, self._book = parts.relayed, parts.control, parts.book
        self._session = parts.session
        self._routes = self._read_routes()
        self._has_looked = False
        self._slipped: dict[str, str] = {}
        self.holds_s: list[float] = []
        self.rerouted = 0  # graphs

    def _read_routes(self) -> Routes:
        return Routes(self._book.path.parent).load()

    async def run(self, outcome: Outcome) -> None:
        fruitless = 0
        while True:
            attempt, before = Outcome(outcome.step, notes=outcome.notes), len(self.holds_s)
            await self._one_pass(attempt)
            fruitless = 0 if len(self.holds_s) > before else fruitless + 1
            arrived = self._routes.all_at(self._goal) and attempt.ok
            if arrived or self._slipped or fruitless >= _FRUITLESS_PASSES:
                break
            if not attempt.ok:
                await asyncio.sleep(self._pace.rest_s * fruitless)
        outcome.set_aside |= attempt.set_aside | self._slipped
        merge = Remedy(RemedyKind.MERGE, Step.CLEANUP if self._goal is End.TARGET else Step.ABORT)
        slipped = Reason(ReasonCode.NEEDS_MERGE, "a client wrote to it without going through the relay", (merge,))
        outcome.reasons |= attempt.reasons | dict.fromkeys(self._slipped, slipped)
        outcome.notes[:] = dict.fromkeys(outcome.notes)
        if outcome.ok and not arrived:
            raise FleetError("writes under way kept the relay from changing its route for new graphs", _STILL_SERVED)

    async def _one_pass(self, outcome: Outcome) -> None:
        await self._control.watch(self._goal)  # once any earlier mover's last order has ended
        self._routes = self._read_routes()
        await self._settle_records(outcome)
        if self._routes.all_at(self._goal):
            return
        await self._parts.copies.merge_back_doubtful(await self._pending(), outcome)
        await self._control.watch(self._goal)
        moves = await self._pending()
        await self._require_nothing_stranded(moves, outcome)
        await self._parts.copies.copy(moves, outcome)
        if not self._has_looked:
            await self._require_none_past_the_relay(moves, outcome)
        await self._require_nothing_stranded(moves, outcome)  # again, as the copy can take long
        rerouted_before = len(self.holds_s)
        await self._reroute_all(moves, outcome)
        self._routes = self._read_routes()
        is_under_way = outcome.ok or len(self.holds_s) > rerouted_before
        if self._routes.default is not self._goal and is_under_way and not self._slipped:
            await self._reroute_default()

    # What is left to do

    def _towards_the_goal(self, graph: str) -> Move | None:
        move = self._relayed.move_of(graph)
        if move is None or self._routes.end(self._relayed.key(graph)) is self._goal:
            return None
        return move if self._goal is End.TARGET else move.reversed()

    async def _list(self, end: End) -> set[str]:
        """Return the graphs that are on their own shard at that end."""
        shards = [self._session.shards[name] for name in self._relayed.shards_at(end)]
        await tasks.each(shards, Shard.list, limit=16)
        found = ((shard.endpoint, self._relayed.move_of(graph)) for shard in shards for graph in shard.graphs)
        return {move.graph for name, move in found if move and move.at(end) == name}

    async def _pending(self) -> list[Move]:
        graphs = await self._list(self._goal.other) | set(self._routes.keys)
        graphs |= {move.graph for move, record in self._book.records.items() if not record.is_blank}
        await self._list(self._goal)
        moves = list(filter(None, map(self._towards_the_goal, sorted(graphs))))
        for move in moves:
            records.reverse_move(self._book, move)
        return moves

    async def _settle_records(self, outcome: Outcome) -> None:
        async def mend(move: Move) -> None:
            forwards = self._relayed.move_of(move.graph)
            assert forwards
            if forwards.at(self._routes.end(self._relayed.key(move.graph))) == move.target:
                await records.settle_late(self._session, self._book, move, self._routes.digests.get(move.graph, ""))
            else:
                await records.reclaim(self._session, self._book, move)

        unsettled = [move for move, record in self._book.records.items() if record.patching]
        if unsettled:
            await self._session.each("taking stock", unsettled, mend, outcome)

    # What stops a graph, or the whole step

    async def _require_nothing_stranded(self, moves: Sequence[Move], outcome: Outcome) -> None:
        await self._session.each_shard(moves, End.SOURCE, compatibility.require_nothing_bound_to_shard, outcome)

    async def _require_none_past_the_relay(self, moves: Sequence[Move], outcome: Outcome) -> None:
        self._has_looked = True
        on_the_far_end = await self._list(self._goal)
        self._session.report(Progress("looking for clients on the other list"))
        await asyncio.sleep(self._pace.look_s)
        copied = [move for move in moves if self._book.get(move).verified and move.graph not in outcome.set_aside]
        found = await bypass.written_past_the_relay(self._session, self._book, self._control, copied, outcome)
        born = await self._list(self._goal.other) - {move.graph for move in moves}
        born |= await self._list(self._goal) - on_the_far_end
        for graph in filter(self._towards_the_goal, born):
            if not (await self._control.peek(graph)).whole:
                found.append(graph)
        if found:
            raise bypass.refusal(found)

    # Rerouting

    async def _reroute_all(self, moves: Sequence[Move], outcome: Outcome) -> None:
        by_key = defaultdict(list)
        for move in moves:
            by_key[self._relayed.key(move.graph)].append(move)
        done = 0
        for batch in self._batches(by_key):
            self._session.report(Progress("rerouting", done, len(moves)))
            if self._slipped:
                outcome.notes.append(f"{len(moves) - done:,} graphs were not rerouted, and are served as before.")
                return
            await self._reroute_batch(batch, outcome)
            done += sum(map(len, batch.values()))

    def _batches(self, by_key: dict[str, list[Move]]) -> Iterator[dict[str, list[Move]]]:
        """Each shares its checkpoints, and is in our memory at once."""
        batch: dict[str, list[Move]] = {}
        size = 0
        for key, members in by_key.items():
            more = sum(seen.size for move in members if (seen := self._book.get(move).source))
            if batch and (len(batch) == _GROUPS_A_BATCH or size + more > BYTES_IN_FLIGHT):
                yield batch
                batch, size = {}, 0
            batch[key] = members
            size += more
        if batch:
            yield batch

    async def _reroute_batch(self, batch: dict[str, list[Move]], outcome: Outcome) -> None:
        bound = (await self._control.observations()).bound
        groups: list[RouteGroup] = []

        async def each(action: Callable[[RouteGroup], Awaitable[None]]) -> None:
            """Those that fail drop out."""
            for group in list(groups):
                with _setting_aside(batch[group.key], outcome):
                    groups.remove(group)
                    await action(group)
                    groups.append(group)

        async def reroute(group: RouteGroup) -> None:
            await self._parts.before_first_reroute()
            self.holds_s.append(await group.reroute(self._goal, self._pace.hold_s))
            self.rerouted += len(group.replicators)

        for key, members in batch.items():
            with _setting_aside(members, outcome):
                groups.append(await self._group(key, members, bound, outcome))
        for replicator in _replicators(groups):
            self._note_patching(replicator.move)
        await self._book.advance()
        await each(RouteGroup.catch_up)
        with contextlib.suppress(FleetError):  # each group will meet it again
            await put_on_disk(self._session, _replicators(groups))
        await each(reroute)
        await self._settle(_replicators(groups), outcome)

    async def _group(self, key: str, members: Sequence[Move], bound: dict[str, str], outcome: Outcome) -> RouteGroup:
        replicators = []
        for move in members:
            record, source = self._book.get(move), self._session.shards[move.source]
            if move.graph in outcome.set_aside:
                raise FleetError(f"it moves together with {move.graph}, which is set aside")
            for shard in self._session.ends(move):
                shard.require_answering()
            if move.graph in bound:
                cause = f"clients use {bound[move.graph]} on it, and what that keeps or counts stays on {move.source}"
                self._session.consent.require_leave_behind(move.graph, cause)
            if record.verified and record.source and not record.merged:
                await compatibility.require_nothing_bound_to(source, move.graph, record.source)
                replicators.append(Replicator(self._session, self._book, move, await self._copied_rows(move)))
            elif record.merged or (move.graph in source.graphs and not (await self._control.peek(move.graph)).reborn):
                raise CopyAgain
        return RouteGroup(key, replicators, self._newborn, self._session, self._control)

    def _note_patching(self, move: Move) -> None:
        self._book.note(move, records.as_patching(self._book.get(move), self._book.turn))

    def _newborn(self, graph: str) -> Replicator:
        move = self._towards_the_goal(graph)
        assert move
        if not self._book.get(move.reversed()).is_blank:  # the next pass turns its record around
            raise CopyAgain
        return Replicator(self._session, self._book, move, None)

    async def _copied_rows(self, move: Move) -> Snapshot:
        try:
            return await records.archived_rows(self._session, self._book.get(move))
        except FleetError:  # pruned, or in another account's archive; the next copy makes one
            self._note_patching(move)
            raise

    async def _settle(self, replicators: Sequence[Replicator], outcome: Outcome) -> None:
        """A new turn on each target's disk vouches for our patches. Then each source must be just what we copied."""
        by_move = {replicator.move: replicator for replicator in replicators}

        async def persist(target: Shard) -> None:
            if await target.pages_spare_a_checkpoint():
                await self._book.mark_loads_durable(target.endpoint)
            else:
                await target.persist([move.graph for move in by_move if move.target == target.endpoint])

        async def settle(move: Move) -> None:
            if not await by_move[move].settle():
                self._slipped[move.graph] = bypass.slipped(move, self._parts.merge_command)

        if replicators:
            await self._book.seal()
            await self._session.each_shard(list(by_move), End.TARGET, persist, outcome)
            for move in by_move.keys() - {move for move in by_move if move.graph in outcome.set_aside}:
                with _setting_aside([move], outcome):
                    await settle(move)
            await self._book.advance()

    async def _reroute_default(self) -> None:
        """From now on graphs are born at the goal. Those that were born during this pass stay, until the next."""
        await self._parts.before_first_reroute()
        try:
            await self._control.hold(None, self._pace.hold_s)
            graphs = await self._list(self._goal.other)
            graphs |= {move.graph for move, record in self._book.records.items() if not record.is_blank}
            staying = {self._relayed.key(graph) for graph in graphs} - self._routes.keys.keys()
            await self._control.reroute_default(self._goal, sorted(staying))
        except NoHold:
            return
        finally:
            with contextlib.suppress(RelayGone):
                await self._control.release()
        self._routes = self._read_routes()


def _replicators(groups: Sequence[RouteGroup]) -> list[Replicator]:
    return [replicator for group in groups for replicator in group.replicators]


@contextlib.contextmanager
def _setting_aside(moves: Sequence[Move], outcome: Outcome) -> Iterator[None]:
    try:
        yield
    except (files.DiskError, RelayGone):
        raise
    except FleetError as error:
        if isinstance(error, NoHold | CopyAgain):
            error.next_step = _STILL_SERVED
        for move in moves:
            outcome.set_aside.setdefault(move.graph, str(error))
