"""What every command that reads or changes graphs shares: open shards, the lock, limits, the archive and progress."""

import asyncio
import contextlib
import resource
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from console.fleet import files, text
from console.fleet.access import Access
from console.rebalance import lock
from console.rebalance.archive import Archive, Header
from console.rebalance.content import MAX_SNAPSHOT_BYTES, Content, compute
from console.rebalance.plan import Move, owner_of
from console.rebalance.shard import Shard
from console.rebalance.throttle import Limits, Throttle
from probes import errors, tasks
from probes.errors import FleetError
from probes.placement import COMMONS

_LEAST_RESERVED = 1_000_000


@dataclass(frozen=True, slots=True)
class Progress:
    stage: str
    done: int = 0
    total: int = 0
    bytes: int = 0

    def describe(self) -> str:
        count = f" {self.done:,}/{self.total:,}" if self.total else ""
        return self.stage + count + (f", {text.size(self.bytes)} read and written" if self.bytes else "")


Report = Callable[[Progress], None]


@dataclass
class Outcome:
    step: str
    changed: int = 0
    unchanged: int = 0
    set_aside: dict[str, str] = field(default_factory=dict)  # graph to reason
    notes: list[str] = field(default_factory=list)
    seconds: float = 0
    window_s: float | None = None  # the longest time from a last check to its delete

    @property
    def ok(self) -> bool:
        return not self.set_aside


def by_reason(set_aside: Mapping[str, str]) -> dict[str, list[str]]:
    graphs: dict[str, list[str]] = {}
    for graph, why in sorted(set_aside.items()):
        graphs.setdefault(why, []).append(graph)
    return graphs


def too_large(size: int) -> FleetError:
    cause = (
        f"its snapshot is {text.size(size)}, over the largest that fleetctl handles ({text.size(MAX_SNAPSHOT_BYTES)})"
    )
    return FleetError(cause, "Shrink the graph and plan again, or move its data with both engines stopped.")


class Session:
    def __init__(self, access: Access, shards: Iterable[str], limits: Limits, report: Report) -> None:
        self.access = access
        self.throttle = Throttle(limits)
        self.shards = {name: Shard(access, name, self.throttle) for name in shards}
        self.archive = Archive(access.settings.state_dir)
        self.report = report

    def ends(self, move: Move) -> tuple[Shard, Shard]:
        return self.shards[move.source], self.shards[move.target]

    def same_process(self, move: Move) -> bool:
        return self.shards[move.source].process == self.shards[move.target].process

    def holdings(self) -> dict[str, dict[str, str]]:
        return {name: shard.graphs for name, shard in self.shards.items()}

    async def relist(self) -> None:
        await tasks.each(self.shards.values(), Shard.list, limit=8)

    async def each(
        self, stage: str, moves: Sequence[Move], action: Callable[[Move, int], Awaitable[None]], outcome: Outcome
    ) -> None:
        """Run `action` on each move not yet set aside. One that fails is set aside, and the others go on.

        The action is given a limit on the snapshots it may read, for which memory is reserved. If it meets a larger
        one it is started again with more, so it must read before it writes.
        """
        moves = [move for move in moves if move.graph not in outcome.set_aside]
        done = 0

        async def one(move: Move) -> None:
            nonlocal done
            limit = min(MAX_SNAPSHOT_BYTES, max(_LEAST_RESERVED, int(1.25 * (move.bytes or 0))))
            while True:
                try:
                    if (move.bytes or 0) > MAX_SNAPSHOT_BYTES and limit == MAX_SNAPSHOT_BYTES and not move.estimated:
                        raise errors.TooLarge(move.bytes or 0, limit)  # without costing the engine another export
                    async with self.throttle.slot(limit):
                        await action(move, limit)
                except errors.TooLarge as error:
                    if limit < MAX_SNAPSHOT_BYTES >= error.size:
                        limit = min(MAX_SNAPSHOT_BYTES, int(1.25 * max(limit, error.size)))
                        continue
                    outcome.set_aside[move.graph] = str(too_large(error.size))
                except files.DiskError:
                    raise  # no graph's fault, and no other would fare better
                except FleetError as error:
                    outcome.set_aside[move.graph] = str(error)
                break
            done += 1
            self.report(Progress(stage, done, len(moves), self.throttle.bytes_moved))

        self.report(Progress(stage, 0, len(moves), self.throttle.bytes_moved))
        await tasks.each(moves, one, limit=self.throttle.limits.concurrency)

    async def each_shard(
        self, moves: Sequence[Move], end: str, action: Callable[[Shard], Awaitable[object]], outcome: Outcome
    ) -> None:
        """Run `action` once on each source or target of these moves. If it fails, that shard's moves are set aside."""
        by_shard: dict[str, list[Move]] = {}
        for move in moves:
            if move.graph not in outcome.set_aside:
                by_shard.setdefault(getattr(move, end), []).append(move)

        async def one(name: str) -> None:
            try:
                await action(self.shards[name])
            except FleetError as error:
                outcome.set_aside |= {move.graph: str(error) for move in by_shard[name]}

        await tasks.each(by_shard, one, limit=16)

    @contextlib.asynccontextmanager
    async def deleting(self, moves: Sequence[Move], end: str, outcome: Outcome) -> AsyncIterator[None]:
        """Around deletions on the moves' sources or targets, so that they last."""

        async def settle(shard: Shard) -> None:
            if (note := await shard.settle_deletions()) and note not in outcome.notes:
                outcome.notes.append(note)
            if shard.deleted:
                await shard.list()
                why = f"it is back on {shard.endpoint}, which restarted or has a client that made it. Run this again."
                outcome.set_aside |= dict.fromkeys((shard.deleted - {COMMONS}) & shard.graphs.keys(), why)
                shard.deleted.clear()

        await self.each_shard(moves, end, settle, outcome)
        yield
        await self.each_shard(moves, end, settle, outcome)

    async def keep(self, shard: Shard, graph: str, content: Content, reason: str, *, secure: bool = False) -> str:
        """Put content in the archive and return its file name. With `secure`, it is then on disk."""
        header = self.header(shard, graph, content, reason)
        name = await compute(len(content.data), lambda: self.archive.add(header, content.data))
        if secure and not await asyncio.to_thread(self.archive.secure, name, header.digest):
            raise files.DiskError(self.archive.folder / name, OSError("it does not read back as written"))
        return name

    @staticmethod
    def header(shard: Shard, graph: str, content: Content, reason: str) -> Header:
        kind, version = shard.graphs.get(graph, "Agent"), shard.client.version
        return Header.of(content, graph=graph, type=kind, shard=shard.endpoint, engine_version=version, reason=reason)

    async def owner(
        self, graph: str, graph_type: str, source: Shard | None, target: Shard, owners: Mapping[str, str]
    ) -> str | None:
        """The identity to create a graph as. Under ACLs its creator owns it, and no snapshot says who that was."""
        agent = owner_of(graph, owners)
        if target.client.signed or graph_type != "Agent":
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
    access: Access, shards: Iterable[str], *, locked: bool, limits: Limits | None = None, report: Report | None = None
) -> AsyncIterator[Session]:
    """Open every shard, and refuse unless all are up."""
    opened = Session(access, shards, limits or Limits(), report or (lambda _: None))
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < (wanted := 2 * len(opened.shards) + 256):  # a connection to each stays open
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard))
    failures: list[FleetError] = []

    async def open_shard(shard: Shard) -> None:
        try:
            await shard.open()
        except FleetError as error:
            failures.append(error)

    try:
        opened.report(Progress("checking shards"))
        await tasks.each(opened.shards.values(), open_shard, limit=64)
        if failures:
            causes = "; ".join(error.cause for error in failures[:5])
            raise FleetError(f"refused, as every shard involved must be up and usable. {causes}", failures[0].next_step)
        state_dir = access.settings.state_dir
        async with lock.held(list(opened.shards.values()), state_dir) if locked else contextlib.nullcontext():
            yield opened
    finally:
        for shard in opened.shards.values():
            shard.client.close()
