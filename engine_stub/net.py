"""Listeners that can vanish at once, as a killed process's do, and just enough HTTP for a few routes."""

import asyncio
import contextlib
import json
import random
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from http import HTTPStatus

from probes import tasks

LOOPBACK = "127.0.0.1"
Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]
_ports = random.SystemRandom()
_given: set[int] = set()


def free_port() -> int:
    """A free loopback port below the ephemeral range, so that no outgoing connection takes it during a restart."""
    for _ in range(1000):
        port = _ports.randrange(10_000, 32_000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            if port not in _given:
                probe.bind((LOOPBACK, port))
                _given.add(port)
                return port
    raise OSError("no free port on loopback")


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
class Request:
    method: str
    path: str
    headers: dict[str, str]
    body: bytes


def http(route: Callable[[Request], Awaitable[tuple[int, object]]]) -> Handler:
    """A connection handler for `route`, which returns a status and either bytes or something to send as JSON."""

    async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").strip().split("\r\n")
            method, target, _ = first.split(" ")
            headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
            body = await reader.readexactly(min(int(headers.get("content-length", 0)), 1 << 20))
            status, reply = await route(Request(method, target.partition("?")[0], headers, body))
            data = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
            kind = "text/plain; version=0.0.4" if isinstance(reply, bytes) else "application/json"
            head = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: {kind}\r\n"
            head += "Retry-After: 1\r\n" if status == 429 else ""
            writer.write(f"{head}Content-Length: {len(data)}\r\n\r\n".encode() + data)
            await writer.drain()

    return handle
