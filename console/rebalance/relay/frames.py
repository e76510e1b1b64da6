"""Frames on their way through. Only the head of one is ever in memory.

A request is taken in whole before any of it is sent on, so a client that stalls half way keeps no engine and no graph
waiting. A reply is passed on as it arrives.
"""

import asyncio
import contextlib
import io
import os
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import msgpack

from probes.engine import wire

HEAD = 128 << 10
LARGEST_REQUEST = 256 << 20
LARGEST_WHOLE = 16 << 20  # of the few values and replies that must be read whole
MALFORMED = (ValueError, TypeError, KeyError, IndexError, OverflowError, msgpack.UnpackException)
_PIECE = 64 << 10
_SHORT_REPLY = 512
_LONG_STRINGS = (0xC6, 0xDB)  # the first byte of bytes or text with a 32-bit length

Write = Callable[[bytes], Awaitable[None]]
Read = Callable[[int], Awaitable[bytes]]  # gives from one byte up to that many


class RelayRefusal(Exception):
    """The relay answers the request itself, with this error. No engine has seen it."""


async def next_length(source: asyncio.StreamReader) -> int:
    return int.from_bytes(await source.readexactly(4), "big")


def reply(request_id: int, **outcome: Any) -> bytes:
    return wire.frame(msgpack.packb({"id": request_id, **outcome}))


# Requests


@dataclass(frozen=True)
class Span:
    start: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start


class RequestFrame:
    """A long one waits in a temporary file. Close it when it has been sent."""

    def __init__(self, body: IO[bytes], length: int) -> None:
        self.length = length
        self._body = body
        self._replaced: list[tuple[Span, bytes]] = []

    @classmethod
    def of(cls, data: bytes) -> "RequestFrame":
        return cls(io.BytesIO(data), len(data))

    @classmethod
    async def receive(cls, read: Read, length: int) -> "RequestFrame":
        frame, received = cls(io.BytesIO() if length <= HEAD else _scratch_space(length), length), 0
        try:
            while received < length:
                received += frame._body.write(await read(min(HEAD, length - received)))
        except BaseException:
            frame.close()
            raise
        return frame

    def close(self) -> None:
        self._body.close()

    def bytes_at(self, span: Span) -> bytes:
        self._body.seek(span.start)
        return self._body.read(span.size)

    def entries(self, start: int = 0) -> Iterator[tuple[Any, Span]]:
        """Yield the keys of the map that begins there, each with its value's place, or raise one of MALFORMED."""
        header = self._unpacker(start)
        count = header.read_map_header()
        at = start + header.tell()
        for _ in range(count):
            key = self._value_at(at)
            if key.size > HEAD:
                raise ValueError("a key is too long")
            value = self._value_at(key.end)
            yield msgpack.unpackb(self.bytes_at(key)), value
            at = value.end

    def _value_at(self, start: int) -> Span:
        first = self.bytes_at(Span(start, start + 5))
        if first and first[0] in _LONG_STRINGS:  # msgpack would read all of it into memory to skip it
            end = start + 5 + int.from_bytes(first[1:], "big")
        else:
            unpacker = self._unpacker(start)
            unpacker.skip()
            end = start + unpacker.tell()
        if end > self.length:
            raise ValueError("a value is cut short")
        return Span(start, end)

    def _unpacker(self, start: int) -> msgpack.Unpacker:
        self._body.seek(start)
        return msgpack.Unpacker(self._body, read_size=4096, max_buffer_size=LARGEST_REQUEST)

    def set_params(self, **values: object) -> None:
        """Change parameters that it has. Every other byte stays as the client sent it."""
        params = dict(self.entries())["params"]
        places = ((span, name) for name, span in self.entries(params.start) if name in values)
        self._replaced = [(span, msgpack.packb(values[name])) for span, name in places]

    async def pass_to(self, write: Write) -> None:
        length = self.length + sum(len(data) - span.size for span, data in self._replaced)
        unsent, at = length.to_bytes(4, "big"), 0
        for span, data in (*self._replaced, (Span(self.length, self.length), b"")):
            for start in range(at, span.start, HEAD):
                if len(unsent) > _PIECE:
                    await write(unsent)
                    unsent = b""
                unsent += self.bytes_at(Span(start, min(start + HEAD, span.start)))
            unsent, at = unsent + data, span.end
        await write(unsent)


def _scratch_space(size: int) -> IO[bytes]:
    """With a full disk it is in memory, as clients must still be served."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as unless_it_fits:
        file = unless_it_fits.enter_context(tempfile.TemporaryFile())
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        unless_it_fits.pop_all()
        return file
    return io.BytesIO()


# Replies


@dataclass
class ReplyFrame:
    length: int
    head: bytes
    _source: asyncio.StreamReader

    @classmethod
    async def read(cls, source: asyncio.StreamReader, length: int) -> "ReplyFrame":
        return cls(length, await source.readexactly(min(length, HEAD)), source)

    async def pass_to(self, write: Write) -> None:
        """Pass on its bytes as they were sent, length included. This can be done only once."""
        await write(self.length.to_bytes(4, "big") + self.head)
        for start in range(len(self.head), self.length, _PIECE):
            await write(await self._source.readexactly(min(_PIECE, self.length - start)))

    async def fields(self) -> dict[str, Any]:
        """Return the fields, in place of calling `pass_to`. A frame that cannot be read raises one of MALFORMED."""
        if self.length > LARGEST_WHOLE:
            raise ValueError("it is too long to read whole")
        body = self.head + await self._source.readexactly(self.length - len(self.head))
        return dict(msgpack.unpackb(body, strict_map_key=False))


@dataclass(frozen=True)
class EngineReply:
    id: int
    ok: bool
    result: Any = None  # of a short reply only

    @classmethod
    def of(cls, frame: ReplyFrame) -> "EngineReply":
        """Read a reply. A frame that cannot be read raises one of MALFORMED."""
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
