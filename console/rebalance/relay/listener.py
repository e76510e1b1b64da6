"""The relay's listener and its clients; and giving its address up to the engine."""

import asyncio
import contextlib
import errno
import ipaddress
import os
import stat
from pathlib import Path

from console.rebalance.relay import upstream
from console.rebalance.relay.client import Client, Engines
from console.rebalance.relay.router import Router
from console.support import files
from console.support.command import Command
from probes import endpoints, tasks
from probes.errors import FleetError, describe

MOST_CLIENTS = 10_000
_FINISHING_S = 10
_GLANCE_S = 0.01


class Listener:
    def __init__(self, listen: str, router: Router, engines: Engines) -> None:
        self.listen = listen
        self.clients: dict[Client, asyncio.Task[None]] = {}
        self.successor_came: bool | None = None  # whether an engine took the address in time
        self._address = endpoints.address(listen)
        self._router, self._engines = router, engines
        self._server: asyncio.Server | None = None
        self._waiting: asyncio.Task[None] | None = None

    @property
    def has_given_way(self) -> bool:
        return self._server is None

    async def open(self) -> None:
        address = self._address
        try:
            if address.path:
                await self._require_socket_unused(Path(address.path))
                self._server = await asyncio.start_unix_server(self._accept, address.path, backlog=1024)
            else:
                self._server = await asyncio.start_server(self._accept, address.host, address.port, backlog=1024)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else describe(error)
            advice = "If the engine has that address, restart it at the plan's --dial; or give --listen, and point the "
            raise FleetError(f"cannot listen at {self.listen}: {cause.lower()}", f"{advice}name there.") from None

    async def _require_socket_unused(self, path: Path) -> None:
        """Listening would take the file away from whoever has it."""
        if path.exists() and stat.S_ISSOCK(path.stat().st_mode) and await self._someone_listens():
            raise OSError(errno.EADDRINUSE, "in use")

    async def _someone_listens(self) -> bool:
        try:
            _, writer = await upstream.connect(self._address)
        except OSError:
            return False
        writer.close()
        return True

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self.clients) >= MOST_CLIENTS or self._server is None:
            writer.close()
            return
        client = Client(reader, writer, self._router, self._engines)
        self.clients[client] = asyncio.ensure_future(client.serve())
        self.clients[client].add_done_callback(lambda _: self.clients.pop(client))

    def _stop_listening(self) -> None:
        server, self._server = self._server, None
        if server:
            server.close()
            if self._address.path:
                Path(self._address.path).unlink(missing_ok=True)

    async def _finish_requests(self) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FINISHING_S):
                while not all(client.is_idle for client in self.clients):
                    await asyncio.sleep(_GLANCE_S)
                return True
        return False

    async def close(self) -> None:
        """Take no more requests, and see those through that have been taken."""
        await tasks.cancel([self._waiting] if self._waiting else [])
        self._stop_listening()
        for client in self.clients:
            client.stop_reading()
        await self._finish_requests()
        await tasks.cancel(list(self.clients.values()))

    async def vacate(self, seconds: float) -> None:
        """Hold every request and free the address. They go on once an engine listens there, or after `seconds`."""
        if self._server is None:
            raise FleetError("the relay has freed its address already", f"See {Command('rebalance', 'status')}.")
        self.successor_came = None
        self._router.open.clear()
        if not await self._finish_requests():
            self._router.open.set()
            raise FleetError(f"a request has been running for over {_FINISHING_S} s", "Run this again.")
        self._stop_listening()
        self._waiting = asyncio.ensure_future(self._await_successor(seconds))

    async def _await_successor(self, seconds: float) -> None:
        deadline = asyncio.get_running_loop().time() + seconds
        try:
            while not await self._someone_listens():
                if asyncio.get_running_loop().time() > deadline:
                    with contextlib.suppress(FleetError):  # then an engine has only just taken it
                        await self.open()
                        self.successor_came = False
                        return
                    self._router.open.set()
                await asyncio.sleep(2 * _GLANCE_S)
            self._engines.addresses[self._router.relayed.name] = self._address
            self._router.routes.note(feeds={graph: [] for graph in self._router.routes.feeds})  # it counts afresh
            with contextlib.suppress(files.DiskError):  # a full disk must not keep the clients waiting
                await self._router.routes.commit(handed_over=True)
            self.successor_came = True
        finally:
            self._router.open.set()


async def require_reachable(listen: str) -> None:
    """Debian gives a host's own name the address 127.0.1.1, which no other host can reach."""
    address = endpoints.address(listen)
    if address.path or f".{address.host}".rstrip(".").lower().endswith(".localhost"):
        return
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(address.host)
        return
    try:
        found = await asyncio.get_running_loop().getaddrinfo(address.host, address.port)
    except OSError:  # listening will meet it again
        return
    numbers = sorted({str(place[0]) for *_, place in found})
    if all(ipaddress.ip_address(number).is_loopback for number in numbers):
        raise FleetError(
            f"refused: on this host, {address.host} means {numbers[0]}, so clients on other hosts could not reach a "
            "relay there",
            f"Add --listen tcp://0.0.0.0:{address.port}, or give the address that clients reach. If every client is "
            f"on this host, add --listen tcp://{numbers[0]}:{address.port}.",
        )
