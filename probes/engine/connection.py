"""One pipelined connection: frames out, replies matched to their requests by id."""

import asyncio
import contextlib
import errno
import os
import socket
import ssl
from dataclasses import dataclass
from typing import Any, cast

import msgpack

from probes import errors
from probes.endpoints import Address
from probes.engine import wire

_HEAD = 48  # enough of a reply to hold its id and the length of its result
_SMALL = 1 << 16  # a frame this short is always read whole


@dataclass(slots=True)
class _Pending:
    future: asyncio.Future[dict[str, Any]]
    limit: int
    raw: bool


class Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self.closed = False
        self._pending: dict[int, _Pending] = {}
        self._buffer = bytearray()
        self._discard = 0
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

    def send(self, request_id: int, payload: bytes, *, limit: int, raw: bool) -> asyncio.Future[dict[str, Any]]:
        """Send a request. With `raw`, the reply's result stays undecoded MessagePack."""
        future: asyncio.Future[dict[str, Any]] = asyncio.get_running_loop().create_future()
        self._pending[request_id] = _Pending(future, limit, raw)
        self._transport.write(wire.frame(payload))
        self._acknowledge_promptly()
        return future

    def forget(self, request_id: int) -> None:
        self._pending.pop(request_id, None)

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
        dropped = min(self._discard, len(data))
        self._discard -= dropped
        self._buffer += data[dropped:]
        try:
            while len(self._buffer) >= 4 and self._take_frame():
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
        buffer = self._buffer
        length = int.from_bytes(buffer[:4], "big")
        if len(buffer) > 4 and not 0x81 <= buffer[4] <= 0x8F:
            raise ValueError("a reply is a small map")
        if len(buffer) < 4 + min(length, _HEAD):
            return False
        request_id, result_at = _peek(bytes(buffer[4 : 4 + min(length, _HEAD)]))
        pending = self._pending.get(request_id)
        raw = bool(pending and pending.raw and result_at)
        header = wire.array_header(buffer[4 + result_at : 9 + result_at]) if raw else None
        size, limit = (header[0] if header else length), (pending.limit if pending else 0)
        if length > _SMALL and (size > limit or length > 2 * limit + _HEAD):
            self._settle(request_id, errors.TooLarge(size, limit))
            self._discard = max(0, 4 + length - len(buffer))
            del buffer[: 4 + length]
            return True
        if len(buffer) < 4 + length:
            return False
        with memoryview(buffer) as view:
            body = bytes(view[4 + (result_at if raw else 0) : 4 + length])
        del buffer[: 4 + length]
        reply = {"result": body} if raw else msgpack.unpackb(body, strict_map_key=False)
        if request_id == 0 and len(self._pending) > 1:
            self.close(errors.OutcomeUnknown("the engine could not parse one of several requests in flight"))
        else:  # id 0 answers a request that the engine could not parse
            self._settle(request_id or next(iter(self._pending), 0), reply)
        return True

    def _settle(self, request_id: int, outcome: dict[str, Any] | errors.EngineError) -> None:
        pending = self._pending.pop(request_id, None)
        if pending is None or pending.future.done():
            return
        if isinstance(outcome, dict):
            pending.future.set_result(outcome)
        else:
            pending.future.set_exception(outcome)


def _peek(head: bytes) -> tuple[int, int]:
    """A reply's id, and where its result starts (0 for an error reply)."""
    reader = msgpack.Unpacker(read_size=_HEAD)
    reader.feed(head)
    keys = reader.read_map_header()
    if reader.unpack() != "id" or not isinstance(request_id := reader.unpack(), int):
        raise ValueError("a reply starts with its id")
    return request_id, reader.tell() if keys == 2 and reader.unpack() == "result" else 0


def _tls_error(error: ssl.SSLError) -> errors.AuthError:
    why = getattr(error, "verify_message", None) or error.reason or "handshake failed"
    return errors.AuthError("tls", f"TLS failed: {why}", "Check ca_file, client_cert and client_key in the context.")
