"""The running relay: its listener, its control channel, and the summary that `status` reads."""

import asyncio
import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from console.graph.move import End
from console.rebalance.relay import control
from console.rebalance.relay.client import Engines
from console.rebalance.relay.control_server import ControlServer
from console.rebalance.relay.fence import Hold, HoldState
from console.rebalance.relay.listener import Listener
from console.rebalance.relay.router import Router
from console.store import relay_status
from console.store.relay_status import Relay
from probes import tasks
from probes.errors import FleetError

_SUMMARY_S = 0.5


class Server:
    def __init__(self, folder: Path, router: Router, engines: Engines, about: Relay) -> None:
        self._folder, self._router, self._about = folder, router, about
        self._listener = Listener(about.listen, router, engines)
        self._controllers: set[asyncio.Task[None]] = set()
        self._channel: asyncio.Server | None = None
        self._published: Relay | None = None
        self._publishing = asyncio.Lock()
        router.fence.on_release = self._count

    def _count(self, hold: Hold) -> None:
        about = self._about
        longest = max(about.longest_hold_s, round(hold.seconds, 4))
        unused = about.holds_given_up + (hold.state is not HoldState.REROUTING)
        self._about = replace(about, longest_hold_s=longest, holds_given_up=unused)

    def summary(self) -> Relay:
        router, hold = self._router, self._router.fence.hold
        return replace(
            self._about,
            connections=len(self._listener.clients),
            switched=router.routes.counts[End.TARGET],
            all_on_sources=router.routes.all_at(End.SOURCE),
            all_on_targets=router.routes.all_at(End.TARGET),
            holding=hold.key if hold else None,
            refused=dict(router.refused.most_common(10)),
            stalled=dict(router.stalled),
            passes_through=router.passes_through,
            leaving=self._listener.has_given_way,
        )

    async def run(self, ready: Callable[[Relay], None]) -> None:
        """Run until cancelled, or once an engine has our address, until the last client has gone."""
        await self._listener.open()
        try:
            await self._tend()
            ready(self.summary())
            while self._listener.clients or not self._listener.successor_came or self._controllers:
                await asyncio.sleep(_SUMMARY_S)
                await self._tend()
        finally:
            if self._channel:
                self._channel.close()
            await tasks.to_the_end(self._stop())

    async def _tend(self) -> None:
        if self._channel is None:
            with contextlib.suppress(OSError):  # with a full disk, clients are served and the steps must wait
                self._channel = await self._open_channel()
        await self._publish()

    async def _stop(self) -> None:
        await tasks.cancel(list(self._controllers))
        await self._listener.close()
        (self._folder / control.SOCKET).unlink(missing_ok=True)

    async def _open_channel(self) -> asyncio.Server:
        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            task = asyncio.ensure_future(
                ControlServer(self._router, self._listener, self._publish).serve(reader, writer)
            )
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
                    await asyncio.to_thread(relay_status.publish, self._folder, summary)
                    self._published = summary
