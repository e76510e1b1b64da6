"""Listeners that can vanish at once, as a killed process's do, and just enough HTTP for a few routes."""

import asyncio
import atexit
import json
import random
import socket
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from http import HTTPStatus

from probes import tasks

LOOPBACK = "127.0.0.1"
Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]
_BLOCKS = range(10_000, 32_000, 200)  # below the ephemeral range, where outgoing connections take ports


class PortPool:
    """Loopback ports that stay ours while their servers are starting, or down.

    A pool claims a block of ports by holding the first, so that two local fleets never choose the same one.
    With a seed it gives the same ports in every run, unless something else has them.
    """

    def __init__(self, seed: str | None = None) -> None:
        self._random = random.Random(seed)
        self._claims: list[socket.socket] = []
        self._spare: list[int] = []

    def take(self) -> int:
        while True:
            if not self._spare:
                self._claim_block()
            port = self._spare.pop()
            if _is_free(port):
                return port

    def close(self) -> None:
        self._spare.clear()
        while self._claims:
            self._claims.pop().close()

    def _claim_block(self) -> None:
        for first in self._random.sample(_BLOCKS, len(_BLOCKS)):
            claim = socket.socket()
            if _binds(claim, first):
                self._claims.append(claim)
                self._spare = list(range(first + 1, first + _BLOCKS.step))
                self._random.shuffle(self._spare)
                return
            claim.close()
        raise OSError("no free port on loopback")


ports = PortPool()
atexit.register(ports.close)


def free_port() -> int:
    return ports.take()


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        # Connections that ended a moment ago stop no server. Outside Linux, the option would overlook a listener too.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform == "linux")
        return _binds(probe, port)


def _binds(unbound: socket.socket, port: int) -> bool:
    try:
        unbound.bind((LOOPBACK, port))
    except OSError:
        return False
    return True


class Listeners:
    def __init__(self) -> None:
        self._servers: list[asyncio.Server] = []
        self._sessions: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def listen(self, handler: Handler, where: tuple[str, int] | str) -> None:
        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            if not self._servers:  # accepted just as we were killed
                writer.transport.abort()
                return
            task = asyncio.create_task(_session(handler, reader, writer))
            self._sessions[task] = writer
            task.add_done_callback(self._sessions.pop)

        if isinstance(where, str):
            server = await asyncio.start_unix_server(accept, where, start_serving=False)
        else:
            server = await asyncio.start_server(accept, *where, backlog=1024, start_serving=False)
        self._servers.append(server)
        await server.start_serving()

    async def close(self) -> None:
        while self._servers:
            self._servers.pop().close()
        for writer in self._sessions.values():
            writer.transport.abort()
        await tasks.cancel([task for task in self._sessions if task is not asyncio.current_task()])


async def _session(handler: Handler, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        await handler(reader, writer)
    except (OSError, EOFError, ValueError, asyncio.LimitOverrunError):
        pass  # the peer left, or sent nonsense
    finally:
        writer.close()


@dataclass(frozen=True)
class HttpRequest:
    method: str
    target: str
    headers: dict[str, str]
    body: bytes

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]


def http(route: Callable[[HttpRequest], Awaitable[tuple[int, object]]]) -> Handler:
    """Return a connection handler for `route`, which returns a status and either bytes or something to send as JSON."""

    async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").strip().split("\r\n")
            method, target, _ = first.split(" ")
            headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
            body = await reader.readexactly(min(int(headers.get("content-length", 0)), 1 << 20))
            status, reply = await route(HttpRequest(method, target, headers, body))
            data = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
            kind = "text/plain; version=0.0.4" if isinstance(reply, bytes) else "application/json"
            head = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: {kind}\r\n"
            head += "Retry-After: 1\r\n" if status == 429 else ""
            writer.write(f"{head}Content-Length: {len(data)}\r\n\r\n".encode() + data)
            await writer.drain()

    return handle
