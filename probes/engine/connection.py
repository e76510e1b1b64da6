"""One pipelined connection: frames out, replies matched to their requests by id."""

import asyncio
import contextlib
import errno
import os
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import msgpack

from probes import errors
from probes.endpoints import Address
from probes.engine import spool, wire
from probes.engine.export import LargeExport, SmallExport

_HEAD = 48  # enough of a reply to hold its id and the length of its result
_SMALL = 1 << 16  # a frame this short is always read whole
_UNPARSED = 0  # the id of a reply to a request that the engine could not parse


class Wanted(NamedTuple):
    """What to do with a reply."""

    limit: int  # past this size it is dropped unread
    export: bool = False  # its result is given as an Export, undecoded
    progress: Callable[[int, int], None] | None = None  # told how much of a large export has come, and its size
    may_be_skipped: bool = False  # at most one such request may be in flight
    size_only: bool = False  # its result is dropped as it arrives, and the number of its bytes is given instead


@dataclass(slots=True)
class _Pending:
    future: asyncio.Future[dict[str, Any]]
    wanted: Wanted
    method: str


@dataclass(slots=True)
class _Passing:
    """A frame that is dealt with as it arrives: written to disk, or with no export, dropped."""

    request_id: int
    remaining: int
    export: LargeExport | None


class _Head(NamedTuple):
    """What the first bytes of a reply say of it."""

    length: int
    request_id: int
    result_at: int  # 0 for an error
    result_items: int  # when the result is an array; otherwise the length again

    @classmethod
    def of(cls, buffer: bytearray) -> "_Head | None":
        """Return None until enough has arrived."""
        length = int.from_bytes(buffer[:4], "big")
        if len(buffer) > 4 and not 0x81 <= buffer[4] <= 0x8F:
            raise ValueError("a reply is a small map")
        end = 4 + min(length, _HEAD)
        if len(buffer) < end:
            return None
        start = bytes(buffer[4:end])
        reader = msgpack.Unpacker(read_size=_HEAD)
        reader.feed(start)
        keys = reader.read_map_header()
        first_key, request_id = reader.unpack(), reader.unpack()
        if first_key != "id" or not isinstance(request_id, int):
            raise ValueError("a reply starts with its id")
        if keys != 2 or reader.unpack() != "result":
            return cls(length, request_id, 0, length)
        array = wire.array_header(start[reader.tell() :])
        return cls(length, request_id, reader.tell(), array[0] if array else length)


class Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self.closed = False
        self._given_up: set[int] = set()
        self._pending: dict[int, _Pending] = {}
        self._buffer = bytearray()
        self._unsent: list[bytes] = []
        self._passing: _Passing | None = None
        self._quickack: socket.socket | None = None
        self._transport: asyncio.Transport

    @classmethod
    async def open(cls, address: Address, tls: ssl.SSLContext | None, server_name: str) -> "Connection":
        loop = asyncio.get_running_loop()
        try:
            if address.path:
                _, connection = await loop.create_unix_connection(cls, address.path)
            elif address.tls:
                _, connection = await loop.create_connection(
                    cls, address.host, address.port, ssl=tls or True, server_hostname=server_name
                )
            else:
                _, connection = await loop.create_connection(cls, address.host, address.port)
        except ssl.SSLError as error:
            raise _tls_error(error) from None
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None) or 0
            if number in (errno.EMFILE, errno.ENFILE):
                raise errors.EngineError("this process is out of open files", "Raise `ulimit -n`.") from None
            cause = os.strerror(number) if number > 0 else errors.describe(error)
            raise errors.Unreachable(f"cannot connect: {cause.lower()}") from None
        return connection

    def send(self, request_id: int, method: str, payload: bytes, wanted: Wanted) -> asyncio.Future[dict[str, Any]]:
        future: asyncio.Future[dict[str, Any]] = asyncio.get_running_loop().create_future()
        self._pending[request_id] = _Pending(future, wanted, method)
        if len(self._pending) == 1 and not self._unsent:
            self._write(wire.frame(payload))
            return future
        # Under load, the requests of one turn of the loop go in one system call.
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent.append(wire.frame(payload))
        return future

    def _flush(self) -> None:
        frames, self._unsent = self._unsent, []
        if not self.closed:
            self._write(b"".join(frames))

    def _write(self, data: bytes) -> None:
        self._transport.write(data)
        self._acknowledge_promptly()

    def forget(self, request_id: int) -> None:
        if self._pending.pop(request_id, None):
            self._given_up.add(request_id)

    def close(self, error: errors.EngineError | None = None) -> None:
        self.closed = True
        self._transport.abort()
        self._buffer.clear()
        for request_id in list(self._pending):
            self._settle(request_id, error or errors.OutcomeUnknown("the connection closed before the reply"))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        sock = transport.get_extra_info("socket")
        if sock.family != socket.AF_UNIX and hasattr(socket, "TCP_QUICKACK"):
            self._quickack = sock

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(_tls_error(exc) if isinstance(exc, ssl.SSLError) else None)

    def data_received(self, data: bytes) -> None:
        self._acknowledge_promptly()
        self._buffer += data
        try:
            while self._pass_on() and len(self._buffer) >= 4 and self._take_frame():
                pass
        except (ValueError, TypeError, KeyError, IndexError, msgpack.UnpackException):
            self.close(errors.OutcomeUnknown("the reply is not the engine's protocol", "Check the port and scheme."))

    def _acknowledge_promptly(self) -> None:
        # 0.31 writes a reply's length and body apart, so Nagle holds the body for our delayed ACK: 44 ms a call.
        # The kernel keeps clearing this flag, so it is set again around every read.
        if self._quickack:
            with contextlib.suppress(OSError):
                self._quickack.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _take_frame(self) -> bool:
        """Deal with the first frame in the buffer. Return False if more of it must arrive first."""
        head = _Head.of(self._buffer)
        if head is None:
            return False
        pending = self._pending.get(head.request_id)
        wanted = pending.wanted if pending else Wanted(limit=0)
        is_export = wanted.export and head.result_at > 0
        size = head.result_items if is_export else head.length
        over_the_limit = size > wanted.limit or head.length > 2 * wanted.limit + _HEAD  # a byte takes up to two
        if wanted.size_only and head.result_at:
            self._settle(head.request_id, {"result": head.length - head.result_at})
            self._passing = _Passing(head.request_id, 4 + head.length, None)
        elif head.length > _SMALL and over_the_limit:
            self._settle(head.request_id, errors.TooLarge(size, wanted.limit))
            self._passing = _Passing(head.request_id, 4 + head.length, None)
        elif is_export and size > spool.IN_MEMORY:
            self._begin_spooling(head, wanted)
        elif len(self._buffer) < 4 + head.length:
            return False
        elif is_export:
            self._deliver(head.request_id, {"result": SmallExport(self._take(4 + head.result_at, 4 + head.length))})
        else:
            self._deliver(head.request_id, msgpack.unpackb(self._take(4, 4 + head.length), strict_map_key=False))
        return True

    def _begin_spooling(self, head: _Head, wanted: Wanted) -> None:
        del self._buffer[: 4 + head.result_at]
        self._passing = _Passing(head.request_id, head.length - head.result_at, None)
        try:
            self._passing.export = LargeExport(head.result_items, wanted.progress)
        except spool.SpoolError as error:
            self._settle(head.request_id, error)

    def _pass_on(self) -> bool:
        """Hand what has arrived to the frame that is passing. Return False while there is more of it to come."""
        passing = self._passing
        if passing is None:
            return True
        piece = self._take(0, min(passing.remaining, len(self._buffer)))
        passing.remaining -= len(piece)
        try:
            if passing.export:
                passing.export.feed(piece)
        except spool.SpoolError as error:
            passing.export = None
            self._settle(passing.request_id, error)
        if passing.remaining:
            return False
        if passing.export:
            self._settle(passing.request_id, {"result": passing.export})
        self._passing = None
        return True

    def _take(self, start: int, end: int) -> bytes:
        with memoryview(self._buffer) as view:
            data = bytes(view[start:end])
        del self._buffer[:end]
        return data

    def _deliver(self, request_id: int, reply: dict[str, Any]) -> None:
        if request_id in self._pending:
            self._settle(request_id, reply)
        elif request_id in self._given_up:
            self._given_up.remove(request_id)
        elif request_id != _UNPARSED:  # the reply to an earlier request, given again for one just like it
            for waiting in [number for number, pending in self._pending.items() if pending.wanted.may_be_skipped]:
                self._settle(waiting, errors.Skipped("the engine took it for a repeat, and did not run it"))
        else:
            self._deliver_unparsed(reply)

    def _deliver_unparsed(self, reply: dict[str, Any]) -> None:
        """It has no id. But where the method is unknown to it, a classic engine names that."""
        error = str(reply.get("error"))
        named = [number for number, pending in self._pending.items() if f"unknown variant `{pending.method}`" in error]
        if named or len(self._pending) == 1:
            self._settle((named or list(self._pending))[0], reply)
        elif self._pending:
            self.close(errors.OutcomeUnknown("the engine could not parse one of several requests in flight"))

    def _settle(self, request_id: int, outcome: dict[str, Any] | errors.FleetError) -> None:
        pending = self._pending.pop(request_id, None)
        if pending is None or pending.future.done():
            return
        if isinstance(outcome, dict):
            pending.future.set_result(outcome)
        else:
            pending.future.set_exception(outcome)


def _tls_error(error: ssl.SSLError) -> errors.AuthError:
    why = getattr(error, "verify_message", None) or error.reason or "handshake failed"
    return errors.AuthError("tls", f"TLS failed: {why}", "Check ca_file, client_cert and client_key in the context.")
