"""One open shard: reading its graphs, asking it for room, and getting what was written onto its disk.

What differs between engine generations is left to its driver. `rows` writes to it, and `delete` deletes from it.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

from console.change import attachments
from console.change.drivers import driver_for, eviction
from console.change.drivers.base import Driver, Hidden, Marker, Traits
from console.change.drivers.eviction import DeletedOrEvicted, Evicted, MaybeOffloaded
from console.change.exports import Exporter
from console.change.memory_guard import LossyMemoryGuard, MemoryGuard, risk_with_no_checkpoint
from console.change.throttle import Throttle
from console.graph import pages
from console.graph.content import Content, Fingerprint, compute
from console.graph.diff import Row, Value
from console.graph.names import RESERVED
from console.rules import room
from console.rules.consent import Consent
from console.settings.access import Access, Agree
from console.store.archive import Archive, Header
from console.store.shard_memory import ShardMemory
from console.support import files, text
from console.support.command import Command
from probes import errors, tasks
from probes.engine.auth import DEFAULT_AGENT
from probes.engine.client import EngineClient
from probes.engine.export import Export
from probes.engine.snapshot import Snapshot
from probes.engine.writer import WritingClient
from probes.errors import FleetError

T = TypeVar("T")
_CHECKS_AT_ONCE = 8
_AGAIN = "This command has lost nothing. Run it again once the shard answers."


class Shard:
    def __init__(self, access: Access, endpoint: str, throttle: Throttle, consent: Consent, agree: Agree) -> None:
        self.endpoint = endpoint
        self.consent = consent
        self.writer = access.client_of(WritingClient, endpoint, timeout=access.settings.move_timeout)  # for change/
        self.client: EngineClient = self.writer  # the same connection, for everyone
        self.driver: Driver  # once open
        self.exporter: Exporter  # likewise
        self.memory = MemoryGuard()
        self.notes: dict[str, str] = {}  # by graph, what reading it showed that the operator should know
        self.graphs: dict[str, str] = {}  # name to type
        self.sizes: dict[str, int] = {}  # of exports, where known
        self.agent = access.settings.agent_id or DEFAULT_AGENT  # for our own graphs: only their owner can delete them
        self.marker: Marker | None = None  # once locked
        self.process = endpoint  # the same for two names of one engine, once locked
        self.own_graphs_unsettled = False
        self.imported: dict[str, Collection[str]] = {}  # since our last checkpoint, with what each may digest to
        self.deleted: set[str] = set()
        self.removed_by_clients: dict[str, set[str]] = {}  # by graph, nodes that a relay saw them remove
        self.settings = access.settings
        self._access = access
        self._agree = agree
        self.throttle = throttle
        self._patience = access.settings.timeout * 5
        self._failure: FleetError | None = None
        self._acl: bool | None = None
        self.attachments = attachments.Writer(self.writer, consent)
        # Deletes overlap, as 2.23 takes milliseconds over each; the last checks before them do not.
        self.checking = asyncio.Lock()
        self.deleting = asyncio.Semaphore(8)

    @property
    def traits(self) -> Traits:
        return self.driver.traits

    # The connection

    @contextlib.contextmanager
    def asking(self) -> Iterator[None]:
        """Name this shard in errors. Once it has stopped answering, fail at once and not a timeout per graph."""
        self.require_answering()
        busy_before = self.client.busy_replies
        try:
            yield
        except errors.EngineError as error:
            if self.endpoint not in error.cause:
                error.cause = f"{self.endpoint}: {error.cause}"
            if isinstance(error, errors.TransportError | errors.Busy):
                error.next_step = error.next_step or _AGAIN
                self._failure = error
            raise
        finally:
            self.throttle.feedback(busy=self.client.busy_replies > busy_before)

    def require_answering(self) -> None:
        """As far as this step has found. If not, its witness may lack the present turn."""
        if self._failure:
            raise self._failure.with_traceback(None)

    def give_up(self, error: FleetError) -> None:
        """Fail whatever else this step asks of the shard."""
        self._failure = self._failure or error

    async def open(self, *, patience: float | None = None) -> None:
        with self.asking():
            await self.client.hello(timeout=patience or self._patience)
            self.driver = driver_for(self.writer)(self.writer, self._access)
            self.exporter = Exporter(self.driver, self.throttle, self.sizes)
            await self.driver.require_full_view()
        if self.traits.eviction_loses_data:
            self._guard_its_memory()
        await tasks.both(self.list(), self.pages_spare_a_checkpoint())  # the answer is kept, and saves a round trip

    def _guard_its_memory(self) -> None:
        self.memory = LossyMemoryGuard(
            self.writer,
            ShardMemory(self.settings),
            checkpoint=self._checkpoint_if_harmless,
            agree=self._agree,
            on_cap=self.throttle.keep_within,
        )
        self.client.before_call = self.memory.before_call

    async def attach(self) -> None:
        """List the shard, and stay with the process that answered. What we learn of one says nothing of the next."""
        self._failure = None
        self.client.on_reconnect = None
        await self.list()
        self.client.on_reconnect = self._refuse_another_process

    async def _refuse_another_process(self) -> None:
        if not await self.driver.kept_everything(self.marker):
            raise errors.Unreachable("the connection was cut, perhaps by a restart", _AGAIN)

    async def require_same_process(self) -> None:
        with self.asking():
            await self.client.call("Ping")

    async def list(self) -> None:
        with self.asking():
            entries = await self.driver.list_graphs()
            await self.memory.note_listing(entries, self.driver.resources)
        self.graphs = {name: entry.type for name, entry in entries.items()}

    async def type_of(self, graph: str) -> str:
        """Of a graph that has just been read, which a client may have created since the listing."""
        if graph not in self.graphs:
            await self.list()
        return self.graphs.get(graph, "Agent")

    async def require_standalone(self) -> None:
        with self.asking():
            if await self.client.is_replica():
                raise FleetError(
                    f"refused: {self.endpoint} is a member of a Raft cluster, whose replicas hold the same graphs",
                    "Deleting a copy there would delete them all. Use the cluster's own membership changes.",
                )

    # Owners

    async def has_acl(self) -> bool:
        """Whether a classic engine has identities registered, as far as its graphs let us tell."""
        if self._acl is None and self.traits.creator_owns_graph:
            owned = (name for name, kind in self.graphs.items() if kind == "Agent" and not self.memory.is_cold(name))
            graph = self.marker.graph if self.marker else next(owned, None)
            if graph:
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

    async def export(self, graph: str) -> Export | None:
        """None when the shard has no such graph."""
        return await self._once_loaded(lambda: self.exporter.export(graph, listed=graph in self.graphs))

    async def ask(self, method: str, graph: str, params: dict[str, Any] | None = None) -> Any:
        """Read from one of our own graphs. None when it is not there."""
        return await self._once_loaded(lambda: self.client.call(method, graph, params, agent=self.agent))

    async def ask_about(self, method: str, graph: str) -> Any:
        """The same, of a tenant's graph."""
        return await self._once_loaded(lambda: self.client.call(method, graph))

    async def _once_loaded(self, read: Callable[[], Awaitable[T]]) -> T | None:
        clock = asyncio.get_running_loop().time
        deadline = clock() + self.client.timeout
        with self.asking():
            while True:
                try:
                    return await read()
                except errors.GraphNotFound:
                    return None
                except errors.Unexplained:  # it may still be loading
                    if clock() > deadline:
                        raise
                await asyncio.sleep(0.25)

    async def read(self, graph: str) -> Content | None:
        found = await self.look(graph)
        assert not isinstance(found, Fingerprint)
        return found

    async def look(self, graph: str, known: Fingerprint | None = None) -> Content | Fingerprint | None:
        """The graph's whole content. When its export is byte for byte the `known` one, just that, undecoded."""
        try:
            return await self._look_once(graph, known)
        except errors.GraphNotFound:  # it was deleted after its export, as we asked for more of it
            return await self._look_once(graph, known)

    async def _look_once(self, graph: str, known: Fingerprint | None) -> Content | Fingerprint | None:
        found = await self._decode(graph, known)
        suspects = (await self._hidden(graph, found)).nodes
        if not suspects:
            return found
        # A node written just after an export looks evicted once, and not twice.
        del found
        found = await self._decode(graph, known)
        hidden = await self._hidden(graph, found)
        unexplained = (suspects & hidden.nodes) - self.removed_by_clients.get(graph, set())
        if not (isinstance(found, Content) and unexplained):
            return found
        if not hidden.may_be_deleted:
            cause = f"{self.endpoint} has evicted or offloaded nodes of '{graph}', such as '{min(hidden.nodes)}'"
            raise Evicted(f"{cause}, so its export lacks them")
        await self._weigh(graph, found, hidden.nodes)
        return found

    async def _weigh(self, graph: str, content: Content, nodes: set[str]) -> None:
        """For nodes that were either deleted or evicted. Keep the graph with them, and refuse if it is in doubt."""
        with self.asking():
            looks_deleted = await self.driver.look_deleted(content.rows, nodes)
            rows = eviction.as_if_evicted(content.rows, await self.driver.readable(graph, sorted(nodes)))
        other_reading = await compute(len(content.data), lambda: Content.from_rows(rows))
        doubt = DeletedOrEvicted(
            self.endpoint, graph, nodes, await self.keep(graph, other_reading, "doubt", secure=True)
        )
        if not (looks_deleted or self.consent.accepts_deleted(graph)):
            raise doubt.refusal(self.consent)
        self.notes[graph] = doubt.note()

    async def _decode(self, graph: str, known: Fingerprint | None) -> Content | Fingerprint | None:
        export = await self.export(graph)
        if export is None:
            return None
        await self.throttle.spend(export.size)
        raw = export.fingerprint()
        has_attachments = await compute(export.size, lambda: attachments.may_have_any(self.driver, export))
        if known and raw == known.raw and not has_attachments:
            return known
        content = await compute(export.size, lambda: Content.of(export.decode(), raw))
        if has_attachments:
            with self.asking():
                await attachments.read(self.driver, graph, content)
        harmful = await compute(export.size, lambda: self.driver.harmful_vectors(content.rows))
        if harmful:
            self.notes[graph] = _harmful_vectors_warning(self.endpoint, graph, harmful)
        return content

    async def _hidden(self, graph: str, found: Content | Fingerprint | None) -> Hidden:
        if not isinstance(found, Content):
            return Hidden()
        # Until 2.23 checkpoints, it still serves the nodes that an import dropped, just as it serves evicted ones.
        if found.seen.digest in self.imported.get(graph, ()):
            return Hidden()
        self.imported.pop(graph, None)
        with self.asking():
            hidden = await self.driver.hidden(graph, found.rows)
        found.may_be_offloaded = hidden.suspected
        return hidden

    async def require_not_offloaded(self, graph: str, content: Content | None) -> None:
        """For content with no ancestor, against which missing nodes could be checked."""
        if content and content.may_be_offloaded and not self.consent.accepts_deleted(graph):
            await self.require_no_evictions()  # which may know the cause for certain
            raise MaybeOffloaded(self.endpoint, [graph], self.consent)

    async def read_rows(self, graph: str, rows: Collection[Row]) -> dict[Row, Value]:
        """Just these nodes and edges. No call reads an embedding."""
        with self.asking():
            return await self.driver.read_rows(graph, rows)

    async def removed_among(self, graph: str, nodes: Collection[str]) -> set[str]:
        with self.asking():
            return await self.driver.removed_among(graph, sorted(nodes))

    async def feed_head(self, graph: str, at_least: int = 0) -> int | None:
        with self.asking():
            return await self.driver.feed_head(graph, at_least)

    async def stamp(self, graph: str) -> str:
        with self.asking(), contextlib.suppress(errors.GraphNotFound):
            return await self.driver.stamp(graph)
        return ""

    async def fetch_blobs(self, graph: str, rows: Snapshot) -> None:
        with self.asking():
            await attachments.fetch_blobs(self.writer, graph, rows)

    async def hides(self, graph: str, unseen: Collection[str]) -> str | None:
        """One of these nodes that can be read though no export shows it, if there is any."""
        if not unseen or graph in self.imported or graph not in self.graphs:
            return None
        readable: dict[str, bytes] = {}
        with self.asking(), contextlib.suppress(errors.GraphNotFound):
            readable = await self.driver.readable(graph, sorted(unseen))
        if not readable:
            return None
        content = await self.read(graph)  # a client may just have added them again
        if content is None:
            return None
        deleted = eviction.last_noted_as("REMOVE_NODE", content.rows.ledger)  # or that read would have refused
        return min(readable.keys() - content.rows.nodes.keys() - set(deleted), default=None)

    def header(self, graph: str, content: Content, reason: str) -> Header:
        return Header.of(
            content,
            graph=graph,
            type=self.graphs.get(graph, "Agent"),
            shard=self.endpoint,
            context=self.settings.context,
            engine_version=self.client.version,
            reason=reason,
        )

    async def keep(self, graph: str, content: Content, reason: str, *, secure: bool = False) -> str:
        """Put content in the archive and return its file name. With `secure`, it is then on disk."""
        await self.fetch_blobs(graph, content.rows)
        archive, header = Archive(self.settings.state_dir), self.header(graph, content, reason)
        name = await compute(header.bytes + header.attached_bytes, lambda: archive.add(header, content))
        if secure and not await archive.secure(name, header.digest):
            raise files.DiskError(archive.folder / name, OSError("it does not read back as written"))
        return name

    async def require_no_evictions(self) -> None:
        with self.asking():
            await self.driver.require_no_evictions()

    # Room

    def obstacle(self, graph: str) -> str | None:
        """Why this shard cannot keep a graph of that name. Otherwise the name is now spoken for."""
        return self.driver.name_obstacle(graph, self.graphs)

    async def require_room(self, sizes: Mapping[str, int]) -> None:
        """Before these graphs are created here, or grow to these sizes in memory."""
        with self.asking():
            await self.memory.require_room(sizes)

    async def require_room_for(self, graph: str, rows: Snapshot) -> None:
        """Before the graph comes to hold just these rows."""
        if self.traits.eviction_loses_data:
            await self.require_room({graph: await compute(100 * pages.count(rows), lambda: room.memory_of(rows))})

    async def require_room_to_add(self, graph: str, rows: Snapshot) -> None:
        """Before these rows are added to what the graph holds."""
        if self.traits.eviction_loses_data:
            await self.require_room({graph: self.memory.size_of(graph) + room.memory_of(rows)})

    # The disk

    async def pages_spare_a_checkpoint(self) -> bool:
        with self.asking():
            return await self.driver.pages_spare_a_checkpoint()

    async def require_disk(self) -> None:
        """Learn that a shard cannot keep anything before sending it everything."""
        await self.require_no_evictions()
        if not await self.pages_spare_a_checkpoint():
            await self.persist(())

    async def persist(self, graphs: Collection[str]) -> None:
        """Return only when these graphs are on disk, with all that this run or an earlier one wrote to them."""
        assert self.marker, "lock first"
        self.own_graphs_unsettled = True
        with self.asking():
            await self.driver.persist(self.marker, self._require_checkpoint_harmless, graphs)
        self.imported.clear()

    async def _checkpoint_if_harmless(self) -> None:
        await self._require_checkpoint_harmless()
        await self.writer.checkpoint()

    async def _require_checkpoint_harmless(self) -> None:
        """On 2.23 a checkpoint erases whatever has been evicted or offloaded, in every graph that is loaded."""
        try:
            await self.driver.require_no_evictions()
            in_doubt = await self._may_be_offloaded(self.graphs)
            unexplained = sorted(in_doubt - set(self.consent.deleted))
            if unexplained:
                raise MaybeOffloaded(self.endpoint, unexplained, self.consent)
        except (errors.TransportError, errors.Busy, files.DiskError):
            raise
        except FleetError as error:
            cause = f"this needs a checkpoint of {self.endpoint}, which would erase any evicted nodes. {error.cause}"
            raise FleetError(cause, error.next_step) from None

    async def checkpoint_warning(self) -> str | None:
        """For a preview: what the operator will be asked, if we cannot checkpoint before we create a graph here."""
        if not self.traits.eviction_loses_data:
            return None
        risk = f"{risk_with_no_checkpoint(self.endpoint)}. A checkpoint would erase an offloaded graph"
        try:
            with self.asking():
                in_doubt = await self._may_be_offloaded([name for name in self.graphs if not self.memory.size_of(name)])
        except errors.TransportError:
            raise
        except Evicted:  # which leaves no doubt, and is refused elsewhere
            return None
        except FleetError as unreadable:
            return f"{risk}, and one graph could not be checked: {unreadable}"
        unexplained = sorted(in_doubt - set(self.consent.deleted))
        if not unexplained:
            return None
        return (
            f"{risk}, and these may be offloaded or just emptied: {text.some(unexplained)}. To settle that, give the "
            "engine's `metrics` address in the context. Or, if a client emptied such a graph, add "
            "--accept-deleted GRAPH to each command that makes a change."
        )

    async def _may_be_offloaded(self, graphs: Collection[str]) -> set[str]:
        """Raises if one of them is known to hide nodes. None is loaded to find out."""
        in_doubt: set[str] = set()

        async def check(graph: str) -> None:
            is_ours = graph.startswith(RESERVED) or graph in self.imported or graph in self.deleted
            if is_ours or self.memory.is_cold(graph):
                return
            with contextlib.suppress(errors.GraphNotFound):
                if await self.driver.may_hide_nodes(graph):
                    content = await self.read(graph)
                    if content and content.seen.empty and content.may_be_offloaded:
                        in_doubt.add(graph)

        await tasks.each(graphs, check, limit=_CHECKS_AT_ONCE)
        return in_doubt

    async def settle_deletions(self) -> str | None:
        """Call before and after deleting, or what was deleted may come back. Returns a note if that cannot be done."""
        self.own_graphs_unsettled = True
        try:
            with self.asking():
                await self.driver.settle_deletions(self.deleted, self._require_checkpoint_harmless)
        except (errors.TransportError, errors.Busy):
            raise
        except FleetError as error:
            return f"{error.cause}. Deleted graphs may come back after a restart: {Command('repair')} removes them."
        return None


def _harmful_vectors_warning(shard: str, graph: str, nodes: list[str]) -> str:
    return (
        f"'{graph}' on {shard} has an embedding that holds NaN or infinity ({text.some(sorted(nodes))}). At its next "
        "restart, that engine will lose this graph's embeddings and every graph whose name sorts after it. "
        "Have a client overwrite the embedding with finite numbers, and do not restart the engine until it has "
        "checkpointed since"
    )
