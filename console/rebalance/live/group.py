"""Rerouting the graphs that share a route: catch up while their writers run, then hold them for the last few rows."""

import time
from collections.abc import Callable, Sequence

from console.change.session import Session
from console.graph.move import End
from console.rebalance.live.replicator import Replicator
from console.rebalance.relay.control import ControlClient, DirtySince
from console.rebalance.relay.dirty_keys import DirtyKeys
from console.rebalance.relay.fence import NoHold
from probes import tasks

_MOST_ROUNDS = 8
_QUICK_ROUND_S = 0.02
_STILL_SHRINKING = 0.7  # of the round before


class RouteGroup:
    def __init__(
        self,
        key: str,
        replicators: list[Replicator],
        newborn: Callable[[str], Replicator],
        session: Session,
        control: ControlClient,
    ) -> None:
        """A graph under that key which has no replicator does not exist, until a client creates it."""
        self.key, self.replicators, self._newborn = key, replicators, newborn
        self._session, self._control = session, control
        self._sweeps = 0

    async def catch_up(self) -> None:
        await self._apply(await self._control.take(self.key))

    async def _apply(self, news: DirtySince) -> None:
        dirty, sweeps = news
        swept, self._sweeps = sweeps > self._sweeps, sweeps
        unreplicated = dirty.keys() - {replicator.move.graph for replicator in self.replicators}
        self.replicators += [self._newborn(graph) for graph in sorted(unreplicated) if dirty[graph].reborn]
        for replicator in self.replicators:
            changes = dirty.get(replicator.move.graph, DirtyKeys())
            changes.whole |= swept
            if changes:
                await replicator.catch_up(changes)

    async def reroute(self, to: End, hold_s: float) -> float:
        """Return how long its writes were held."""
        await self._feed_heads()
        if await self._close_in() > hold_s:
            raise NoHold("copying what is written to it takes longer than a hold may last")
        try:
            await self._apply(await self._control.hold(self.key, hold_s))
            await put_on_disk(self._session, self.replicators)
            ends = {
                name for replicator in self.replicators for name in (replicator.move.source, replicator.move.target)
            }
            same_processes = tasks.together(self._session.shards[name].require_same_process() for name in ends)
            feed_heads, _ = await tasks.both(self._feed_heads(), same_processes)
            digests = {replicator.move.graph: replicator.quick_digest() for replicator in self.replicators}
            return await self._control.reroute(to, digests, feed_heads)
        except Exception:
            await self._control.release()
            raise

    async def _feed_heads(self) -> dict[str, tuple[int, int]]:
        heads = await tasks.together(replicator.feed_heads() for replicator in self.replicators)
        return {each.move.graph: found for each, found in zip(self.replicators, heads, strict=True) if found}

    async def _close_in(self) -> float:
        """Catch up for as long as that leaves less to do each time. Return how long the last round took."""
        before = float("inf")
        for _ in range(_MOST_ROUNDS):
            started = time.monotonic()
            await self.catch_up()
            await put_on_disk(self._session, self.replicators)
            took = time.monotonic() - started
            if took < _QUICK_ROUND_S or took > _STILL_SHRINKING * before:
                break
            before = took
        return took


async def put_on_disk(session: Session, replicators: Sequence[Replicator]) -> None:
    """The source may have checkpointed an embedding, so it must be no less safe on the target."""
    fragile = [replicator.move for replicator in replicators if replicator.is_fragile]
    for name in {move.target for move in fragile}:
        await session.shards[name].persist([move.graph for move in fragile if move.target == name])
    for replicator in replicators:
        replicator.is_fragile = False
