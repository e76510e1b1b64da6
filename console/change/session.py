"""What every command that reads or changes graphs shares: open shards, limits, the archive and progress."""

import contextlib
import resource
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Sequence
from dataclasses import replace

from console.change.record_keeper import RecordKeeper
from console.change.shard import Shard
from console.change.throttle import Limits, Throttle
from console.graph.move import End, Move, matching
from console.rules.consent import Consent
from console.settings.access import Access
from console.store.archive import Archive
from console.support import files, text
from console.support.outcome import Outcome, Progress, Report
from console.support.reason import AdvisedError, ReasonCode, Remedy, RemedyKind
from probes import errors, tasks
from probes.errors import FleetError, InputError

_LEAST_RESERVED = 1_000_000
_RESERVED_IF_UNKNOWN = 2_000_000
_MOST_NOTES = 10


class ShardsDown(AdvisedError):
    """Shards that a command needs do not answer."""

    def __init__(self, cause: str, next_step: str, shards: Sequence[str]) -> None:
        super().__init__(
            cause, next_step, ReasonCode.SHARDS_DOWN, Remedy(RemedyKind.DECLARE_LOST, shards=tuple(shards))
        )
        self.shards = tuple(shards)

    def offer_to_go_on(self, consent: Consent) -> None:
        """Advise --lost, for a command that can do without a shard which is gone for good."""
        command = replace(consent, lost=(*consent.lost, *self.shards)).as_command()
        self.next_step = f"Run this again once it answers. If it is gone for good, run {command}."


class Session:
    def __init__(self, access: Access, shards: Iterable[str], limits: Limits, report: Report, consent: Consent) -> None:
        self.access = access
        self.consent = consent
        self.owners = dict(consent.owners)  # a plan adds its own
        self.throttle = Throttle(limits)
        self.shards = {name: Shard(access, name, self.throttle, consent) for name in shards}
        self.gone_for_good: tuple[str, ...] = ()  # shards that we go on without, and which are not among `shards`
        self.why_unusable: dict[str, FleetError] = {}  # in a survey
        self.record = RecordKeeper(access, self.shards)
        self.archive = Archive(access.settings.state_dir)
        self.report = report
        self.is_locked = False
        self.action = ""  # of the operation that is under way

    def ends(self, move: Move) -> tuple[Shard, Shard]:
        return self.shards[move.source], self.shards[move.target]

    def same_process(self, move: Move) -> bool:
        if move.source in self.gone_for_good or move.target in self.gone_for_good:
            return False
        return self.shards[move.source].process == self.shards[move.target].process

    def living(self, shards: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for name in shards if name not in self.gone_for_good)

    def holdings(self) -> dict[str, dict[str, str]]:
        return {name: shard.graphs for name, shard in self.shards.items()} | {name: {} for name in self.gone_for_good}

    async def require_standalone(self) -> None:
        await tasks.each(self.shards.values(), Shard.require_standalone, limit=16)

    async def attach(self) -> None:
        await tasks.each(self.shards.values(), Shard.attach, limit=8)

    async def each(
        self, stage: str, moves: Sequence[Move], action: Callable[[Move], Awaitable[None]], outcome: Outcome
    ) -> None:
        """Run `action` on each move not yet set aside. One that fails is set aside, and the others go on."""
        moves = [move for move in moves if move.graph not in outcome.set_aside]
        done = 0

        def tell(detail: str = "") -> None:
            self.report(Progress(stage, done, len(moves), self.throttle.bytes_moved, detail))

        async def one(move: Move) -> None:
            nonlocal done
            try:
                async with self.throttle.slot(self._memory_for(move)):
                    await action(move)
            except files.DiskError:
                raise  # no graph's fault, and no other would fare better
            except FleetError as error:
                outcome.put_aside(move.graph, error)
            done += 1
            tell()

        self.throttle.tell = tell
        tell()
        await tasks.each(moves, one, limit=self.throttle.limits.concurrency)

    def _memory_for(self, move: Move) -> int:
        source = self.shards.get(move.source)
        size = source.sizes.get(move.graph) if source else None
        if size is None:
            return max(_RESERVED_IF_UNKNOWN, move.bytes or 0)
        return max(_LEAST_RESERVED, size)

    async def each_shard(
        self, moves: Sequence[Move], end: End, action: Callable[[Shard], Awaitable[object]], outcome: Outcome
    ) -> None:
        """Run `action` once on each source or target of these moves. If it fails, that shard's moves are set aside."""
        by_shard: dict[str, list[Move]] = {}
        for move in moves:
            if move.graph not in outcome.set_aside and move.at(end) in self.shards:
                by_shard.setdefault(move.at(end), []).append(move)

        async def one(name: str) -> None:
            try:
                await action(self.shards[name])
            except FleetError as error:
                for move in by_shard[name]:
                    outcome.put_aside(move.graph, error)

        await tasks.each(by_shard, one, limit=16)

    def notes(self) -> list[str]:
        """Return what reading the graphs has shown that the operator should know. Each is given once."""
        notes = [f"{note}." for shard in self.shards.values() for note in shard.notes.values()]
        for shard in self.shards.values():
            shard.notes.clear()
        more = len(notes) - _MOST_NOTES
        return notes if more <= 0 else [*notes[:_MOST_NOTES], f"{more:,} more graphs have such notes."]

    async def examine(self) -> None:
        await tasks.each(self.shards.values(), Shard.examine, limit=16)

    def refuse_unfit(self) -> None:
        """Refuse if any shard is unfit, for a command that needs them all."""
        for shard in self.shards.values():
            if unfit := shard.unfit:
                raise unfit

    def set_aside_unfit(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """Set aside the moves on unfit shards, for a command that can go on without them.

        Both go by what has been seen so far, and ask no engine.
        """
        reasons = {name: str(shard.unfit) for name, shard in self.shards.items() if shard.unfit}
        for move in moves:
            if why := reasons.get(move.source) or reasons.get(move.target):
                outcome.set_aside.setdefault(move.graph, why)

    async def require_fit(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """Ask both ends of these moves again, and set aside those that have an unfit one."""
        await tasks.together(self.each_shard(moves, end, Shard.require_fit, outcome) for end in End)

    def arrivals(self, moves: Sequence[Move], target: Shard) -> dict[str, int]:
        """Return the graphs that these moves would bring to a shard, with their sizes in memory where those are
        known.
        """
        sizes = {}
        for move in moves:
            source = self.shards.get(move.source)
            if move.target == target.endpoint and source and move.graph in source.graphs:
                sizes[move.graph] = source.memory.size_of(move.graph)
        return sizes

    async def require_room(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """Before any move begins, set aside the moves to a shard that has no room for them all."""
        await self.each_shard(moves, End.TARGET, lambda shard: shard.require_room(self.arrivals(moves, shard)), outcome)

    async def owner(self, graph: str, graph_type: str, source: Shard | None, target: Shard) -> str | None:
        """Return the identity to create a graph as.

        Under ACLs its creator owns it, and no snapshot says who that was.
        """
        agent = matching(graph, self.owners)
        if not target.traits.creator_owns_graph or graph_type != "Agent":
            return None
        guarded = source is not None and await source.has_acl()
        if agent is None and (guarded or await target.has_acl()):
            raise FleetError(
                "identities are registered, so a graph that we create would lock its tenant out",
                f"Give --owner {text.quote(graph + '=AGENT')}, or have the tenant create it, empty, on the target.",
            )
        if agent and source and guarded:
            with source.asking():
                if not await source.admits(agent, graph):
                    raise FleetError(f"'{agent}' has no access to it now, so is not its owner", "Correct --owner.")
        return agent


@contextlib.asynccontextmanager
async def session(
    access: Access,
    shards: Iterable[str],
    *,
    optional: Collection[str] = (),
    limits: Limits | None = None,
    report: Report | None = None,
    consent: Consent | None = None,
) -> AsyncIterator[Session]:
    """Open every shard, and refuse unless all are up. Those given as --lost must not be; `optional` need not."""
    opened = Session(access, shards, limits or Limits(), report or (lambda _: None), consent or Consent())
    lost = opened.consent.lost
    for name in lost:
        if name not in opened.shards:
            raise InputError(f"--lost: {files.unknown(name, opened.shards, 'shard')}", "Spell it as the list does.")
    _allow_open_files(2 * len(opened.shards) + 256)  # a connection to each stays open
    clients = [shard.client for shard in opened.shards.values()]
    try:
        opened.report(Progress("checking shards"))
        await _open_shards(opened, lost, optional)
        yield opened
    finally:
        for client in clients:
            client.close()


@contextlib.asynccontextmanager
async def survey(
    access: Access,
    shards: Iterable[str],
    *,
    patience: float | None = None,
    limits: Limits | None = None,
    report: Report | None = None,
    consent: Consent | None = None,
) -> AsyncIterator[Session]:
    """Open a session of whichever shards answer promptly. The others are `lost` to it."""
    everyone = Session(access, shards, limits or Limits(), report or (lambda _: None), consent or Consent())
    _allow_open_files(2 * len(everyone.shards) + 256)

    async def try_to_open(shard: Shard) -> None:
        try:
            await shard.open(patience=patience or access.settings.timeout)
        except FleetError as error:
            everyone.why_unusable[shard.endpoint] = error
            everyone.gone_for_good += (shard.endpoint,)

    clients = [shard.client for shard in everyone.shards.values()]
    try:
        await tasks.each(everyone.shards.values(), try_to_open, limit=64)
        for name in everyone.gone_for_good:
            del everyone.shards[name]
        yield everyone
    finally:
        for client in clients:
            client.close()


def _allow_open_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard))


async def _open_shards(opened: Session, lost: Collection[str], optional: Collection[str]) -> None:
    failures: dict[str, FleetError] = {}

    async def open_shard(shard: Shard) -> None:
        try:
            await shard.open()
        except FleetError as error:
            failures[shard.endpoint] = error

    await tasks.each(opened.shards.values(), open_shard, limit=64)
    silent = [name for name in opened.shards if isinstance(failures.get(name), errors.TransportError)]
    for name in lost:
        if name not in silent:
            advice = "Run this without --lost. If it came back on an empty disk, fleetctl sees that for itself."
            raise FleetError(f"refused: {name} answers, so it is not lost", advice)
    opened.gone_for_good = tuple(name for name in silent if name in lost or name in optional)
    for name in opened.gone_for_good:
        del opened.shards[name], failures[name]
    if not failures:
        return
    causes = "; ".join(error.cause for error in list(failures.values())[:5])
    cause = f"refused, as every shard involved must be up and usable. {causes}"
    for name, error in failures.items():
        if name not in silent:
            raise FleetError(cause, error.next_step)
    raise ShardsDown(cause, failures[next(iter(failures))].next_step, silent)
