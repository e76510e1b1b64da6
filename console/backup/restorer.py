"""Giving one graph its saved content, while clients may be using it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from console.backup import merge_inputs
from console.backup.restore_plan import PlannedGraph
from console.backup.restore_progress import Checklist
from console.backup.restore_report import GraphReport, GraphResult
from console.backup.restore_request import RestoreRequest
from console.change import overwrite
from console.change.lineage import HiddenRows
from console.change.merge_writer import MergeWriter
from console.change.overwrite import TargetCopy
from console.change.permit import Permit
from console.change.session import Session
from console.graph import diff, ledger
from console.graph.content import Content, Fingerprint, compute, rows_of, size_of
from console.graph.merge import MergeOptions, MergeResult, Winner, merge
from console.rules.restore import Claim, OnExisting, OnTheShard, RestoreCase, judge_restore
from console.rules.verdict import Action, SetAside
from console.store.journal import Journal
from console.store.move_record import GraphPhase, MoveRecord
from console.support import text
from console.support.reason import AdvisedError, ReasonCode, Remedy, RemedyKind
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

_CLIENTS_WIN = MergeOptions(winner=Winner.OWNER)


@dataclass
class RestoreRun:
    """What the graphs of one restore share."""

    session: Session
    request: RestoreRequest
    journal: Journal
    writers_are_away: bool = False  # they are paused, or do not use these shards yet
    being_embedded: set[str] = field(default_factory=set)  # shards on which a client was seen to write embeddings


class GraphRestorer:
    def __init__(self, run: RestoreRun, planned: PlannedGraph, checklist: Checklist) -> None:
        self.planned = planned
        self._was_begun = planned.graph in checklist.begun
        self.report = GraphReport(planned.graph, planned.shard, GraphResult.SET_ASIDE, planned.version, planned.remark)
        self.report.is_affected = self._was_begun or planned.claim is not Claim.ASKED
        self._run, self._journal, self._consent = run, run.journal, run.session.consent
        self._shard, self._graph = run.session.shards[planned.shard], planned.graph
        self._file = str(planned.version.file.absolute())
        if run.request.on_existing is OnExisting.REPLACE and self._was_begun:
            self._shard.imported[self._graph] = (planned.version.digest,)  # or the rows that it dropped look evicted
        self._was_missing = False  # when the operator was asked
        self._waiting: tuple[Permit, RestoreCase, Mapping[str, int]] | None = None  # for `write_embeddings`
        self._to_confirm: tuple[Fingerprint, Fingerprint] | None = None  # what was saved, and what the shard now has

    def _case(self, on_the_shard: OnTheShard) -> RestoreCase:
        return RestoreCase(
            shard=on_the_shard,
            claim=self.planned.claim,
            was_missing=self._was_missing,
            was_begun=self._was_begun,
            on_existing=self._run.request.on_existing,
        )

    # Looking

    async def foresee(self) -> None:
        """Go by a count of its nodes, which is cheap. `write` reads the graph and decides again."""
        is_listed = self._graph in self._shard.graphs
        self._was_missing = not (is_listed and await self._shard.ask_about("NodeCount", self._graph))
        action = judge_restore(self._case(OnTheShard.NOTHING if self._was_missing else OnTheShard.OTHER_CONTENT)).action
        merged = GraphResult.RESTORED if self._was_missing else GraphResult.MERGED
        results: dict[object, GraphResult] = {Action.MERGE: merged, Action.LOAD: GraphResult.REPLACED}
        self.report.result = results.get(action, GraphResult.UNCHANGED)

    async def rehearse(self) -> None:
        """Compare the graph with what was saved, and say what would change. This is for a dry run."""
        await self.foresee()
        if self._was_missing:
            self.report.change = f"It would get {text.plural(self.planned.version.nodes, 'node')}."
            return
        saved, there, case = await self._look()
        verdict = judge_restore(case)
        if verdict.action is Action.KEEP:
            self.report.result, self.report.why = GraphResult.LEFT_ALONE, verdict.why
        elif verdict.action is Action.CONFIRM:
            self.report.result = GraphResult.UNCHANGED
        else:
            self.report.change = await compute(
                size_of(there, saved), lambda: merge_inputs.describe(rows_of(there), saved.rows)
            )
        if isinstance(verdict.action, SetAside):
            raise await self._refusal(verdict.action, saved, there, case)

    async def _look(self) -> tuple[Content, Content | None, RestoreCase]:
        saved = await compute(self.planned.version.bytes, self.planned.version.read)
        there = await self._read_current_content(saved.rows)
        return saved, there, self._case(await self._compare(there, saved))

    async def _read_current_content(self, saved: Snapshot) -> Content | None:
        """A graph that looks offloaded may only have been cleared. No saved row goes over one that it still serves."""
        there = await self._shard.read(self._graph) if self._graph in self._shard.graphs else None
        if there and there.may_be_offloaded and not self._consent.accepts_deleted(self._graph):
            self._shard.withhold_checkpoints_for(self._graph)
            if node := await self._shard.hides(self._graph, saved.nodes.keys() - there.rows.nodes.keys()):
                raise HiddenRows(self._shard.endpoint, node)
        return there

    async def _compare(self, there: Content | None, saved: Content) -> OnTheShard:
        if there is None or (there.seen.empty and not saved.seen.empty):
            return OnTheShard.NOTHING
        is_one_version = len(self.planned.versions) == 1
        if is_one_version and await compute(size_of(there, saved), lambda: diff.are_equal(there.rows, saved.rows)):
            return OnTheShard.THE_SAME
        if saved.seen.empty:
            return OnTheShard.MORE_THAN_AN_EMPTY_BACKUP
        may_be_outdated = self.planned.claim is Claim.OUTDATED and not self._was_missing
        if may_be_outdated and (await self._try_merging(saved, there, self._case(OnTheShard.OTHER_CONTENT))).conflicts:
            return OnTheShard.OUTDATED_VALUES
        return OnTheShard.OTHER_CONTENT

    async def _try_merging(self, saved: Content, there: Content | None, case: RestoreCase) -> MergeResult:
        rows = replace(saved.rows, ledger=_known_removals(saved.rows, rows_of(there), case))
        return await compute(size_of(there, saved), lambda: merge(rows_of(there), rows, _CLIENTS_WIN))

    async def _refusal(self, why: SetAside, saved: Content, there: Content | None, case: RestoreCase) -> FleetError:
        merging, replacing = (
            self._consent.as_command().plus(*choice.flags) for choice in (OnExisting.MERGE, OnExisting.REPLACE)
        )
        cause = f"It holds other content ({text.plural(len(rows_of(there).nodes), 'node')}), which was not changed"
        if why is SetAside.CONFLICTS:
            conflicts = [each.words for each in (await self._try_merging(saved, there, case)).conflicts]
            cause = (
                f"It is an older copy, in which {text.some(conflicts, 10)}. Such a value is out of date, unless a "
                "client has written it since. The graph was not changed"
            )
        all_of_them = "" if self._run.request.is_for_one_graph else " Either applies to every graph that is set aside."
        return AdvisedError(
            cause,
            f"{self.report.why} To keep its values, and add the rows that it lacks, run {merging}. "
            f"To overwrite it, pause its writers and run {replacing}.{all_of_them}".lstrip(),
            ReasonCode.CONFLICTS if why is SetAside.CONFLICTS else ReasonCode.NEEDS_MERGE,
            Remedy(RemedyKind.MERGE),
            Remedy(RemedyKind.REPLACE),
        )

    # Writing

    async def write(self) -> None:
        """Write the rows. Afterwards call `write_embeddings`, persist the shard, and call `confirm`."""
        saved, there, case = await self._look()
        permit = Permit(self._run.session, self._journal, self.planned.move, judge_restore(case))
        action = permit.verdict.action
        if isinstance(action, SetAside):
            permit.note()
            raise await self._refusal(action, saved, there, case)
        if action is Action.KEEP:
            permit.note()
            self.report.result, self.report.why = GraphResult.LEFT_ALONE, permit.verdict.why
            return
        if there and action is Action.CONFIRM:
            self.report.result, now = GraphResult.UNCHANGED, there.seen
        elif there and action is Action.LOAD:
            now = await self._replace(permit, saved, there)
        else:
            now = await self._merge(permit, case, saved, there)
        self._to_confirm = saved.seen, now
        self._journal.note(permit.move, replace(permit.record, target=now))

    @property
    def _type(self) -> str:
        version = self.planned.version
        if version.type == "Commons" and self._graph != version.graph:
            return "Global"  # a shard has only one graph of that type
        return version.type or self._shard.graphs.get(self._graph, "Agent")

    async def _archive(self, there: Content) -> str:
        name = await self._shard.keep(self._graph, there, "restore", secure=True)
        self.report.previous = str(self._run.session.archive.folder / name)
        return name

    async def _replace(self, permit: Permit, saved: Content, there: Content) -> Fingerprint:
        permit.note(archive=await self._archive(there))
        await overwrite.load(permit, self._type, saved, self._file, TargetCopy(there.seen, ours=False))
        now = await overwrite.verify(self._shard, self._graph, permit.record)
        if len(self.planned.versions) > 1:
            await self._shard.persist([self._graph])  # or 2.23 would still serve the rows that the import dropped
            case = replace(self._case(OnTheShard.OTHER_CONTENT), on_existing=OnExisting.MERGE)
            permit = replace(permit, verdict=judge_restore(case))
            now = await self._merge(permit, case, saved, await self._read_current_content(saved.rows))
        self.report.result = GraphResult.REPLACED
        return now

    async def _merge(self, permit: Permit, case: RestoreCase, saved: Content, there: Content | None) -> Fingerprint:
        """Add the saved rows to the graph. Where a client has written a row, the client's value stays."""
        is_blank, earlier = case.shard is OnTheShard.NOTHING, permit.record
        was_killed_while_filling = earlier.phase is GraphPhase.LOADING and earlier.created and not earlier.target
        kept = await self._archive(there) if there and not is_blank and self.report.previous is None else None
        fills = is_blank or was_killed_while_filling
        await permit.intend(MoveRecord(GraphPhase.LOADING, archive=self._file, created=fills), archive=kept)
        embedded, has_edited = merge_inputs.hashes(rows_of(there).embeddings), False
        for version in self.planned.versions:
            content = saved if version is self.planned.version else await compute(version.bytes, version.read)
            fills = is_blank and content is saved
            rows = self._rows_to_merge(content.rows, rows_of(there), case, is_blank=fills)
            if not self._run.writers_are_away and any(node not in embedded for node in rows.embeddings):
                rows, self._waiting = merge_inputs.with_embeddings_of(rows, embedded), (permit, case, embedded)
            writer = MergeWriter(permit, self._type, rows, _CLIENTS_WIN, size_of(content), adds_in_pages=True)
            if fills:
                there = await writer.fill(there)
                if writer.has_filled and rows_of(there).empty and not rows.empty:
                    raise self._deleted_meanwhile()
            elif was_killed_while_filling and content is saved:
                await writer.clients.put_back_after_a_kill(rows.nodes)
                there = await self._shard.read(self._graph)
            result = await writer.run(there)  # after a filling, this finds nothing to do, which verifies it
            self.report.conflicts += tuple(conflict.words for conflict in result.conflicts if content is saved)
            has_edited |= bool(result.edits)
            there = await self._after_writing(writer)
        merged = GraphResult.MERGED if has_edited else GraphResult.UNCHANGED
        self.report.result = GraphResult.RESTORED if is_blank else merged
        assert there
        return there.seen

    def _rows_to_merge(self, saved: Snapshot, live: Snapshot, case: RestoreCase, *, is_blank: bool) -> Snapshot:
        if saved.extras and saved.extras != live.extras and not is_blank:
            cause = f"Its {', '.join(saved.extras)} cannot be added to a graph that has content, except by --replace"
            self._consent.require_leave_behind(self._graph, cause)
            saved = replace(saved, extras=live.extras)
        known_removals = _known_removals(saved, live, case)
        if is_blank:  # it is filled, and not merged
            saved = merge_inputs.less_the_removed(saved, live.ledger[len(known_removals) :])
        return replace(saved, ledger=known_removals)

    async def _after_writing(self, writer: MergeWriter) -> Content:
        """Return what the graph now holds."""
        if writer.clients.embeddings_in_doubt:
            nodes = text.some(sorted(writer.clients.embeddings_in_doubt), 20)
            self.report.why += (
                f" A client wrote {nodes} just as their embeddings were restored. If it embedded them too, "
                "it should do so again."
            )
        if there := writer.last_look or await self._shard.read(self._graph):
            return there
        raise self._deleted_meanwhile()

    def _deleted_meanwhile(self) -> FleetError:
        again = self._consent.as_command()
        return FleetError(
            "A client deleted or emptied it just as it was being restored",
            f"To restore it all the same, run {again}. If not, run {again.plus('--exclude', self._graph)}.",
        )

    # Embeddings. No ledger lists them, so one of a client's that we wrote over could not be put back

    @property
    def lacks_embeddings(self) -> bool:
        return self._waiting is not None

    async def write_embeddings(self) -> None:
        """Add those that the graph lacks, unless a client is at work on them."""
        assert self._waiting and self._to_confirm
        permit, case, embedded_before = self._waiting
        for version in self.planned.versions:
            saved, there = await compute(version.bytes, version.read), await self._shard.read(self._graph)
            if there is None:
                raise self._deleted_meanwhile()
            rows = merge_inputs.embeddings_alone(saved.rows, there.rows)
            if not self._run.writers_are_away:
                now = merge_inputs.hashes(there.rows.embeddings)
                self._require_no_embedding_client(any(now.get(n) != embedded_before.get(n) for n in rows.embeddings))
            rows.ledger = _known_removals(saved.rows, there.rows, case)
            writer = MergeWriter(permit, self._type, rows, _CLIENTS_WIN, size_of(saved), adds_in_pages=True)
            if (await writer.run(there)).edits and self.report.result is GraphResult.UNCHANGED:
                self.report.result = GraphResult.MERGED
            there = await self._after_writing(writer)
            embedded_before, self._to_confirm = (
                merge_inputs.hashes(there.rows.embeddings),
                (self._to_confirm[0], there.seen),
            )

    def _require_no_embedding_client(self, is_seen_in_this_graph: bool) -> None:
        if is_seen_in_this_graph:
            self._run.being_embedded.add(self._shard.endpoint)
        if self._shard.endpoint in self._run.being_embedded:
            raise FleetError(
                "Its nodes and edges are back, but not its embeddings. A client is writing embeddings on this shard, "
                "and ours could overwrite them",
                f"Pause that client, and run {self._consent.as_command()}. With pause and resume commands in the "
                "context, a restore does that by itself.",
            )

    def confirm(self) -> None:
        """Call this once the shard has persisted."""
        if self._to_confirm:
            move = self.planned.move
            self._journal.note(move, MoveRecord(GraphPhase.VERIFIED, *self._to_confirm, self._file))


def _known_removals(saved: Snapshot, live: Snapshot, case: RestoreCase) -> list[str]:
    """Return the part of the live ledger whose removals the merge undoes. Any other is a client's, and stays."""
    return ledger.shared_start(saved.ledger, live.ledger) if case.keeps_removals else live.ledger
