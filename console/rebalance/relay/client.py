"""One client of the relay. Its requests are read one at a time, so whatever it waits for, no other client does."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import msgpack

from console.graph.names import LOCK_PREFIX, RELAY_PROBE
from console.rebalance.relay import frames, methods, upstream
from console.rebalance.relay.frames import ClientRequest, EngineReply, Frame, RelayRefusal
from console.rebalance.relay.router import Dispatch, Router
from console.rebalance.relay.upstream import Awaited, Upstream
from probes import tasks
from probes.endpoints import Address

_MOST_UNANSWERED = 256
_LARGEST_WHOLE = 16 << 20  # of the few frames that must be read whole
_PATIENCE_S = 60  # for the replies to a client that has stopped sending


@dataclass
class Engines:
    addresses: dict[str, Address]  # by shard
    answer_in_order: bool


class Client:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, router: Router, engines: Engines
    ) -> None:
        self._reader, self._writer, self._router, self._engines = reader, writer, router, engines
        self._upstreams: dict[str, Upstream] = {}
        self._writing = asyncio.Lock()
        self._changed = asyncio.Event()
        self._forwarding = False
        self._stopping = False
        self._holds_our_lock = False  # such a client must notice every restart

    @property
    def is_idle(self) -> bool:
        return not (self._forwarding or self._unanswered())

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
        frame = await Frame.read(self._reader, length)
        await self._router.open.wait()
        if self._stopping:
            return False
        self._forwarding = True
        request = ClientRequest.of(frame)
        if request is None:
            await self._answer(frame, 0, error="Invalid request MsgPack: the fleetctl relay cannot read it")
        elif not self._router.is_authentic(request):
            await self._answer(frame, request.id, error="Authentication failed")
        else:
            try:
                await self._forward(frame, request)
            except RelayRefusal as refusal:
                self._router.refused[request.method[:40]] += 1
                await self._answer(frame, request.id, error=f"fleetctl relay: {refusal}")
        self._forwarding = False
        return True

    async def _forward(self, frame: Frame, request: ClientRequest) -> None:
        await self._until(lambda: self._has_room_for(request.id))
        if request.method == "Ping" and request.graph == RELAY_PROBE:
            await self._answer(frame, request.id, result=RELAY_PROBE)
        elif request.method in methods.OF_EVERY_ENGINE and frame.is_whole:
            await self._ask_every_engine(frame, request)
        elif request.method == frames.MULTI_BATCH and not (frame.is_whole or self._router.passes_through):
            await self._forward_large_batch(frame)
        else:
            self._holds_our_lock |= str(request.params.get("graph_name")).startswith(LOCK_PREFIX)
            await self._send(frame, request.id, await self._router.dispatch(request), self._deliver)

    async def _forward_large_batch(self, frame: Frame) -> None:
        """The graphs that it names are spread all through it, so this one frame is read whole."""
        if frame.length > _LARGEST_WHOLE:
            raise RelayRefusal(f"for now, {frames.MULTI_BATCH} takes at most 16 MB: send it in parts")
        async with self._router.whole_frames, asyncio.timeout(_PATIENCE_S):
            frame.head += await frame.rest()
            request = ClientRequest.of(frame)
            if request is None:
                raise RelayRefusal("it cannot be read")
            await self._send(frame, request.id, await self._router.dispatch(request), self._deliver)

    async def _send(self, frame: Frame, request_id: int, line: Dispatch, deliver: upstream.Deliver) -> None:
        try:
            engine = await self._upstream(line.shard)
            if self._engines.answer_in_order and deliver == self._deliver:
                await self._until(lambda: self._unanswered() == len(engine.awaited))
            if engine.closed:
                raise ConnectionResetError
        except BaseException:
            line.settle(EngineReply(request_id, ok=False))
            raise
        await engine.send(request_id, frame, Awaited(line.settle, deliver))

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
        return not is_in_use and self._unanswered() < _MOST_UNANSWERED

    async def _until(self, holds: Callable[[], bool]) -> None:
        while not holds():
            self._changed.clear()
            await self._changed.wait()

    # Replies

    async def _deliver(self, frame: Frame) -> None:
        async with self._writing:
            await frame.pass_to(self._write)

    async def _write(self, data: bytes) -> None:
        """To a client that has gone too, so that its last writes are still seen through."""
        if not self._writer.is_closing():
            self._writer.write(data)
            with contextlib.suppress(OSError):
                await self._writer.drain()

    async def _answer(self, frame: Frame, request_id: int, **outcome: object) -> None:
        await frame.discard()
        if self._engines.answer_in_order:
            await self._until(lambda: not self._unanswered())
        async with self._writing:
            await self._write(frames.reply(request_id, **outcome))

    # ListGraphs and Checkpoint

    async def _ask_every_engine(self, frame: Frame, request: ClientRequest) -> None:
        """Each gets the client's own frame. A graph that is switched meanwhile is on both of its ends."""
        served_by = self._router.frozen_routes()
        bodies: dict[str, bytes] = {}

        async def ask(shard: str) -> None:
            async def keep(reply: Frame) -> None:
                if reply.length > _LARGEST_WHOLE:
                    raise ConnectionResetError
                bodies[shard] = reply.head + await reply.rest()

            with contextlib.suppress(OSError):
                await self._send(frame, request.id, Dispatch(shard, lambda _: None), keep)

        shards = self._router.engines()
        await tasks.each(shards, ask, limit=16)
        await self._until(lambda: self._has_room_for(request.id))
        silent = [shard for shard in shards if shard not in bodies]
        if silent:  # the client's own graph may be served still, so its connection stays
            await self._answer(frame, request.id, error=f"fleetctl relay: the engine of {silent[0]} does not answer")
        else:
            await self._answer(frame, request.id, **_as_one(request.method, bodies, served_by))


def _as_one(method: str, bodies: Mapping[str, bytes], served_by: Callable[[str], str]) -> dict[str, object]:
    try:
        replies = {shard: msgpack.unpackb(body) for shard, body in bodies.items()}
        for reply in replies.values():
            if reply.get("error") is not None:
                return {"error": reply["error"]}
        if method == "Checkpoint":
            counts = [int(reply["result"].rpartition(":")[2]) for reply in replies.values()]
            return {"result": f"checkpoint_complete:{sum(counts)}"}
        rows = [row for shard, reply in replies.items() for row in reply["result"] if served_by(row["name"]) == shard]
    except (*frames.MALFORMED, AttributeError):
        raise RelayRefusal(f"an engine's reply to {method} cannot be read") from None
    return {"result": rows}
