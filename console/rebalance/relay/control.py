"""The relay's control channel: a unix socket in the plan's private folder, with a frame for each order and reply."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from console.graph.move import End
from console.rebalance.relay import frames
from console.rebalance.relay.dirty_keys import DirtyKeys
from console.rebalance.relay.fence import NoHold
from probes.engine import wire
from probes.errors import FleetError

SOCKET = "relay.sock"
_LONGEST_SOCKET_PATH = 100
_PATIENCE_S = 60
DirtySince = tuple[dict[str, DirtyKeys], int]  # by graph, and the count of writes that may have changed any graph


class RelayNotes(NamedTuple):
    bound: dict[str, str]  # by graph, a method that used something which cannot move
    strangers: list[str]  # graphs that were written there, and are not the plan's
    stalled: dict[str, str]  # by client, what it did


class RelayGone(FleetError):
    """It ends a whole step, and not just one graph's turn."""

    def __init__(self) -> None:
        super().__init__("the relay has stopped, or does not answer", "Start it again, then run this again.")


@contextlib.contextmanager
def socket_path(folder: Path) -> Iterator[str]:
    """Yield a path that is short enough for a socket, however deep the folder."""
    if len(os.fsencode(folder / SOCKET)) <= _LONGEST_SOCKET_PATH:
        yield str(folder / SOCKET)
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)


async def receive(reader: asyncio.StreamReader) -> dict[str, Any]:
    return dict(msgpack.unpackb(await reader.readexactly(await frames.next_length(reader))))


def send(writer: asyncio.StreamWriter, message: dict[str, Any]) -> None:
    writer.write(wire.frame(msgpack.packb(message)))


class ControlClient:
    """The mover's end. When it closes, the relay ends any hold and stops noting writes."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._one_at_a_time = asyncio.Lock()

    async def _order(self, order: str, **details: Any) -> Any:
        async with self._one_at_a_time:
            try:
                if self._writer.is_closing():
                    raise RelayGone
                send(self._writer, {"order": order, **details})
                async with asyncio.timeout(_PATIENCE_S):
                    reply = await receive(self._reader)
            except BaseException as error:
                self._writer.close()  # its reply would be taken for the next order's
                if isinstance(error, OSError | EOFError):
                    raise RelayGone from None
                raise
        if "cause" in reply:
            raise (NoHold if reply["no_hold"] else FleetError)(reply["cause"], reply["next_step"])
        return reply["result"]

    async def watch(self, goal: End) -> None:
        await self._order("watch", goal=goal)

    async def observations(self) -> RelayNotes:
        return RelayNotes(*await self._order("observations"))

    async def publish(self) -> None:
        """Bring the summary that `status` reads up to date."""
        await self._order("publish")

    async def peek(self, graph: str) -> DirtyKeys:
        return DirtyKeys.from_wire(await self._order("peek", graph=graph))

    async def take(self, key: str) -> DirtySince:
        return _news(await self._order("take", key=key))

    async def hold(self, key: str | None, seconds: float) -> DirtySince:
        return _news(await self._order("hold", key=key, seconds=seconds))

    async def release(self) -> None:
        await self._order("release")

    async def reroute(
        self, to: End, digests: dict[str, str], feed_heads: Mapping[str, tuple[int, int]] | None = None
    ) -> float:
        """Reroute the held key. `feed_heads` are by graph, on the engine that it leaves and on the other.

        Returns how long its writes were held.
        """
        return float(await self._order("switch", to=to, digests=digests, feed_heads=feed_heads or {}))

    async def reroute_default(self, to: End, staying: list[str]) -> None:
        """Reroute graphs that are born from now on, while those keys stay where they are."""
        await self._order("switch_default", to=to, staying=staying)

    async def vacate(self, seconds: float) -> None:
        await self._order("vacate", seconds=seconds)

    async def successor_came(self) -> bool | None:
        """Return None while the relay is still waiting for an engine at its name."""
        came: bool | None = await self._order("successor_came")
        return came


def _news(result: Any) -> DirtySince:
    touched, sweeps = result
    return {graph: DirtyKeys.from_wire(fields) for graph, fields in touched.items()}, sweeps


@contextlib.asynccontextmanager
async def connect(folder: Path) -> AsyncIterator[ControlClient]:
    try:
        with socket_path(folder) as path:
            reader, writer = await asyncio.open_unix_connection(path)
    except OSError:
        raise RelayGone from None
    try:
        yield ControlClient(reader, writer)
    finally:
        writer.close()
