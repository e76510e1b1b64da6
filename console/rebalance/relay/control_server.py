"""The relay's end of its control channel."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

from console.graph.move import End
from console.rebalance.relay import control, frames
from console.rebalance.relay.fence import NoHold
from console.rebalance.relay.listener import Listener
from console.rebalance.relay.router import Router
from console.support.command import Command
from probes import tasks
from probes.errors import FleetError

LONGEST_HOLD_S = 20


class ControlServer:
    """The relay's end of one control connection."""

    def __init__(self, router: Router, listener: Listener, publish: Callable[[], Awaitable[None]]) -> None:
        self._router, self._fence, self._listener = router, router.fence, listener
        self._publish = publish
        self._is_the_mover = False

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with contextlib.suppress(OSError, EOFError, *frames.MALFORMED):
                while True:
                    control.send(writer, await self._carry_out(await control.receive(reader)))
                    await writer.drain()
        finally:
            writer.close()
            if self._is_the_mover:
                self._fence.release()
                self._fence.watch(None)
                self._router.one_mover.release()

    async def _carry_out(self, message: dict[str, Any]) -> dict[str, Any]:
        orders: dict[str, Callable[..., Awaitable[object]]] = {
            "watch": self._watch,
            "observations": self._observations,
            "publish": self._publish,
            "peek": self._peek,
            "take": self._take,
            "hold": self._hold,
            "release": self._release,
            "switch": self._reroute,
            "switch_default": self._reroute_default,
            "vacate": self._vacate,
            "successor_came": self._successor_came,
        }
        try:
            return {"result": await orders[message.pop("order")](**message)}
        except FleetError as error:
            return {"cause": error.cause, "next_step": error.next_step, "no_hold": isinstance(error, NoHold)}

    async def _watch(self, goal: str) -> None:
        if self._listener.has_given_way:
            raise FleetError(
                "refused: new clients now reach the engine directly, so the relay no longer sees every write",
                "Finish the move with its cleanup step. To undo it after that, make a new plan back to the old list.",
            )
        if not self._is_the_mover:
            await self._router.one_mover.acquire()  # an earlier one may be finishing its last order
            self._is_the_mover = True
        self._fence.watch(End(goal))

    async def _observations(self) -> object:
        return self._router.routes.bound, sorted(self._router.strangers), self._router.stalled

    async def _peek(self, graph: str) -> object:
        return self._fence.peek(graph).to_wire()

    async def _take(self, key: str) -> object:
        taken, sweeps = self._fence.take(key)
        return {graph: touched.to_wire() for graph, touched in taken.items()}, sweeps

    async def _hold(self, key: str | None, seconds: float) -> object:
        await self._fence.begin_hold(key, min(seconds, LONGEST_HOLD_S))
        return await self._take(key) if key is not None else ({}, 0)

    async def _release(self) -> None:
        self._fence.release()

    async def _reroute(self, to: str, digests: dict[str, str], feed_heads: dict[str, list[int]]) -> float:
        hold, routes = self._fence.hold_for_a_reroute(), self._router.routes
        feeds = {graph: routes.feed_after_a_reroute(graph, End(to), *heads) for graph, heads in feed_heads.items()}
        await self._commit(keys=[hold.key], to=to, digests=digests, feeds=feeds)
        held_s = hold.seconds
        self._router.routes.note(held_s={hold.key: round(held_s, 4)})
        return held_s

    async def _reroute_default(self, to: str, staying: list[str]) -> None:
        self._fence.hold_for_a_reroute()
        await self._commit(default=to, keys=staying, to=End(to).other)

    async def _commit(self, **entry: Any) -> None:
        """No write may go on before we know which route is on disk, even as we stop."""
        try:
            await tasks.to_the_end(self._router.routes.commit(**entry))
        finally:
            self._fence.release()

    async def _vacate(self, seconds: float) -> None:
        if not self._router.passes_through or self._router.one_mover.locked():
            raise FleetError("the relay still sends graphs to other shards", f"See {Command('rebalance', 'status')}.")
        await self._listener.vacate(seconds)
        await self._publish()

    async def _successor_came(self) -> bool | None:
        return self._listener.successor_came
