"""One client's connection to one engine."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from console.rebalance.relay import frames
from console.rebalance.relay.frames import EngineReply, ReplyFrame, RequestFrame
from probes.endpoints import Address

_CONNECT_S = 5

Deliver = Callable[[ReplyFrame], Awaitable[None]]


@dataclass(frozen=True)
class Awaited:
    """What to do with a reply."""

    settle: Callable[[EngineReply | None], None]  # called before it is delivered; with None if it will never come
    deliver: Deliver


async def connect(address: Address) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    async with asyncio.timeout(_CONNECT_S):
        if address.path:
            return await asyncio.open_unix_connection(address.path)
        return await asyncio.open_connection(address.host, address.port)


async def ask_once(address: Address, frame: RequestFrame, seconds: float) -> dict[str, Any] | None:
    """Ask on a connection of its own, so that an engine which never answers holds nothing up.

    Return None if it does not.
    """
    with contextlib.suppress(OSError, EOFError, *frames.MALFORMED):
        async with asyncio.timeout(seconds):
            reader, writer = await connect(address)
            try:
                await frame.pass_to(functools.partial(_write_and_drain, writer))
                return await (await ReplyFrame.read(reader, await frames.next_length(reader))).fields()
            finally:
                writer.transport.abort()
    return None


async def _write_and_drain(writer: asyncio.StreamWriter, data: bytes) -> None:
    writer.write(data)
    await writer.drain()


class Upstream:
    def __init__(
        self,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        deliver: Deliver,
        changed: Callable[[], None],
        disconnected: Callable[[bool], None],
    ) -> None:
        """`disconnected` is told whether any request went unanswered."""
        self._reader, self._writer = streams
        self._deliver, self._changed, self._disconnected = deliver, changed, disconnected
        self.awaited: dict[int, Awaited] = {}
        self.closed = False
        # Awaited requests that did not run, though we cannot tell which: one that the engine cannot read is answered
        # with the id 0, and on 2.22 a repeated removal with the id of the first.
        self._not_run = 0
        self._socket = self._writer.get_extra_info("socket")
        self.task = asyncio.ensure_future(self._pass_replies())

    async def send(self, request_id: int, frame: RequestFrame, awaited: Awaited) -> None:
        self.awaited[request_id] = awaited
        try:
            await frame.pass_to(self._write)
        except BaseException:
            self.close()  # it has half a frame
            raise

    async def _write(self, piece: bytes) -> None:
        self._writer.write(piece)
        self._acknowledge_promptly()
        await self._writer.drain()

    def close(self) -> None:
        self.closed = True
        self._writer.transport.abort()
        self.task.cancel()
        self._settle_all(None)

    def _acknowledge_promptly(self) -> None:
        """Acknowledge at once, or each reply of engine 0.31 waits 44 ms."""
        if self._socket.family != socket.AF_UNIX and hasattr(socket, "TCP_QUICKACK"):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    async def _pass_replies(self) -> None:
        between_replies = True
        with contextlib.suppress(OSError, EOFError, *frames.MALFORMED):
            while True:
                length = await frames.next_length(self._reader)
                between_replies = False
                self._acknowledge_promptly()
                await self._pass_on(await ReplyFrame.read(self._reader, length))
                between_replies = True
        unanswered = bool(self.awaited) or not between_replies
        self.close()
        self._disconnected(unanswered)

    async def _pass_on(self, frame: ReplyFrame) -> None:
        reply = EngineReply.of(frame)
        awaited = self.awaited.get(reply.id)
        if awaited:
            awaited.settle(reply)
            self.awaited[reply.id] = Awaited(lambda _: None, awaited.deliver)
            await awaited.deliver(frame)
            self.awaited.pop(reply.id, None)
        else:
            self._not_run += 1
            await self._deliver(frame)
        if self._not_run >= len(self.awaited):
            self._settle_all(EngineReply(0, ok=False))
        self._changed()

    def _settle_all(self, reply: EngineReply | None) -> None:
        unanswered, self.awaited = self.awaited, {}
        self._not_run = 0
        for awaited in unanswered.values():
            awaited.settle(reply)
        self._changed()
