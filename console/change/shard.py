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
from console.change.drivers.eviction import DeletedOrEvicted, Evicted, MaybeOffloaded, PerhapsEvicted
from console.change.exports import Exporter
from console.change.memory_guard import LossyMemoryGuard, MemoryGuard
from console.change.throttle import Throttle
from console.graph import pages
from console.graph.content import Content, Fingerprint, compute
from console.graph.diff import Row, Value
from console.graph.names import RESERVED
from console.rules.consent import Consent
from console.rules.fitness import Proof, Unfit
from console.settings.access import Access
from console.store.archive import Archive, Header
from console.support import files, text
from console.support.command import Command
from probes import errors, tasks
from probes.engine.auth import DEFAULT_AGENT
from probes.engine.client import EngineClient
from probes.engine.export import Export
from probes.engine.snapshot import Snapshot
from probes.engine.writer import WritingClient
from probes.errors import FleetError
from probes.placement import COMMONS

T = TypeVar("T")
_CHECKS_AT_ONCE = 8
_AGAIN = "This command has lost nothing. Run it again once the shard answers."


class NoCheckpoint(FleetError):
    """No checkpoint was made, as it might have erased a part of some graph."""


class Shard:
    def __init__(self, access: Access, endpoint: str, throttle: Throttle, consent: Consent) -> None:
        self.endpoint = endpoint
        self.consent = consent
        self.has_relayed_channels = False  # so those that stay here keep working
        self.writer = access.client_of(WritingClient, endpoint, timeout=access.settings.move_timeout)  # for change/
        self.client: EngineClient = self.writer  # the same connection, for everyone
        self.client.before_call = self.before_call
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
        self.went_silent = False  # at some time in this command
        self.imported: dict[str, Collection[str]] = {}  # since our last checkpoint, with what each may digest to
        self.deleted: set[str] = set()
        self.removed_by_clients: dict[str, set[str]] = {}  # by graph, nodes that a relay saw them remove
        self.settings = access.settings
        self._access = access
        self.throttle = throttle
        self._patience = access.settings.timeout * 5
        self._failure: FleetError | None = None
        self._acl: bool | None = None
        self._may_be_offloaded: set[str] = set()  # graphs that looked so at any time in this command
        self._checkpoint_check: asyncio.Future[None] | None = None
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
                self._failure, self.went_silent = error, True
            raise
        finally:
            self.throttle.feedback(busy=self.client.busy_replies > busy_before)

    def require_answering(self) -> None:
        """Refuse if this step has found the shard silent. If not, its witness may lack the present turn."""
        if self._failure:
            raise self._failure.with_traceback(None)

    async def before_call(self, method: str, graph: str) -> None:
        """Calls that were waiting for their turn must not each wait for a silent shard too."""
        self.require_answering()
        await self.memory.before_call(method, graph)

    def try_again(self) -> None:
        """Forget that the shard has stopped answering, and take whichever process answers next."""
        self._failure = self._checkpoint_check = self.client.on_reconnect = None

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
            self.memory = LossyMemoryGuard(self.client)
        await tasks.both(self.list(), self.pages_spare_a_checkpoint())  # the answer is kept, and saves a round trip

    async def attach(self) -> None:
        """List the shard, and stay with the process that answered. What we learn of one says nothing of the next."""
        self.try_again()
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
        """Return the type of a graph that has just been read, which a client may have created since the listing."""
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

    # Fitness: see rules.fitness

    async def examine(self) -> None:
        """Add to what the last listing showed any proof that the engine offloads, which is slower to find."""
        if not self.traits.may_offload or self.memory.proofs:
            return
        with self.asking():
            if await self.driver.offloads():
                self.memory.proofs.add(Proof.OFFLOADS)
            elif await self.driver.offloads() is None:  # then only an offloaded graph can show it

                async def read_if_suspect(graph: str) -> None:
                    with contextlib.suppress(errors.AccessDenied, PerhapsEvicted, Unfit):
                        await self._read_for_hidden_nodes(graph)

                empty = [graph for graph in self.graphs if graph != COMMONS and not self.memory.size_of(graph)]
                await tasks.each(empty, read_if_suspect, limit=_CHECKS_AT_ONCE)

    @property
    def unfit(self) -> Unfit | None:
        """Return why the shard is unfit, as far as this command has seen."""
        return Unfit(self.endpoint, self.memory.proofs) if self.memory.proofs else None

    async def require_fit(self) -> None:
        """Refuse if the shard is unfit.

        Call this before each write or checkpoint. It asks the engine again, so it vouches for earlier exports.
        """
        if not self.unfit:
            with self.asking():
                await self.memory.look()
        if unfit := self.unfit:
            raise unfit

    async def require_whole_exports(self) -> None:
        """Refuse if exports may be short.

        This is for a command that only reads, which a cap on loaded graphs does not mislead.
        """
        with self.asking():
            await self.memory.look()
            if await self.driver.offloads():
                self.memory.proofs.add(Proof.OFFLOADS)
        if any(proof.hides_nodes for proof in self.memory.proofs):
            raise Unfit(self.endpoint, self.memory.proofs)

    # Owners

    async def has_acl(self) -> bool:
        """Return whether a classic engine has identities registered, as far as its graphs let us tell."""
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
        """Return None when the shard has no such graph."""
        return await self._once_loaded(lambda: self.exporter.export(graph, listed=graph in self.graphs))

    async def ask(self, method: str, graph: str, params: dict[str, Any] | None = None) -> Any:
        """Read from one of our own graphs. Return None when it is not there."""
        return await self._once_loaded(lambda: self.client.call(method, graph, params, agent=self.agent))

    async def ask_about(self, method: str, graph: str) -> Any:
        """Ask about a tenant's graph, and return None if the shard has no such graph."""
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
        """Return the graph's whole content. If it exports exactly as `known`, return only that fingerprint."""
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
        await self.require_whole_exports()  # which may know the cause for certain
        if hidden.may_be_deleted:
            await self._weigh(graph, found, hidden.nodes)
        elif self.traits.may_offload:
            self.memory.proofs.add(Proof.OFFLOADS)
            raise Unfit(self.endpoint, self.memory.proofs)
        else:
            raise Evicted(self.endpoint, graph, min(hidden.nodes))
        return found

    async def _weigh(self, graph: str, content: Content, nodes: set[str]) -> None:
        """Archive the graph with these nodes, which were deleted or evicted, and refuse if it is in doubt which."""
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
        """Call this before this content is taken for all of the graph."""
        if content and content.may_be_offloaded and not self.consent.accepts_deleted(graph):
            await self.require_whole_exports()  # which may know the cause for certain
            raise MaybeOffloaded(self.endpoint, [graph], self.consent)

    def withhold_checkpoints_for(self, graph: str) -> None:
        """Call this before writing to a graph that looks offloaded, which hides the signs of that."""
        self._may_be_offloaded.add(graph)

    async def read_rows(self, graph: str, rows: Collection[Row]) -> dict[Row, Value]:
        """Return just these nodes and edges. No call reads an embedding."""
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
        """Return one of these nodes that can be read though no export shows it, if there is any."""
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

    # Room

    def obstacle(self, graph: str) -> str | None:
        """Return why this shard cannot keep a graph of that name. Otherwise the name is now spoken for."""
        return self.driver.name_obstacle(graph, self.graphs)

    async def require_room(self, sizes: Mapping[str, int]) -> None:
        """Call this before these graphs are created here, or grow to these sizes in memory."""
        with self.asking():
            await self.memory.require_room(sizes)

    async def require_room_for(self, graph: str, rows: Snapshot) -> None:
        """Call this before the graph comes to hold just these rows."""
        if self.traits.eviction_loses_data:
            await self.require_room({graph: await compute(100 * pages.count(rows), lambda: rows.memory_bytes)})

    async def require_room_to_add(self, graph: str, rows: Snapshot) -> None:
        """Call this before these rows are added to what the graph holds."""
        if self.traits.eviction_loses_data:
            await self.require_room({graph: self.memory.size_of(graph) + rows.memory_bytes})

    # The disk

    async def pages_spare_a_checkpoint(self) -> bool:
        with self.asking():
            return await self.driver.pages_spare_a_checkpoint()

    async def require_disk(self) -> None:
        """Learn that a shard cannot keep anything before sending it everything."""
        if not await self.pages_spare_a_checkpoint():
            await self.persist(())

    async def persist(self, graphs: Collection[str]) -> None:
        """Return only when these graphs are on disk, with all that this run or an earlier one wrote to them."""
        if unfit := self.unfit:  # and so it was not locked
            raise unfit
        assert self.marker, "lock first"
        self.own_graphs_unsettled = True
        with self.asking():
            await self.driver.persist(self.marker, self._require_checkpoint_harmless, graphs)
        self.imported.clear()

    async def require_checkpoint_possible(self) -> None:
        """Call this before a write that only a checkpoint can save.

        One answer serves a whole step, and `persist` asks again.
        """
        if self.traits.may_offload:
            self._checkpoint_check = self._checkpoint_check or asyncio.ensure_future(
                self._require_checkpoint_harmless()
            )
            await self._checkpoint_check

    async def persist_if_needed(self, graphs: Collection[str]) -> None:
        """As `persist`, but where no checkpoint may be made, it is enough that this run's own writes needed none."""
        try:
            await self.persist(graphs)
        except NoCheckpoint:
            if self._checkpoint_check or not await self.pages_spare_a_checkpoint():
                raise
            assert self.marker
            with self.asking():  # a commit may be answered before it is on disk, and a batch is not
                await self.writer.batch(self.marker.graph, [])

    async def _require_checkpoint_harmless(self) -> None:
        """On 2.23 a checkpoint erases whatever has been evicted or offloaded, in every graph that is loaded."""

        async def check_for_offload(graph: str) -> None:
            content = await self._read_for_hidden_nodes(graph)
            if content and content.may_be_offloaded:
                self.withhold_checkpoints_for(graph)

        try:
            with self.asking():
                await tasks.each(list(self.graphs), check_for_offload, limit=_CHECKS_AT_ONCE)
            await self.require_fit()
            if unexplained := sorted(self._may_be_offloaded - set(self.consent.deleted)):
                raise MaybeOffloaded(self.endpoint, unexplained, self.consent)
        except (errors.TransportError, errors.Busy, files.DiskError, Unfit):
            raise
        except FleetError as error:
            cause = f"this needs a checkpoint of {self.endpoint}, which would erase any evicted nodes. {error.cause}"
            raise NoCheckpoint(cause, error.next_step) from None

    async def _read_for_hidden_nodes(self, graph: str) -> Content | None:
        """Raise if it is known to hide some."""
        is_ours = graph.startswith(RESERVED) or graph in self.imported or graph in self.deleted
        with contextlib.suppress(errors.GraphNotFound):
            if not is_ours and await self.driver.may_hide_nodes(graph):
                return await self.read(graph)
        return None

    async def settle_deletions(self) -> str | None:
        """Call before and after deleting, or what was deleted may come back. Return a note if that cannot be done."""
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
