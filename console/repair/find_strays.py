"""Which copies are not on their owner, and what any rebalance knows of them. This only reads."""

import asyncio
import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from console.change import target_use
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.graph.health import Health, worst
from console.graph.move import End, Move
from console.graph.names import RESERVED
from console.settings.resolve import SET_PLACEMENT
from console.store import plan_history
from console.store.move_record import GraphPhase, MoveRecord
from console.store.stage import Clients, PlanPhase
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome
from probes.placement import COMMONS, Placement, PlacementMode


class PlanHandling(enum.Enum):
    """What repair does about an open plan."""

    LEAVE = enum.auto()  # its copies only look like strays
    FINISH = enum.auto()  # clients are on its new list
    UNDO = enum.auto()  # they switched, and are back on its old list


@dataclass(frozen=True)
class LastMove:
    """A stray and its owner, as the rebalance that last moved the graph between them has it."""

    move: Move
    owner: End
    record: MoveRecord
    book: ReplicatedJournal | None = None  # when that rebalance is open


class StrayFinder:
    def __init__(
        self, opened: Session, books: Sequence[ReplicatedJournal], shards: tuple[str, ...], outcome: Outcome
    ) -> None:
        self.session, self.books = opened, books
        self.handling: dict[str, PlanHandling] = {}  # by plan
        self._shards, self._outcome = shards, outcome
        self._closed = self._closed_records()

    async def strays(self, clients: Clients | None) -> list[Move]:
        """Return each stray as a move to its owner. `clients` is what the operator says of the list in use."""
        for book in self.books:
            self.handling[book.id] = await self._handling_of(book, clients)
            self._outcome.notes += book.news()
        placement = self._placement(self._shards)
        if placement is None:
            manual = self.session.access.settings.placement is PlacementMode.MANUAL
            why = "Placement is manual." if manual else SET_PLACEMENT
            self._outcome.notes.append(f"{why} Only graphs that an open rebalance knows of are repaired.")
            found = [move for book in self.books for move in self._known_from(book, clients)]
        else:
            found = await self._off_their_owner(placement)
        return await self._holding_something(self._reachable(found))

    def last_move(self, stray: Move) -> LastMove:
        for owner, move in ((End.TARGET, stray), (End.SOURCE, stray.reversed())):
            for book in self.books:
                if move in book.records:
                    return LastMove(move, owner, book.get(move), book)
        ended = [
            LastMove(move, owner, self._closed[move])
            for owner, move in ((End.TARGET, stray), (End.SOURCE, stray.reversed()))
            if move in self._closed
        ]
        return max(ended, key=lambda last_move: last_move.record.at, default=LastMove(stray, End.TARGET, MoveRecord()))

    def possible_twins(self) -> list[str]:
        listed: dict[frozenset[str], list[str]] = {}
        for name, shard in self.session.shards.items():
            listed.setdefault(frozenset(shard.graphs), []).append(name)
        return [
            f"{text.some(names)} list the same graphs, and may be one process. Repair checks that before it deletes."
            for graphs, names in listed.items()
            if len(names) > 1 and len(graphs) > 2
        ]

    # Rebalances

    def _closed_records(self) -> dict[Move, MoveRecord]:
        """Return from this account's ended plans and earlier repairs. No witness has watched their shards since."""
        open_paths = {book.path for book in self.books}
        state_dir = self.session.access.settings.state_dir
        ended = [journal for journal in plan_history.journals(state_dir) if journal.path not in open_paths]
        with_ancestor = [(move, record) for each in ended for move, record in each.records.items() if record.ancestor]
        latest = _latest([*with_ancestor, *_unfinished_merges(state_dir).items()])
        return {
            move: replace(
                record,
                source_health=worst(record.source_health, Health.UNWITNESSED),
                target_health=worst(record.target_health, Health.UNWITNESSED),
            )
            for move, record in latest.items()
        }

    async def _handling_of(self, book: ReplicatedJournal, clients: Clients | None) -> PlanHandling:
        listed, stage = set(self._shards), book.stage
        if stage.closed:  # without a shard that is now back
            return PlanHandling.FINISH if stage.phase is PlanPhase.DONE else PlanHandling.UNDO
        by_hashing = self.session.access.settings.placement is PlacementMode.HRW and set(book.old) != set(book.new)
        if by_hashing and listed == set(book.new) and await self._clients_have_switched(book, clients):
            return PlanHandling.FINISH
        had_switched = stage.cut_over or stage.phase is PlanPhase.ABORTING
        if by_hashing and listed == set(book.old) and had_switched and clients is Clients.OLD and not stage.relayed:
            return PlanHandling.UNDO
        if self.session.access.settings.placement is PlacementMode.HRW:
            self._outcome.notes.append(self._left_alone(book, on_its_new_list=by_hashing and listed == set(book.new)))
        return PlanHandling.LEAVE

    async def _clients_have_switched(self, book: ReplicatedJournal, clients: Clients | None) -> bool:
        """Our own list is no proof: a shell is often given the new one early."""
        if clients is not None:
            return clients is Clients.NEW
        if book.stage.cut_over or await self.session.access.gateway_list():  # which has been checked to be ours
            return True
        # A target that cannot be read is no proof, and then the plan is left alone.
        return bool(await target_use.targets_in_use(self.session, book, list(book.records), Outcome("look")))

    @staticmethod
    def _left_alone(book: ReplicatedJournal, *, on_its_new_list: bool) -> str:
        whose = f" by {book.operator}" if book.operator else ""
        status = Command("rebalance", "status", book.id)
        note = f"The copies of an unfinished rebalance{whose} ({book.stage.phase}) are left alone"
        note += f", unless it set them aside. See {status}."
        if on_its_new_list:
            note += " If clients use its new list already, run this again with --clients new."
        return note

    def _known_from(self, book: ReplicatedJournal, clients: Clients | None) -> list[Move]:
        """Return the strays that a plan proves, with no need to hash."""
        handling = self.handling[book.id]
        if handling is PlanHandling.LEAVE:
            return self._asked_for(book, clients)
        found = [move if handling is PlanHandling.FINISH else move.reversed() for move in book.records]
        held = self.session.holdings()
        return [move for move in found if move.graph in held.get(move.source, ())]

    def _asked_for(self, book: ReplicatedJournal, clients: Clients | None) -> list[Move]:
        """Return the graphs that a plan has set aside until they are merged, each as a move to the shard in use."""
        asked = [move for move, record in book.records.items() if record.wants_merge]
        on_the_targets = clients is Clients.NEW if clients else book.stage.cut_over
        return asked if on_the_targets else [move.reversed() for move in asked]

    def _is_part_of_a_plan(self, graph: str, shard: str, claims: dict[str, tuple[set[str], Placement | None]]) -> bool:
        return any(graph in graphs or (after and after.owner(graph) == shard) for graphs, after in claims.values())

    def _claim(self, book: ReplicatedJournal) -> tuple[set[str], Placement | None]:
        """Return the graphs to leave alone; and once clients may use it, the placement whose new graphs to leave
        alone too.
        """
        if book.stage.cut_over:
            return book.graphs, self._placement(book.new) if set(book.old) != set(book.new) else None
        return book.graphs - {move.graph for move in self._asked_for(book, None)}, None

    # Shards

    def _placement(self, shards: tuple[str, ...]) -> Placement | None:
        opened = self.session
        versions = [opened.shards[name].client.effective_version for name in shards if name in opened.shards]
        settings = opened.access.settings
        if len(shards) > 1 and settings.placement_is_unknown(versions):
            return None
        return settings.placement_for(shards, versions)

    async def _off_their_owner(self, placement: Placement) -> list[Move]:
        claims = {book.id: self._claim(book) for book in self.books if self.handling[book.id] is PlanHandling.LEAVE}
        found = []
        for name, shard in self.session.shards.items():
            for graph in shard.graphs:
                owner = placement.owner(graph)
                if graph.startswith(RESERVED) or owner == name:
                    continue
                if not self._is_part_of_a_plan(graph, name, claims):
                    found.append(Move(graph, name, owner))
            await asyncio.sleep(0)
        return found

    def _reachable(self, found: list[Move]) -> list[Move]:
        """Return the moves, less those between two names of one process, and with one for a copy that has two names."""
        opened = self.session
        known = {*opened.shards, *opened.gone_for_good}
        found = [move for move in found if move.source in opened.shards and move.target in known]
        if twins := [move for move in found if opened.same_process(move)]:
            note = f"{twins[0].source} and {twins[0].target} are one process, so no graph needs to move between them."
            self._outcome.notes.append(note)
        distinct = {(move.graph, opened.shards[move.source].process): move for move in found if move not in twins}
        return list(distinct.values())

    async def _holding_something(self, todo: list[Move]) -> list[Move]:
        """Leave out the empty __commons__ of each shard, so that a healthy fleet is not checkpointed for nothing."""
        spare = set()

        async def look(move: Move) -> None:
            content = await self.session.shards[move.source].read(COMMONS)
            if content is None or content.seen.empty:
                spare.add(move)

        await self.session.each("looking", [move for move in todo if move.graph == COMMONS], look, self._outcome)
        return [move for move in todo if move not in spare]


def _latest(records: list[tuple[Move, MoveRecord]]) -> dict[Move, MoveRecord]:
    return dict(sorted(records, key=lambda item: item[1].at))


def _unfinished_merges(state_dir: Path) -> dict[Move, MoveRecord]:
    """Return strays that a repair has merged and not deleted: for a conflict, or as a client was still writing to
    them.
    """
    records = [item for journal in plan_history.journals(state_dir, of="repairs") for item in journal.records.items()]
    latest = _latest(
        [(move, record) for move, record in records if record.previous or record.phase is GraphPhase.DELETED]
    )
    return {move: record for move, record in latest.items() if record.phase is GraphPhase.LOADING}
