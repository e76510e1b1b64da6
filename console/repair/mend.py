"""Repair: each stray copy is merged into its owner's, and only then removed."""

import glob
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from console.custody import audit, deletion, holdings, logbook, precedent
from console.custody.consent import Consent, Unaccepted
from console.custody.journal import Journal
from console.custody.logbook import Logbook
from console.custody.move import End, Move, matching
from console.custody.record import GraphPhase
from console.custody.session import Outcome, Report, Session, ShardsDown, session
from console.custody.shard import Shard
from console.custody.throttle import Limits
from console.repair import edits
from console.repair.astray import Link, Stance, Survey
from console.repair.comparison import Comparison, Merged, compare, note_absorbed, note_merged
from console.repair.merge import Merge, Winner
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.support import files, text
from console.watch import moves, relays
from console.watch.moves import Clients
from console.watch.state import PlanPhase, StrayKind
from probes.errors import FleetError


@dataclass(frozen=True, kw_only=True)
class Request:
    change: bool = False  # without it, only report
    also: tuple[str, ...] = ()  # shards that have left the list
    lost: tuple[str, ...] = ()  # shards that are gone for good
    clients: Clients | None = None
    owners: Mapping[str, str] = field(default_factory=dict)
    prefer: Mapping[str, Winner] = field(default_factory=dict)  # by graph or pattern, who wins conflicts
    deleted: tuple[str, ...] = ()  # graphs in which all that the owner lacks was deleted by clients
    leave_behind: bool = False

    def words(self) -> list[str]:
        """The same as a command line."""
        words = ["repair", "--yes"] if self.change else ["repair"]
        if self.clients:
            words += ["--clients", self.clients]
        if self.leave_behind:
            words.append("--leave-behind")
        repeated = {
            "--also": self.also,
            "--lost": self.lost,
            "--accept-deleted": self.deleted,
            "--owner": [f"{graph}={agent}" for graph, agent in self.owners.items()],
            "--prefer": [winner if graph == "*" else f"{graph}={winner}" for graph, winner in self.prefer.items()],
        }
        for flag, values in repeated.items():
            for value in values:
                words += [flag, value]
        return words


@dataclass
class Case:
    graph: str
    shard: str
    owner: str
    kind: StrayKind
    adds: str
    conflicts: tuple[str, ...]
    ancestor: bool
    archives: list[str] = field(default_factory=list)
    repaired: bool = False
    stay_deleted: int = 0  # nodes of the stray copy that the owner has removed since the ancestor
    winner: Winner | None = None  # of the conflicts; None while any waits for the operator's choice

    @property
    def ruling(self) -> str:
        """What becomes of the conflicts."""
        if self.winner is None:
            return "Both copies stay until you choose, with --prefer owner or --prefer stray."
        if not self.repaired:
            return f"The {self.winner}'s value will stay; --prefer chooses."
        return f"The {self.winner}'s value stays. The other is in the archive: {', '.join(self.archives)}."


@dataclass
class Repair:
    cases: list[Case]
    outcome: Outcome


async def repair(
    access: Access, request: Request, *, limits: Limits | None = None, report: Report | None = None
) -> Repair:
    """Report what is astray on the fleet, and with `request.change`, mend it."""
    settings, started = access.settings, time.monotonic()
    if request.change:
        settings.require_writable()
    shards = await access.endpoints()
    require_sound((*dict.fromkeys(shards), *(name for name in request.also if name not in shards)))
    if set(await access.gateway_list() or shards) != set(shards):
        cause = "refused: our list differs from the gateway's, so owners are in doubt"
        raise FleetError(cause, "See `fleetctl doctor`.")
    doubt = None if request.clients is Clients.OLD else precedent.outdated_list(settings, "add --clients old")
    if doubt and request.change:
        raise doubt
    access = _behind_any_relay(access, shards)
    involved = dict.fromkeys((*shards, *request.also, *request.lost))
    consent = Consent(request.leave_behind, emptied=request.deleted, command=request.words())
    try:
        async with (
            session(
                access,
                involved,
                locked=request.change,
                lost=request.lost,
                limits=limits,
                report=report,
                consent=consent,
            ) as opened,
            logbook.open_plans(opened, writing=request.change) as books,
        ):
            if any(book.stage.relayed and not book.stage.phase.is_past_cutover for book in books):
                raise _moving_live()
            result = await _Repairer(opened, books, shards, request).run()
    except ShardsDown as error:
        error.advise(*request.words())
        raise
    if doubt:
        result.outcome.notes.append(f"Beware: {doubt}")
    result.outcome.seconds = time.monotonic() - started
    return result


def _moving_live() -> FleetError:
    return FleetError(
        "refused: a live rebalance is under way, and only its relay knows which copies are in use",
        "Finish it first: see `fleetctl rebalance status`.",
    )


def _behind_any_relay(access: Access, shards: tuple[str, ...]) -> Access:
    """A relay shows other shards' graphs under its own name, and those would look like second copies."""
    state_dir = access.settings.state_dir
    for relay in relays.known(state_dir, shards):
        if relay.running and not (relay.all_on_targets or relay.passes_through):
            raise _moving_live()
        if relay.running and not relay.passes_through:
            if relay.name in shards:
                raise FleetError(f"refused: {relay.name} is only a relay now", "Take it out of the list first.")
            plan = files.read_json(moves.folder(state_dir, relay.id) / "plan.json", "a plan")
            access = access.dialling(plan.get("dial", {}))
    return access


class _Repairer:
    def __init__(self, opened: Session, books: list[Logbook], shards: tuple[str, ...], request: Request) -> None:
        self._session, self._books, self._shards, self._request = opened, books, shards, request
        self._outcome = Outcome("repair")
        self._survey = Survey(opened, books, shards, self._outcome)
        self._cases: dict[Move, Case] = {}
        self._merged: dict[Move, Merged] = {}

    async def run(self) -> Repair:
        opened, outcome = self._session, self._outcome
        await opened.require_standalone()
        strays = await self._survey.strays(self._request.clients)
        todo = [move for move in strays if move.target not in opened.lost]
        if not self._request.change:
            await opened.each("comparing", todo, self._examine, outcome)
            outcome.notes += self._survey.possible_twins()
        elif todo:
            await self._mend_all(todo)
        self._report_on_lost_shards(strays)
        for name in self._request.also:
            if self._request.change and name not in self._shards and name in opened.shards:
                outcome.notes.append(await deletion.stop_verdict(opened, name, self._shards, todo, outcome))
        outcome.notes += opened.notes()
        return Repair(sorted(self._cases.values(), key=lambda case: (case.graph, case.shard)), outcome)

    # Looking

    async def _compare(self, stray: Move) -> Comparison:
        link, request = self._survey.link(stray), self._request
        winner, accepted = matching(stray.graph, request.prefer), stray.graph in request.deleted
        found = await compare(self._session, link.move, link.record, link.owner, winner=winner, accepted=accepted)
        return replace(found, rules=replace(found.rules, unrelated=link.record.source is None))

    async def _examine(self, stray: Move) -> None:
        comparison = await self._compare(stray)
        if comparison.stray:
            self._cases[stray] = _case(stray, comparison, await comparison.preview())

    def _report_on_lost_shards(self, strays: list[Move]) -> None:
        for move in strays:
            if move.target in self._session.lost:
                remove = text.command("rebalance", "plan", "--remove", move.target, "--lost", move.target)
                self._outcome.set_aside[move.graph] = (
                    f"its owner {move.target} is gone for good, so it stays on {move.source}. Start an empty engine "
                    f"there, or take it out of the list with `{remove}`. Then repair again."
                )
        gone, notes = holdings.gone_with_lost_shards(self._session, accounted_for=())
        self._outcome.lost |= gone
        self._outcome.notes += notes

    # Mending

    async def _mend_all(self, todo: list[Move]) -> None:
        settings, outcome = self._session.access.settings, self._outcome
        folder = settings.state_dir / "repairs" / f"{time.time():.0f}-{os.urandom(3).hex()}"
        with audit.change(settings, "repair", graphs=sorted({move.graph for move in todo})) as entry:
            async with Journal(folder) as journal:
                for book in self._books:
                    await self._tell(book, todo)
                while todo:  # a graph with several stray copies takes them one at a time
                    turn = {move.graph: move for move in todo}
                    await self._mend(list(turn.values()), journal)
                    todo = [move for move in todo if turn[move.graph] != move]
                for book in self._books:
                    await self._conclude(book)
            conflicts = {case.graph: case.conflicts[:100] for case in self._cases.values() if case.conflicts}
            entry |= {"changed": outcome.changed, "set_aside": sorted(outcome.set_aside), "conflicts": conflicts}

    async def _tell(self, book: Logbook, todo: list[Move]) -> None:
        """An open plan must know what we do to its graphs, or it would take that for clients' doing."""
        await book.begin((*book.old, *book.new))
        await book.note_meddling({move.graph for move in todo if self._survey.link(move).book is not book})
        if book.stage.closed:
            return
        if self._survey.stances[book.id] is Stance.FINISH:
            await book.advance(cut_over=True)
        elif self._survey.stances[book.id] is Stance.UNDO:
            await book.advance(phase=PlanPhase.ABORTING, cut_over=False, switch=None)

    async def _mend(self, todo: list[Move], journal: Journal) -> None:
        opened, outcome = self._session, self._outcome

        async def merge(stray: Move) -> None:
            comparison = await self._compare(stray)
            if comparison.stray is None:
                return
            await journal.intend(stray, phase=GraphPhase.LOADING, source=comparison.stray.seen)
            merged = self._merged[stray] = await comparison.merge(self._request.owners, "repair")
            case = self._cases[stray] = _case(stray, comparison, merged.result)
            case.archives = [name for name in (merged.stray_archive, merged.owner_archive) if name]

        async def remove(stray: Move) -> None:
            merged = self._merged[stray]
            link = self._survey.link(stray)
            if link.book is None:
                note_merged(journal, stray, merged)
            elif merged.result.open_conflicts:
                note_merged(link.book, link.move, merged)
            if merged.result.open_conflicts:
                raise self._choose(stray, merged.result.open_conflicts)
            await journal.intend(stray, phase=GraphPhase.LOADING, archive=merged.stray_archive)
            await self._remove(stray, link, merged)
            journal.note(stray, phase=GraphPhase.DELETED)
            self._cases[stray].repaired = True
            outcome.changed += 1

        await opened.require_room(todo, outcome)
        await opened.each_shard(todo, End.TARGET, Shard.require_disk, outcome)
        await opened.each("merging", todo, merge, outcome)
        merged_moves = [move for move in todo if move in self._merged]
        for book in self._books:
            await book.seal()
        await opened.each_shard(merged_moves, End.TARGET, Shard.persist, outcome)
        await opened.each_shard(merged_moves, End.SOURCE, Shard.require_whole, outcome)
        leaving = [move for move in merged_moves if move.source not in self._shards]
        await opened.each_shard(leaving, End.SOURCE, deletion.require_nothing_bound_to_shard, outcome)
        async with opened.deleting(merged_moves, End.SOURCE, outcome):
            await opened.each("removing strays", merged_moves, remove, outcome)
        for stray in merged_moves:
            link = self._survey.link(stray)
            if link.book and link.owner is End.SOURCE and stray.graph not in outcome.set_aside:
                link.book.note_withdrawn(link.move)

    async def _remove(self, stray: Move, link: Link, merged: Merged) -> None:
        shard, owner = self._session.ends(stray)
        book, forwards = link.book, link.owner is End.TARGET
        if book:
            note_absorbed(book, link.move, link.owner, merged)
            phase = GraphPhase.DELETING if forwards else GraphPhase.PLANNED
            await book.intend(link.move, phase=phase, previous=merged.stray_archive, error=None, wants_merge=False)
        try:
            await deletion.delete_copy(shard, stray.graph, merged.stray, self._outcome, keeper=owner)
        except (deletion.StillWritten, Unaccepted):
            if book:
                await book.intend(link.move, phase=GraphPhase.VERIFIED)
            raise
        if book and forwards:
            book.note(link.move, phase=GraphPhase.DELETED)

    def _choose(self, stray: Move, conflicts: list[str]) -> FleetError:
        def preferring(winner: Winner) -> str:
            request = replace(self._request, prefer={glob.escape(stray.graph): winner, **self._request.prefer})
            return f"`{text.command(*request.words())}`"

        return FleetError(
            f"its copies were merged but for {text.plural(len(conflicts), 'conflict')}: {text.some(conflicts)}",
            f"Both copies were kept. Choose which values stay: for those of {stray.target}, run "
            f"{preferring(Winner.OWNER)}; for those of {stray.source}, run {preferring(Winner.STRAY)}.",
        )

    async def _conclude(self, book: Logbook) -> None:
        """End a plan whose work this repair has done."""
        stance, notes = self._survey.stances[book.id], self._outcome.notes
        known = {*self._session.shards, *self._session.lost, *book.stage.lost}
        unseen = [name for name in (*book.old, *book.new) if name not in known]
        others_in_the_way = Stance.LEAVE in self._survey.stances.values()
        if stance is not Stance.LEAVE and unseen:
            also = text.command(*replace(self._request, also=(*self._request.also, *unseen)).words())
            notes.append(f"The rebalance {book.id} involves {text.some(unseen)} too. To look there, run `{also}`.")
        if stance is Stance.LEAVE or unseen or others_in_the_way or book.stage.paused or not self._outcome.ok:
            await book.advance()
            return
        lost = tuple(name for name in dict.fromkeys((*book.old, *book.new)) if name not in self._session.shards)
        await book.advance(phase=PlanPhase.DONE if stance is Stance.FINISH else PlanPhase.ABORTED, lost=lost)
        moves.withdraw(self._session.access.settings.state_dir, book.id)
        await book.retire()
        notes.append(f"That {'finishes' if stance is Stance.FINISH else 'undoes'} the rebalance {book.id}.")


def _case(stray: Move, comparison: Comparison, result: Merge) -> Case:
    there, copy = comparison.there, comparison.stray
    if there is None or (there.seen.empty and copy and not copy.seen.empty):
        kind = StrayKind.MISPLACED
    elif result.edits or result.conflicts:
        kind = StrayKind.SPLIT
    else:
        kind = StrayKind.LEFTOVER
    winner = None
    if result.conflicts and not result.open_conflicts:
        winner = comparison.rules.winner or Winner.OWNER
    return Case(
        graph=stray.graph,
        shard=stray.source,
        owner=stray.target,
        kind=kind,
        adds=edits.describe(result.edits),
        conflicts=tuple(conflict.words for conflict in result.conflicts),
        ancestor=comparison.rules.ancestor is not None,
        stay_deleted=result.stay_deleted,
        winner=winner,
    )
