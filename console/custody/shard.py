"""One shard as a mover needs it. Each engine generation's traps are handled here and nowhere else."""

import asyncio
import contextlib
import re
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterator
from typing import Any, TypeVar

import msgpack

from console.custody import eviction
from console.custody.content import MAX_SNAPSHOT_BYTES, Content, Seen, compute, raw_hash
from console.custody.eviction import Evicted
from console.custody.throttle import Throttle
from console.settings.access import Access
from console.watch.moves import RESERVED
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.auth import DEFAULT_AGENT
from probes.engine.client import Export
from probes.engine.snapshot import Format, Snapshot
from probes.errors import FleetError
from probes.placement import COMMONS, version_tuple

T = TypeVar("T")
_SIGNED_OVERHEAD = 1_000_000  # the built-in text in every export
_IMPORT_VALUES = 900_000  # a signed import stops at a million MessagePack values
_BATCH_ROWS, _BATCH_BYTES = 2000, 500_000
_AGAIN = "Run this again once it answers; nothing is lost."


def needs_chunks(rows: Snapshot, target: Format) -> bool:
    if target is not Format.SIGNED:
        return False
    values = sum(len(properties) + 3 for properties in rows.nodes.values())
    values += sum(len(edge[2]) + 4 for edge in rows.edges)
    return values + sum(len(vector) // 4 + 1 for vector in rows.embeddings.values()) > _IMPORT_VALUES


def _file_name(graph: str) -> str:
    return re.sub(r"[^\w.-]", "_", graph, flags=re.ASCII)


class Shard:
    def __init__(self, access: Access, endpoint: str, throttle: Throttle) -> None:
        self.endpoint = endpoint
        self.client = access.client(endpoint, timeout=access.settings.move_timeout)
        self.graphs: dict[str, str] = {}  # name to type
        self.marker: str | None = None  # our lock's graph
        self.process = endpoint  # the same for two names of one engine, once locked
        self.needs_checkpoint = False  # on 0.31, before the lock is released
        self.imported: dict[str, Collection[str]] = {}  # since our last checkpoint, with what each may digest to
        self.deleted: set[str] = set()
        self.marker_agent = access.settings.agent_id or DEFAULT_AGENT  # under ACLs, only an owner can delete it
        self._access = access
        self._throttle = throttle
        self._patience = access.settings.timeout * 5
        self._failure: FleetError | None = None
        self._acl: bool | None = None
        self._files: dict[str, set[str]] = defaultdict(set)
        # Deletes overlap, as 2.23 takes milliseconds over each; checks do not.
        self._checking, self._deleting = asyncio.Lock(), asyncio.Semaphore(4)

    @property
    def legacy(self) -> bool:
        """Before 1.0: a file per graph, and deletions that need checkpoints."""
        return not self.client.signed and version_tuple(self.client.version) < (1,)

    @contextlib.contextmanager
    def asking(self) -> Iterator[None]:
        """Name this shard in errors. Once it has stopped answering, fail at once and not a timeout per graph."""
        if self._failure:
            raise self._failure.with_traceback(None)
        busy = self.client.busy_replies
        try:
            yield
        except errors.EngineError as error:
            if self.endpoint not in error.cause:
                error.cause = f"{self.endpoint}: {error.cause}"
            if isinstance(error, errors.TransportError | errors.Busy):
                error.next_step, self._failure = error.next_step or _AGAIN, error
            raise
        finally:
            self._throttle.feedback(busy=self.client.busy_replies > busy)

    def give_up(self, error: FleetError) -> None:
        """Fail whatever else this step asks of the shard."""
        self._failure = self._failure or error

    async def attach(self) -> None:
        """List the shard, and stay with the process that answered. What we learn of one says nothing of the next."""
        self._failure = self.client.on_reconnect = None
        await self.list()
        self.client.on_reconnect = self._refuse_another_process

    async def _refuse_another_process(self) -> None:
        # A signed engine hangs up on an idle client, and loses nothing in a restart unless its disk was changed.
        if self.client.signed:
            async with self._access.client(self.endpoint, timeout=self._patience, signed=True) as other:
                if any(entry.name == self.marker for entry in await other.list_graphs()):
                    return
        raise errors.Unreachable("the connection was cut, perhaps by a restart", "Run this again; nothing is lost.")

    async def require_same_process(self) -> None:
        with self.asking():
            await self.client.call("Ping")

    async def open(self, *, patience: float | None = None) -> None:
        with self.asking():
            await self.client.hello(timeout=patience or self._patience)
            if self.client.signed and await self.client.role() != "System":
                raise errors.AuthError(
                    "identity",
                    f"the identity '{self.marker_agent}' is not System there, so exports would silently lack rows",
                    "Set FLEETCTL_AGENT_ID to an identity registered with the System role.",
                )
        await self.list()

    async def list(self) -> None:
        with self.asking():
            self.graphs = {entry.name: entry.type for entry in await self.client.list_graphs()}
        self._files.clear()

    async def has_acl(self) -> bool:
        """Whether a classic engine has identities registered, as far as its graphs let us tell."""
        graph = self.marker or next((name for name, kind in self.graphs.items() if kind == "Agent"), None)
        if self._acl is None and graph and not self.client.signed:
            with self.asking(), contextlib.suppress(errors.GraphNotFound):
                self._acl = not await self.admits(f"{RESERVED}stranger", graph)
        return bool(self._acl)

    async def admits(self, agent: str, graph: str) -> bool:
        try:
            await self.client.call("NodeCount", graph, agent=agent)
        except errors.AccessDenied:
            return False
        return True

    # Reading

    async def export(self, graph: str, limit: int) -> Export | None:
        """None when the shard has no such graph. Raises TooLarge, having read nothing, past `limit`."""
        overhead = _SIGNED_OVERHEAD if self.client.signed else 0
        return await self._once_loaded(lambda: self.client.export(graph, limit=limit + overhead))

    async def ask(self, method: str, graph: str, params: dict[str, Any] | None = None) -> Any:
        """Read from one of our own graphs. None when it is not there."""
        return await self._once_loaded(lambda: self.client.call(method, graph, params, agent=self.marker_agent))

    async def _once_loaded(self, read: Callable[[], Awaitable[T]]) -> T | None:
        deadline = asyncio.get_running_loop().time() + self.client.timeout
        with self.asking():
            while True:
                try:
                    return await read()
                except errors.GraphNotFound:
                    return None
                except errors.EngineError as error:
                    loading = error.cause.startswith("INTERNAL")  # a signed engine's word for a graph it is loading
                    if not loading or asyncio.get_running_loop().time() > deadline:
                        raise
                await asyncio.sleep(0.25)

    async def read(self, graph: str, limit: int = MAX_SNAPSHOT_BYTES) -> Content | None:
        found = await self.look(graph, limit)
        assert not isinstance(found, Seen)
        return found

    async def look(self, graph: str, limit: int, known: Seen | None = None) -> Content | Seen | None:
        """The graph's whole content. When its export is byte for byte the `known` one, just that, undecoded."""
        suspects: set[str] = set()
        while export := await self.export(graph, limit):
            await self._throttle.spend(export.size)
            raw = raw_hash(export)
            if known and raw == known.raw:
                return known
            content = await compute(export.size, lambda: Content.of(export.decode(), raw))  # noqa: B023
            del export
            if content.seen.digest in self.imported.get(graph, ()) and not self.client.signed:
                return content
            self.imported.pop(graph, None)
            with self.asking():
                if self.client.signed:
                    content.rows.ledger = await eviction.ledger(self.client, graph)
                hidden = await eviction.hidden_nodes(self.client, graph, content.rows.ledger, content.rows.nodes)
            if hidden & suspects:
                raise Evicted(f"{self.endpoint} has evicted nodes of it, such as '{min(hidden)}': its export is short")
            if not hidden or suspects:  # a node written just after an export looks hidden once, and not twice
                if self.client.signed:
                    content.rows.ledger = [entry for entry in content.rows.ledger if entry.startswith("REMOVE_")]
                return content
            suspects = hidden
        return None

    async def hides(self, graph: str, unseen: Collection[str], limit: int) -> str | None:
        """One of these nodes that can be read though no export shows it, if there is any."""
        if not unseen or graph in self.imported or graph not in self.graphs:
            return None
        with self.asking(), contextlib.suppress(errors.GraphNotFound):
            if readable := await eviction.readable(self.client, graph, sorted(unseen)):
                content = await self.read(graph, limit)  # a client may just have added them again
                return min(readable - content.rows.nodes.keys(), default=None) if content else None
        return None

    async def require_whole(self) -> dict[str, int]:
        """Refuse a classic shard whose memory budget has evicted anything. Returns each graph's node count.

        A hibernated graph exports as empty, and after one write nothing about that graph shows it any more.
        """
        if self.client.signed:
            return {}
        with self.asking():
            resources = await self.client.resources()
        if resources and (resources.evictions or any(size.hibernated for size in resources.graphs.values())):
            raise Evicted(f"{self.endpoint} has evicted or hibernated graphs under its memory budget")
        return {graph: size.nodes for graph, size in resources.graphs.items()} if resources else {}

    # Writing

    def obstacle(self, graph: str) -> str | None:
        """Why this shard cannot keep a graph of that name. Otherwise the name is now spoken for."""
        if self.client.signed and not re.fullmatch(r"[A-Za-z0-9_.:#-]{1,255}", graph):
            return f"{self.endpoint} takes only names of up to 255 ASCII letters, digits and _ . : # -"
        if self.legacy:
            if len(graph) > 251:
                return f"a name of this length would make every checkpoint on {self.endpoint} fail"
            for name in () if self._files else self.graphs:
                self._files[_file_name(name)].add(name)
            if others := self._files[_file_name(graph)] - {graph}:
                return f"{self.endpoint} would store it in the same file as '{min(others)}', and a restart merge them"
            self._files[_file_name(graph)].add(graph)
        return None

    async def create(self, graph: str, graph_type: str, owner: str | None, *, replace: bool) -> None:
        """Create a graph, first deleting the one there if told to `replace` it."""
        with self.asking():
            if replace:
                await self.client.delete_graph(graph)
            await self.client.create_graph(graph, graph_type, agent=owner)
        self.graphs[graph] = graph_type

    async def replace(self, graph: str, payload: bytes, digest: str) -> None:
        # Until 2.23 checkpoints, it still serves the nodes that an import dropped, just as it serves evicted ones.
        self.imported[graph] = (digest,)
        with self.asking():
            await self.client.import_snapshot(graph, payload)

    async def add_in_chunks(self, graph: str, rows: Snapshot) -> None:
        """For a signed engine, past its import cap. Not atomic, and properties are re-encoded."""

        def operations() -> Iterator[tuple[dict[str, Any], int]]:
            for node, data in rows.nodes.items():
                yield {"op": "add_node", "id": node, "properties": msgpack.unpackb(data)}, len(data)
            for a, b, data in rows.edges:
                yield {"op": "add_edge", "source": a, "target": b, "properties": msgpack.unpackb(data)}, len(data)
            for node, data in rows.embeddings.items():
                yield {"op": "add_embedding", "id": node, "embedding": snapshot.vector_floats(data)}, len(data)

        batch: list[dict[str, Any]] = []
        weight = 0

        async def flush() -> None:
            await self._throttle.spend(weight)
            with self.asking():
                await self.client.batch(graph, batch)

        for operation, size in operations():
            if batch and (len(batch) == _BATCH_ROWS or weight + size > _BATCH_BYTES):
                await flush()
                batch, weight = [], 0
            batch.append(operation)
            weight += size
        if batch:
            await flush()

    async def persist(self, *, thorough: bool = False) -> None:
        """Return only when all that was written is on disk."""
        if self.client.signed:
            self.imported.clear()
            return
        if not self.legacy:
            await self._require_checkpoint_harmless(thorough)
        assert self.marker, "lock first"
        with self.asking():
            # With no persist folder a checkpoint succeeds with a count of 0, as it does on 0.31 when nothing has
            # changed. So change our marker first; twice, as the engine's own checkpoint may get in between.
            for _ in range(2):
                try:
                    empty = snapshot.encode(Snapshot(), self.client.format)
                    await self.client.import_snapshot(self.marker, empty, agent=self.marker_agent)
                except errors.GraphNotFound:
                    raise FleetError(f"{self.endpoint} restarted, or our lock was removed", "Run this again.") from None
                self.needs_checkpoint = True
                try:
                    if await self.client.checkpoint():
                        self.imported.clear()
                        return
                except errors.EngineError as error:
                    if type(error) is errors.EngineError:
                        error.cause = f"its checkpoint fails ({error.cause})"
                        error.next_step = "Check its disk, and on 0.31 look for a graph with a very long name."
                    raise
        raise FleetError(
            f"{self.endpoint} has no persist folder, so a restart would lose all that is moved to it",
            "Restart it with --persist-dir.",
        )

    async def _require_checkpoint_harmless(self, thorough: bool) -> None:
        # A node cap leaves no counter, only ledgers, and it bites on the largest graphs first.
        counts = await self.require_whole()

        async def check(graph: str) -> None:
            with self.asking(), contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):
                entries = await eviction.ledger(self.client, graph)
                if await eviction.hidden_nodes(self.client, graph, entries, ()):
                    raise Evicted(f"{self.endpoint} has evicted nodes of '{graph}', which our checkpoint would erase")

        names = [graph for graph in self.graphs if not graph.startswith(RESERVED) and graph not in self.imported]
        names.sort(key=lambda graph: -counts.get(graph, 0))
        await tasks.each(names if thorough else names[:8], check, limit=2)

    # Deleting

    async def remove_own(self, graph: str) -> None:
        """Delete a lock or a witness."""
        with self.asking(), contextlib.suppress(errors.GraphNotFound):
            await self.client.delete_graph(graph, agent=self.marker_agent)
        self.graphs.pop(graph, None)
        self.needs_checkpoint = True  # or it comes back

    async def delete_unchanged(self, graph: str, seen: Seen, limit: int) -> float | None:
        """Delete the graph if it still exports exactly as `seen`; None if it does not.

        Returns an upper bound on the window in which a write could have been missed, in seconds.
        """
        clock = asyncio.get_running_loop().time
        async with self._deleting:
            async with self._checking:  # so that no other export is queued between this one and its delete
                started = clock()
                export = await self.export(graph, limit)
                if export is None or raw_hash(export) != seen.raw:
                    return None if export else 0
                deletion = asyncio.ensure_future(self._delete(graph))
                try:
                    await asyncio.sleep(0)
                except BaseException:
                    await tasks.cancel([deletion])
                    raise
            await deletion
        return clock() - started

    async def _delete(self, graph: str) -> None:
        with self.asking(), contextlib.suppress(errors.GraphNotFound):
            await (self.client.call("ClearGraph") if graph == COMMONS else self.client.delete_graph(graph))
        self.deleted.add(graph)

    async def settle_deletions(self) -> str | None:
        """Call before and after deleting, or what was deleted comes back at a restart: any graph on 0.31, and the
        embeddings of a cleared __commons__ on 2.23. Returns a note if the engine cannot checkpoint."""
        if self.client.signed or not (self.legacy or COMMONS in self.deleted):
            return None
        try:
            if not self.legacy:
                await self._require_checkpoint_harmless(thorough=True)
            with self.asking():
                self.needs_checkpoint = True
                await self.client.checkpoint()
        except (errors.TransportError, errors.Busy):
            raise
        except FleetError as error:
            return f"{error.cause}. Deleted graphs may come back after a restart: `fleetctl repair` removes them."
        return None
