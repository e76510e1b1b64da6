"""One client of the relay. Its requests are read one at a time, so whatever it waits for, no other client does."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

import msgpack

from console.graph.names import LOCK_PREFIX, RELAY_PROBE
from console.rebalance.relay import every_engine, frames, methods, upstream
from console.rebalance.relay.frames import EngineReply, RelayRefusal, ReplyFrame, RequestFrame, Span
from console.rebalance.relay.requests import ClientRequest
from console.rebalance.relay.router import Dispatch, Router
from console.rebalance.relay.upstream import Awaited, Upstream
from probes import tasks
from probes.endpoints import Address
from probes.engine.client import unwrap

T = TypeVar("T")
STALLED_S = 2  # a client that neither sends the rest of a request nor reads a reply for so long is named
CUT_OFF_S = 15  # and then disconnected
_MOST_UNANSWERED = 256
_PATIENCE_S = 60  # for the replies to a client that has stopped sending
_CHANNEL_SEARCH_S = 1


@dataclass
class Engines:
    addresses: dict[str, Address]  # by shard
    answer_in_order: bool


class Client:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, router: Router, engines: Engines
    ) -> None:
        self._reader, self._writer, self._router, self._engines = reader, writer, router, engines
        self.name = _peer_of(writer)
        self._listings: set[asyncio.Task[None]] = set()
        self._upstreams: dict[str, Upstream] = {}
        self._writing = asyncio.Lock()
        self._changed = asyncio.Event()
        self._forwarding = False
        self._stopping = False
        self._holds_our_lock = False  # such a client must notice every restart

    @property
    def is_idle(self) -> bool:
        return not (self._forwarding or self._listings or self._unanswered())

    async def serve(self) -> None:
        try:
            with contextlib.suppress(EOFError, OSError):  # the client has gone, or an engine has
                while not self._writer.is_closing() and await self._next_request():
                    pass
            self._forwarding = False
            async with asyncio.timeout(_PATIENCE_S):
                await self._until(lambda: self.is_idle)
        except TimeoutError:
            self._writer.transport.abort()
        finally:
            self._forwarding = False
            self._writer.close()
            await tasks.cancel(list(self._listings))
            engines = list(self._upstreams.values())
            for each in engines:
                each.close()
            await asyncio.gather(*(each.task for each in engines), return_exceptions=True)

    def stop_reading(self) -> None:
        self._stopping = True

    async def _next_request(self) -> bool:
        length = await frames.next_length(self._reader)
        if length > frames.LARGEST_REQUEST:
            return False
        with contextlib.closing(await RequestFrame.receive(self._read, length)) as frame:
            await self._router.open.wait()
            if self._stopping:
                return False
            self._forwarding = True
            await self._take(frame)
            self._forwarding = False
        return True

    async def _read(self, most: int) -> bytes:
        piece = await self._with_stall_timeout(lambda: self._reader.read(most), "stopped in the middle of a request")
        if not piece:
            raise EOFError
        return piece

    async def _with_stall_timeout(self, wait: Callable[[], Awaitable[T]], what: str) -> T:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(STALLED_S):
                return await wait()
        self._router.note_stall(self.name, f"has {what}")
        try:
            async with asyncio.timeout(CUT_OFF_S - STALLED_S):
                result = await wait()
        except TimeoutError:
            self._router.note_stall(self.name, f"{what}, and was disconnected after {CUT_OFF_S} s")
            self._writer.transport.abort()
            raise ConnectionResetError from None
        self._router.stalled.pop(self.name, None)
        return result

    async def _take(self, frame: RequestFrame) -> None:
        if frame.length <= frames.HEAD:
            request = ClientRequest.of(frame)
        else:
            async with self._router.long_frames:
                request = await asyncio.to_thread(ClientRequest.of, frame)
        if request is None:
            await self._answer(0, error="Invalid request MsgPack: the fleetctl relay cannot read it")
        elif not self._router.is_authentic(request):
            await self._answer(request.id, error="Authentication failed")
        else:
            try:
                await self._forward(frame, request)
            except RelayRefusal as refusal:
                self._router.refused[request.method[:40]] += 1
                await self._answer(request.id, error=f"fleetctl relay: {refusal}")

    async def _forward(self, frame: RequestFrame, request: ClientRequest) -> None:
        await self._until(lambda: self._has_room_for(request.id))
        if request.method == "Ping" and request.graph == RELAY_PROBE:
            await self._answer(request.id, result=RELAY_PROBE)
        elif request.method in methods.OF_EVERY_ENGINE and frame.length <= frames.HEAD:
            await self._ask_every_engine(frame.bytes_at(Span(0, frame.length)), request)
        elif request.method in methods.OF_A_CHANNEL and (shard := await self._earlier_shard_with_channel(request)):
            await self._send(frame, request.id, Dispatch(shard))
        else:
            self._holds_our_lock |= str(request.params.get("graph_name")).startswith(LOCK_PREFIX)
            await self._send(frame, request.id, await self._router.dispatch(request, self.name))

    async def _ask_every_engine(self, frame: bytes, request: ClientRequest) -> None:
        async def ask_and_answer() -> None:
            outcome = await every_engine.ask(self._router, self._engines.addresses, request.method, frame)
            await self._answer(request.id, **outcome)

        def forget(task: asyncio.Task[None]) -> None:
            self._listings.discard(task)
            self._changed.set()

        if self._engines.answer_in_order:
            await self._until(lambda: not self._unanswered())
            await ask_and_answer()
        else:  # other threads may share this connection
            self._listings.add(task := asyncio.ensure_future(ask_and_answer()))
            task.add_done_callback(forget)

    async def _earlier_shard_with_channel(self, request: ClientRequest) -> str | None:
        """A channel stays on the engine where it was opened, though the graph of its clients has moved."""
        shard = self._router.earlier_shard_of(request.graph)
        if shard is None:
            return None
        serving = self._router.shard_of(request.graph)
        question = {
            "id": request.id,
            "graph": request.graph,
            "auth_token": request.token,
            "agent_id": request.agent,
            "method": "GetChannelMembers",
            "params": {"channel_id": request.params.get("channel_id")},
        }
        frame = RequestFrame.of(msgpack.packb(question))
        reply = await upstream.ask_once(self._engines.addresses[shard], frame, _CHANNEL_SEARCH_S)
        if reply and reply.get("error") is None:
            return shard
        was_rerouted_meanwhile = self._router.shard_of(request.graph) != serving
        return serving if was_rerouted_meanwhile else None

    async def _send(self, frame: RequestFrame, request_id: int, line: Dispatch) -> None:
        try:
            engine = await self._upstream(line.shard)
            if self._engines.answer_in_order:
                await self._until(lambda: self._unanswered() == len(engine.awaited))
            if engine.closed:
                raise ConnectionResetError
            if line.params:
                frame.set_params(**line.params)
        except BaseException:
            line.settle(EngineReply(request_id, ok=False))
            raise
        awaited = self._translated(line) if line.translate else Awaited(line.settle, self._deliver)
        await engine.send(request_id, frame, awaited)

    def _translated(self, line: Dispatch) -> Awaited:
        """It is settled only once it is translated, so that no reroute gets in before a transaction is known."""
        answers: list[EngineReply] = []

        def settle(reply: EngineReply | None) -> None:
            if reply and reply.ok:
                answers.append(reply)
            else:
                line.settle(reply)

        async def deliver(frame: ReplyFrame) -> None:
            if not answers:
                await self._deliver(frame)
                return
            try:
                assert line.translate
                result = (await frame.fields())["result"]
                translated = line.translate(unwrap(result))
            finally:
                line.settle(answers[0])
            async with self._writing:
                await self._write(
                    frames.reply(
                        answers[0].id, result=msgpack.packb(translated) if isinstance(result, bytes) else translated
                    )
                )

        return Awaited(settle, deliver)

    async def _upstream(self, shard: str) -> Upstream:
        if shard not in self._upstreams or self._upstreams[shard].closed:
            streams = await upstream.connect(self._engines.addresses[shard])
            self._upstreams[shard] = Upstream(streams, self._deliver, self._changed.set, self._engine_left)
        return self._upstreams[shard]

    def _engine_left(self, unanswered: bool) -> None:
        """An error reply would say that a request did not run, so doubt is passed on as a cut connection."""
        if unanswered or self._holds_our_lock:
            self._writer.transport.abort()

    def _unanswered(self) -> int:
        return sum(len(engine.awaited) for engine in self._upstreams.values())

    def _has_room_for(self, request_id: int) -> bool:
        is_in_use = any(request_id in engine.awaited for engine in self._upstreams.values())
        return not is_in_use and self._unanswered() + len(self._listings) < _MOST_UNANSWERED

    async def _until(self, holds: Callable[[], bool]) -> None:
        while not holds():
            self._changed.clear()
            await self._changed.wait()

    # Replies

    async def _deliver(self, frame: ReplyFrame) -> None:
        async with self._writing:
            await frame.pass_to(self._write)

    async def _write(self, data: bytes) -> None:
        """Write even to a client that has gone, so that its last writes are still seen through."""
        if self._writer.is_closing():
            return
        self._writer.write(data)
        if self._writer.transport.get_write_buffer_size():
            with contextlib.suppress(OSError):
                await self._with_stall_timeout(self._writer.drain, "stopped reading its replies")

    async def _answer(self, request_id: int, **outcome: object) -> None:
        if self._engines.answer_in_order:
            await self._until(lambda: not self._unanswered())
        async with self._writing:
            await self._write(frames.reply(request_id, **outcome))


def _peer_of(writer: asyncio.StreamWriter) -> str:
    """Return what lets an operator find the client."""
    address = writer.get_extra_info("peername")
    if isinstance(address, tuple):
        return f"{address[0]}:{address[1]}"
    with contextlib.suppress(OSError, AttributeError):
        credentials = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        return f"process {struct.unpack('3i', credentials)[0]}"
    return "a unix socket"
