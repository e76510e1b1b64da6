"""A plan's journal, kept on this host and again on its shards, where witnesses vouch for it.

Any account can therefore carry a plan on. A step first `review`s the witnesses and writes any damage into the records
that it concerns, where it stays until that graph is verified again. Only then does it `begin`, which renews them.

A *turn* counts steps, and a *stamp* writes the turn on a witness, so a shard with an old stamp has gone back in time.
A *serial* orders the versions of one record. A witness's *order* is that of its nodes, which a restart changes.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from console.change import lock
from console.change.session import Session
from console.change.witness import Witness
from console.graph.content import Fingerprint
from console.graph.health import Health, worst
from console.graph.move import End, Move
from console.graph.names import PLAN_PREFIX, PULSE_PREFIX, witnessed_plan
from console.rules.loss import WitnessReading
from console.store import audit, open_plans
from console.store.decision import Decision
from console.store.journal import Journal
from console.store.move_record import MoveRecord
from console.store.stage import Head, StageChanges
from console.support import files
from probes import tasks
from probes.errors import FleetError

_SHARDS_AT_ONCE = 32


class ReplicatedJournal(Journal):
    def __init__(self, state_dir: Path, plan_id: str) -> None:
        super().__init__(open_plans.folder(state_dir, plan_id))
        self.id = plan_id
        self.plan: dict[str, Any] = {}  # as in its file
        self.operator = ""  # of the last step, when it was run with another state folder
        self.damage: dict[str, Health] = {}  # what the last review was the first to find
        self.vanished = False  # the plan is open, yet no shard has its witness
        self._writer = lock.place(state_dir)
        self._witnesses: dict[str, Witness] = {}
        self._readings: dict[str, WitnessReading] = {}
        self._orders: dict[str, str] = {}  # of the witnesses that this run has renewed

    @property
    def old(self) -> tuple[str, ...]:
        return tuple(self.plan["from"])

    @property
    def new(self) -> tuple[str, ...]:
        return tuple(self.plan["to"])

    @property
    def graphs(self) -> set[str]:
        return {move["graph"] for move in self.plan["moves"]} | {move.graph for move in self.records}

    @property
    def witnessed(self) -> bool:
        return any(reading.head for reading in self._readings.values())

    @property
    def lost_shard_is_back(self) -> bool:
        return any(name in self._readings and self._readings[name].head for name in self.stage.lost)

    @property
    def _was_witnessed(self) -> bool:
        return any(record.turn for record in self.records.values())

    def news(self) -> list[str]:
        """Return the damage that the last review found, in words."""
        known = {name: health for name, health in self.damage.items() if health is not Health.UNWITNESSED}
        return [] if self.vanished else [f"{name} {health.words}." for name, health in known.items()]

    # Reading the shards

    async def review(self, session: Session) -> None:
        """Learn what other accounts did, and what has happened to the shards. Nothing on them changes."""
        await self.catch_up(session)
        self.damage = {}
        before_witnesses = await self._judge_without_witnesses(session)
        self.start_turn()
        for move, record in list(self.records.items()):
            if record.source is None:
                continue
            for end in End:
                shard = move.at(end)
                if shard not in self._readings:
                    continue
                found = self._readings[shard].health(record, end) if record.turn else before_witnesses[shard]
                if found is Health.REPLACED and self.stage.phase.finished:
                    found = Health.UNWITNESSED  # we removed the witness ourselves
                if self.doubt(move, end, found):
                    self.damage[shard] = worst(found, self.damage.get(shard, Health.INTACT))

    async def catch_up(self, session: Session) -> None:
        """Take over whatever the witnesses know and this host does not."""
        self._witnesses = {name: Witness(shard, self.id) for name, shard in session.shards.items()}
        self._readings, self._orders = {}, {}
        known_turn = self.turn

        async def hear(witness: Witness) -> None:
            reading = self._readings[witness.shard.endpoint] = await witness.read()
            head = reading.head
            if head is None:
                return
            self.plan = self.plan or await witness.plan() or {}
            if head.writer != self._writer or head.turn > known_turn:
                await self._learn(witness, head)

        await tasks.each(self._witnesses.values(), hear, limit=_SHARDS_AT_ONCE)
        self.vanished = self._was_witnessed and not self.stage.phase.finished and not self.witnessed

    async def _learn(self, witness: Witness, head: Head) -> None:
        for move, record in await witness.records():
            if record.serial > self.get(move).serial:
                self.store(move, record)
        self.turn = max(self.turn, head.turn)
        if head.stage.serial > self.stage.serial:
            self.store_stage(head.stage)
            self.operator = head.operator

    async def _judge_without_witnesses(self, session: Session) -> dict[str, Health]:
        recorded: dict[str, dict[str, Fingerprint]] = {}
        for move, record in self.records.items():
            if record.source and not record.turn:
                recorded.setdefault(move.source, {})[move.graph] = record.source
                on_target = recorded.setdefault(move.target, {})
                if record.target:
                    on_target[move.graph] = record.target
        names = [name for name in recorded if name in session.shards]
        found = await tasks.together(self._witnesses[name].health_from_exports(recorded[name]) for name in names)
        return dict(zip(names, found, strict=True))

    # Writing

    def store(self, move: Move, record: MoveRecord, decision: Decision | None = None) -> None:
        super().store(move, record, decision)
        for shard in (move.source, move.target):
            if shard in self._orders:
                self._witnesses[shard].unsent[move] = record

    def doubt(self, move: Move, end: End, health: Health) -> bool:
        """Write down that one copy is less to be believed than its record says. Return whether that is news."""
        record = self.get(move)
        doubted = record.as_doubted(end, health)
        self.amend(move, doubted)
        return doubted != record

    async def begin(self, shards: Iterable[str], **changes: Unpack[StageChanges]) -> None:
        """Renew these shards' witnesses, and move the stage on. From now on, what we intend is written on them."""
        await self.commit()
        witnesses = [self._witnesses[name] for name in dict.fromkeys(shards) if name in self._witnesses]

        async def post(witness: Witness) -> None:
            name = witness.shard.endpoint
            self._orders[name] = await witness.post(self.plan, afresh=self._readings[name].head is None)

        await tasks.each(witnesses, post, limit=_SHARDS_AT_ONCE)
        for move, record in self.records.items():
            for name in self._orders.keys() & {move.source, move.target}:
                head = self._readings[name].head
                if head is None or record.serial > head.serial:
                    self._witnesses[name].unsent[move] = record
        # A stamp hides the damage that the review found, so every shard must have the records of it first.
        await tasks.each(witnesses, Witness.send, limit=_SHARDS_AT_ONCE)
        if changes:
            self.serial += 1
            self.stage = replace(self.stage, **changes, serial=self.serial)
        await tasks.each(witnesses, self._stamp, limit=_SHARDS_AT_ONCE)
        self.store_stage(self.stage)  # with the turn, now that witnesses can be expected to show it
        await self.commit()
        for move, record in list(self.records.items()):
            if record.source and not record.turn and {move.source, move.target} <= self._orders.keys():
                self.amend(move, record.as_witnessed(self.turn))

    async def secure(self, move: Move) -> None:
        await self.commit()
        ends = [self._witnesses[name] for name in (move.source, move.target) if name in self._orders]
        await tasks.together(witness.send(until=move) for witness in ends)

    async def seal(self) -> None:
        """Start a turn on every shard that answers. A checkpoint that takes it has taken all that came before."""
        self.start_turn()
        self.store_stage(self.stage)
        await self.commit()
        await self._where_possible(self._stamp)

    async def mark_loads_durable(self, shard: str) -> None:
        """Call this in place of a checkpoint, when all that we wrote there in this step is on disk without one."""
        await self._witnesses[shard].mark_loads_durable(self.turn)

    async def advance(self, **changes: Unpack[StageChanges]) -> None:
        await super().advance(**changes)
        await self._where_possible(self._stamp)

    async def flush(self) -> None:
        """Put every record on disk, and on the witnesses."""
        has_news = any(witness.unsent for witness in self._witnesses.values())
        await (self.advance() if has_news else self.commit())

    async def retire(self) -> None:
        """Take the witnesses of a finished plan away, unless a lost shard may yet come back and say that it is open."""
        if not self.stage.lost:
            await self._where_possible(Witness.remove)
        self._orders = {}

    async def _stamp(self, witness: Witness) -> None:
        order = self._orders[witness.shard.endpoint]
        head = Head(audit.operator(), time.time(), self.stage, self.turn, self.serial, self._writer, order)
        await witness.stamp(head)

    async def _where_possible(self, action: Callable[[Witness], Awaitable[None]]) -> None:
        async def attempt(name: str) -> None:
            witness = self._witnesses[name]
            try:
                await action(witness)
            except FleetError as error:
                witness.shard.give_up(error)  # nothing more may be done there that its witness does not know of

        await tasks.each(list(self._orders), attempt, limit=_SHARDS_AT_ONCE)

    async def note_changed_by_others(self, graphs: Collection[str]) -> None:
        """Another plan or a repair is about to change these graphs, which this plan must not take for a client."""
        for move, record in list(self.records.items()):
            if record.source and move.graph in graphs:
                for end in End:
                    self.doubt(move, end, Health.UNWITNESSED)
        await self.advance()


def witnessed_plans(session: Session) -> set[str]:
    return {found for shard in session.shards.values() for graph in shard.graphs if (found := witnessed_plan(graph))}


@contextlib.asynccontextmanager
async def open_journals(session: Session, *, writing: bool, but: str = "") -> AsyncIterator[list[ReplicatedJournal]]:
    """Yield the reviewed journals of the unfinished plans on these shards, whichever account began them.

    A plan that ended without a lost shard is among them if that shard is back, as its copies are still astray.
    With `writing`, the books can be written to, and witnesses left over from ended plans are removed on the way.
    """
    state_dir = session.access.settings.state_dir
    local = {move.id for move in open_plans.unfinished(state_dir, tuple(session.shards))}
    async with contextlib.AsyncExitStack() as stack:
        found = []
        for plan_id in sorted((local | witnessed_plans(session)) - {but}):
            book = await look_up(session, plan_id)
            over = book.stage.closed and not book.lost_shard_is_back
            if over or not (book.witnessed or plan_id in local):
                if writing and book.stage.relay is None and set(book.stage.lost) <= session.shards.keys():
                    await remove_witnesses(session, plan_id)
            elif book.plan and not book.vanished:
                if writing:
                    book = await stack.enter_async_context(_for_writing(book, state_dir))
                await book.review(session)
                found.append(book)
        yield found


async def look_up(session: Session, plan_id: str) -> ReplicatedJournal:
    """Return what this host and the shards know of a plan, in memory only."""
    book = await asyncio.to_thread(ReplicatedJournal(session.access.settings.state_dir, plan_id).load)
    with contextlib.suppress(FleetError):  # only an account that ran one of its steps has the file
        book.plan = files.read_json(book.path.with_name("plan.json"), "a plan")
    await book.catch_up(session)
    return book


async def tell_other_plans(session: Session, graphs: Collection[str], *, but: str) -> None:
    """Call this before changing graphs that another open plan moves too."""
    async with open_journals(session, writing=True, but=but) as books:
        for book in books:
            if not book.graphs.isdisjoint(graphs):
                await book.begin((*book.old, *book.new))
                await book.note_changed_by_others(graphs)


def _for_writing(book: ReplicatedJournal, state_dir: Path) -> ReplicatedJournal:
    writable = ReplicatedJournal(state_dir, book.id)
    writable.plan = book.plan
    return writable


async def remove_witnesses(session: Session, plan_id: str) -> None:
    """Remove a finished plan's witnesses. 0.31 brings deleted graphs back empty, so this may be needed again."""
    for shard in session.shards.values():
        if {PLAN_PREFIX + plan_id, PULSE_PREFIX + plan_id} & shard.graphs.keys():
            await Witness(shard, plan_id).remove()
