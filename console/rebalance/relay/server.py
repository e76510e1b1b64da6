"""The running relay: its door, its control channel, and the summary that `status` reads."""

import asyncio
import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from console.custody.move import End
from console.rebalance.relay import control
from console.rebalance.relay.client import Engines
from console.rebalance.relay.door import Door
from console.rebalance.relay.fence import Hold, Holding
from console.rebalance.relay.orders import Orders
from console.rebalance.relay.switchboard import Switchboard
from console.watch import relays
from console.watch.state import Relay
from probes import tasks
from probes.errors import FleetError

_SUMMARY_S = 0.5


class Server:
    def __init__(self, folder: Path, board: Switchboard, engines: Engines, about: Relay) -> None:
        self._folder, self._board, self._about = folder, board, about
        self._door = Door(about.listen, board, engines)
        self._controllers: set[asyncio.Task[None]] = set()
        self._published: Relay | None = None
        self._publishing = asyncio.Lock()
        board.fence.on_release = self._count

    def _count(self, hold: Hold) -> None:
        about = self._about
        longest = max(about.longest_hold_s, round(hold.seconds, 4))
        unused = about.holds_given_up + (hold.state is not Holding.SWITCHING)
        self._about = replace(about, longest_hold_s=longest, holds_given_up=unused)

    def summary(self) -> Relay:
        board, hold = self._board, self._board.fence.hold
        return replace(
            self._about,
            connections=len(self._door.clients),
            switched=board.routes.counts[End.TARGET],
            all_on_sources=board.routes.all_at(End.SOURCE),
            all_on_targets=board.routes.all_at(End.TARGET),
            holding=hold.key if hold else None,
            refused=dict(board.refused.most_common(10)),
            passes_through=board.passes_through,
            leaving=self._door.has_given_way,
        )

    async def run(self, ready: Callable[[Relay], None]) -> None:
        """Until cancelled; or once an engine has our address, until the last client has gone."""
        await self._door.open()
        channel = None
        try:
            channel = await self._open_channel()
            await self._publish()
            ready(self.summary())
            await self._publish_until_needless()
        finally:
            if channel:
                channel.close()
            await tasks.to_the_end(self._stop())

    async def _stop(self) -> None:
        await tasks.cancel(list(self._controllers))
        await self._door.close()
        await self._board.finish_remembering()
        (self._folder / control.SOCKET).unlink(missing_ok=True)

    async def _open_channel(self) -> asyncio.Server:
        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            task = asyncio.ensure_future(Orders(self._board, self._door, self._publish).serve(reader, writer))
            self._controllers.add(task)
            task.add_done_callback(self._controllers.discard)

        self._folder.chmod(0o700)
        with control.socket_path(self._folder) as path:
            channel = await asyncio.start_unix_server(accept, path)
            os.chmod(path, 0o600)
        return channel

    async def _publish(self) -> None:
        async with self._publishing:
            summary = self.summary()
            if summary != self._published:
                with contextlib.suppress(FleetError):  # a full disk must not stop the traffic
                    await asyncio.to_thread(relays.publish, self._folder, summary)
                    self._published = summary

    async def _publish_until_needless(self) -> None:
        while self._door.clients or not self._door.successor_came or self._controllers:
            await asyncio.sleep(_SUMMARY_S)
            await self._publish()
