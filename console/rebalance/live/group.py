"""Switching the graphs that share a route: catch up while their writers run, then hold them for the last few rows."""

import time
from collections.abc import Callable, Sequence

from console.custody.move import End
from console.custody.session import Session
from console.rebalance.live.shadow import Shadow
from console.rebalance.relay.control import Control, News
from console.rebalance.relay.fence import NoHold
from console.rebalance.relay.touches import Touched
from probes import tasks

_MOST_ROUNDS = 8
_QUICK_ROUND_S = 0.02
_STILL_SHRINKING = 0.7  # of the round before


class Group:
    def __init__(
        self, key: str, shadows: list[Shadow], newborn: Callable[[str], Shadow], session: Session, control: Control
    ) -> None:
        """A graph under that key which has no shadow does not exist, until a client creates it."""
        self.key, self.shadows, self._newborn = key, shadows, newborn
        self._session, self._control = session, control
        self._sweeps = 0

    async def catch_up(self) -> None:
        await self._apply(await self._control.take(self.key))

    async def _apply(self, news: News) -> None:
        touched, sweeps = news
        swept, self._sweeps = sweeps > self._sweeps, sweeps
        unshadowed = touched.keys() - {shadow.move.graph for shadow in self.shadows}
        self.shadows += [self._newborn(graph) for graph in sorted(unshadowed) if touched[graph].reborn]
        for shadow in self.shadows:
            changes = touched.get(shadow.move.graph, Touched())
            changes.whole |= swept
            if changes:
                await shadow.catch_up(changes)

    async def switch(self, to: End, hold_s: float) -> float:
        """Returns how long its writes were held."""
        if await self._close_in() > hold_s:
            raise NoHold("copying what is written to it takes longer than a hold may last")
        try:
            await self._apply(await self._control.hold(self.key, hold_s))
            await put_on_disk(self._session, self.shadows)
            ends = {name for shadow in self.shadows for name in (shadow.move.source, shadow.move.target)}
            await tasks.together(self._session.shards[name].require_same_process() for name in ends)
            return await self._control.switch(to, {shadow.move.graph: shadow.quick_digest() for shadow in self.shadows})
        except Exception:
            await self._control.release()
            raise

    async def _close_in(self) -> float:
        """Catch up for as long as that leaves less to do each time. Returns how long the last round took."""
        before = float("inf")
        for _ in range(_MOST_ROUNDS):
            started = time.monotonic()
            await self.catch_up()
            await put_on_disk(self._session, self.shadows)
            took = time.monotonic() - started
            if took < _QUICK_ROUND_S or took > _STILL_SHRINKING * before:
                break
            before = took
        return took


async def put_on_disk(session: Session, shadows: Sequence[Shadow]) -> None:
    """The source may have checkpointed an embedding, so it must be no less safe on the target."""
    for name in {shadow.move.target for shadow in shadows if shadow.is_fragile}:
        await session.shards[name].persist()
    for shadow in shadows:
        shadow.is_fragile = False
