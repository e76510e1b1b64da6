"""Frames on their way through. Only the head of one is ever in memory; the rest is passed on as it arrives."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import msgpack

from probes.engine import wire

HEAD = 128 << 10
LARGEST_REQUEST = 256 << 20
_PIECE = 64 << 10
_SHORT_REPLY = 512
MULTI_BATCH = "MultiGraphBatchUpdate"
MALFORMED = (ValueError, TypeError, KeyError, IndexError, OverflowError, msgpack.UnpackException)


class RelayRefusal(Exception):
    """The relay answers the request itself, with this error. No engine has seen it."""


@dataclass
class Frame:
    length: int
    head: bytes
    _source: asyncio.StreamReader

    @classmethod
    async def read(cls, source: asyncio.StreamReader, length: int) -> "Frame":
        return cls(length, await source.readexactly(min(length, HEAD)), source)

    @property
    def is_whole(self) -> bool:
        return len(self.head) == self.length

    async def pass_to(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Its bytes as they were sent, length included. This can be done only once, unless it is whole."""
        await write(self.length.to_bytes(4, "big") + self.head)
        for start in range(len(self.head), self.length, _PIECE):
            await write(await self._source.readexactly(min(_PIECE, self.length - start)))

    async def rest(self) -> bytes:
        """What follows the head, all at once."""
        return await self._source.readexactly(self.length - len(self.head))

    async def discard(self) -> None:
        async def drop(_: bytes) -> None:
            pass

        await self.pass_to(drop)


async def next_length(source: asyncio.StreamReader) -> int:
    return int.from_bytes(await source.readexactly(4), "big")


def blob(value: object) -> bytes:
    """Clients send bytes as they are, or as a list of numbers."""
    if not isinstance(value, bytes | list):
        raise TypeError("expected bytes")
    return bytes(value)


def reply(request_id: int, **outcome: Any) -> bytes:
    return wire.frame(msgpack.packb({"id": request_id, **outcome}))


@dataclass(frozen=True)
class ClientRequest:
    id: int
    token: str
    method: str
    graph: str  # of its connection
    params: dict[str, Any]
    is_whole: bool  # else `params` has only those that came within the head

    @classmethod
    def of(cls, frame: Frame) -> "ClientRequest | None":
        """None if it cannot be read."""
        try:
            fields = msgpack.unpackb(frame.head) if frame.is_whole else _as_far_as_it_goes(frame.head)
            texts = (fields["auth_token"], fields["method"], fields["graph"])
            params = fields.get("params") or {}
        except MALFORMED:
            return None
        number = fields.get("id")
        if type(number) is int and isinstance(params, dict) and all(isinstance(text, str) for text in texts):
            return cls(number, *texts, params, frame.is_whole)
        return None

    @property
    def graphs(self) -> list[str]:
        """Those that it is about."""
        params = self.params
        if self.method == MULTI_BATCH:
            return self._batched_graphs()
        named = params.get("graphs") or [params.get("graph_name") or params.get("graph") or self.graph]
        if isinstance(named, list) and "pattern_graph_name" in params:
            named = [*named, params["pattern_graph_name"]]
        is_usable = isinstance(named, list) and all(isinstance(graph, str) for graph in named)
        return named if is_usable else [self.graph]

    def _batched_graphs(self) -> list[str]:
        try:
            return [str(batch[0]) for batch in msgpack.unpackb(blob(self.params["batches_msgpack"]))]
        except MALFORMED:
            return []


def _as_far_as_it_goes(head: bytes) -> dict[str, Any]:
    unpacker = msgpack.Unpacker(max_buffer_size=LARGEST_REQUEST, read_size=HEAD, max_array_len=HEAD, max_map_len=HEAD)
    unpacker.feed(head)
    fields: dict[str, Any] = {}
    with contextlib.suppress(msgpack.OutOfData):
        for _ in range(unpacker.read_map_header()):
            name = unpacker.unpack()
            if name != "params":
                fields[name] = unpacker.unpack()
                continue
            params = fields[name] = {}
            with contextlib.suppress(ValueError):  # a value too long to be any that we route by
                for _ in range(unpacker.read_map_header()):
                    key = unpacker.unpack()
                    params[key] = unpacker.unpack()
                continue
            break
    return fields


@dataclass(frozen=True)
class EngineReply:
    id: int
    ok: bool
    result: Any = None  # of a short reply only

    @classmethod
    def of(cls, frame: Frame) -> "EngineReply":
        """Raises one of MALFORMED."""
        if frame.length <= _SHORT_REPLY:
            fields = msgpack.unpackb(frame.head, strict_map_key=False)
            return cls(int(fields["id"]), fields.get("error") is None, fields.get("result"))
        unpacker = msgpack.Unpacker(read_size=_SHORT_REPLY)
        unpacker.feed(frame.head[:_SHORT_REPLY])
        unpacker.read_map_header()
        first, request_id, second = unpacker.unpack(), unpacker.unpack(), unpacker.unpack()
        if first != "id":
            raise ValueError("a reply begins with its id")
        return cls(int(request_id), second != "error")
