"""Giving one graph its saved content, while clients may be using it."""

import asyncio
from dataclasses import dataclass, replace

from console.backup import merge_inputs
from console.backup.account import GraphAccount, GraphResult
from console.backup.history import BackupHistory, Version
from console.backup.restore_progress import RestoreProgress
from console.backup.restore_request import RestoreRequest
from console.backup.wanted import WantedGraph, count_nodes
from console.change import overwrite
from console.change.lineage import HiddenRows
from console.change.merge_writer import MergeWriter
from console.change.overwrite import TargetCopy
from console.change.permit import Permit
from console.change.session import Session
from console.graph import diff, ledger
from console.graph.content import Content, Fingerprint, compute, rows_of, size_of
from console.graph.merge import MergeOptions, Winner
from console.rules.restore import Claim, EarlierRun, OnTheShard, RestoreCase, judge_restore
from console.rules.verdict import Action, SetAside, Verdict
from console.support import text
from console.support.command import Command
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError


@dataclass
class RestoreRun:
    """What the graphs of one restore share."""

    session: Session
    request: RestoreRequest
    progress: RestoreProgress
    history: BackupHistory | None
    looked_lost: tuple[str, ...] = ()  # shards

    @property
    def turn(self) -> int:
        return self.history.known_sequence if self.history else 0


class GraphRestorer:
    def __init__(self, run: RestoreRun, wanted: WantedGraph) -> None:
        self.wanted = wanted
        self.account = GraphAccount(wanted.graph, wanted.shard, GraphResult.SET_ASIDE, wanted.version, wanted.remark)
        self._run, self._journal, self._consent = run, run.progress.journal, run.session.consent
        self._shard, self._graph, self._file = run.session.shards[wanted.shard], wanted.graph, wanted.file
        self._earlier = run.progress.earlier_run(wanted)
        self._claim = wanted.claim
        if run.progress.may_be_finished_elsewhere(wanted):
            self._claim = Claim.DOUBTFUL
            self.account.why = f"Another account began this restore, and may have finished this graph. {wanted.remark}"
        if self._consent.replace and self._earlier in (EarlierRun.BEGUN, EarlierRun.WROTE):
            self._shard.imported[self._graph] = (wanted.version.digest,)  # or the rows that it dropped look evicted
        self._was_missing = False  # when the operator was asked
        self._to_confirm: tuple[Fingerprint, Fingerprint] | None = None  # what was saved, and what the shard now has

    async def foresee(self) -> None:
        """From a count of its nodes, which is cheap. `write` reads the graph and decides again."""
        self._was_missing = not await count_nodes(self._shard, self._graph)
        if self._was_missing and self._graph in self._run.progress.restored_singly:
            self._claim = Claim.DOUBTFUL
            self.account.why = f"It was already restored once, with --graph, and has gone again. {self.account.why}"
        action = self._judge(OnTheShard.NOTHING if self._was_missing else OnTheShard.OTHER_CONTENT).action
        self.account.result = {
            Action.MERGE: GraphResult.RESTORED if self._was_missing else GraphResult.MERGED,
            Action.LOAD: GraphResult.REPLACED,
            Action.KEEP: GraphResult.LEFT_ALONE,
            SetAside.NEEDS_MERGE: GraphResult.UNCHANGED,
        }.get(action, GraphResult.SET_ASIDE)

    def _case(self, on_the_shard: OnTheShard) -> RestoreCase:
        # The flag may have been copied from the other account's advice, which was for its set-aside graphs alone.
        flags_count = not self._run.progress.was_just_found_unfinished(self.wanted)
        return RestoreCase(
            shard=on_the_shard,
            claim=self._claim,
            earlier=self._earlier,
            was_missing=self._was_missing,
            merge=self._consent.merge and flags_count,
            replace=self._consent.replace and flags_count,
            deleted=self._consent.accepts_deleted(self._graph),
        )

    def _judge(self, on_the_shard: OnTheShard) -> Verdict:
        return judge_restore(self._case(on_the_shard))

    # Writing

    async def write(self) -> None:
        """Then persist its shard, and `confirm`."""
        version = self.wanted.version
        saved = await compute(version.bytes, version.read)
        there = await self._read_what_is_there(saved.rows)
        case = self._case(await self._compare(there, saved))
        permit = Permit(self._run.session, self._journal, self.wanted.move, judge_restore(case))
        action = permit.verdict.action
        if isinstance(action, SetAside):
            permit.note()
            raise self._refusal(action, there)
        if action is Action.KEEP:
            permit.note(permit.record.as_left_alone() if self._earlier is EarlierRun.NONE else None)
            self.account.result, self.account.why = GraphResult.LEFT_ALONE, permit.verdict.why
            if self._earlier is not EarlierRun.NONE:
                anyway = Command("snapshot", "restore", self._run.request.source, "--graph", "GRAPH", "--merge")
                self.account.why += f" To add what one of them lacks, run {anyway}."
            return
        if there and action is Action.CONFIRM:
            self.account.result, now = GraphResult.UNCHANGED, there.seen
        elif there and action is Action.LOAD:
            now = await self._replace(permit, saved, there)
        else:
            now = await self._merge(permit, case, saved, there)
        self._to_confirm = saved.seen, now
        self._journal.note(permit.move, permit.record.as_written(now))
        if not self._shard.traits.restart_loses_writes:
            await self.confirm()

    async def _read_what_is_there(self, saved: Snapshot) -> Content | None:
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
        is_one_version = len(self.wanted.versions) == 1
        if is_one_version and await compute(size_of(there, saved), lambda: diff.are_equal(there.rows, saved.rows)):
            return OnTheShard.THE_SAME
        return OnTheShard.MORE_THAN_AN_EMPTY_BACKUP if saved.seen.empty else OnTheShard.OTHER_CONTENT

    def _refusal(self, why: SetAside, there: Content | None) -> FleetError:
        restoring = replace(self._consent, merge=not self._consent.replace).as_command()
        is_one_of_many = not self._run.request.is_for_one_graph
        if why is SetAside.NEEDS_MERGE:
            replacing = replace(self._consent, replace=True).as_command()
            all_of_them = " Either applies to every graph that is set aside." if is_one_of_many else ""
            return FleetError(
                f"It holds other content ({text.plural(len(rows_of(there).nodes), 'node')}), which was not changed",
                f"{self.account.why} To add the rows that it lacks, run {restoring}. "
                f"To overwrite it, pause its writers and run {replacing}.{all_of_them}".lstrip(),
            )
        what = "it and every other graph that is still set aside" if is_one_of_many else "it"
        return FleetError(
            "A client may have deleted it, or the rows that it lacks, so it was not restored",
            f"{self.account.why} To restore {what}, run {restoring}. "
            f"If a client did delete it, run {self._consent.accepting_deleted(self._graph)}.".lstrip(),
        )

    @property
    def _type(self) -> str:
        version = self.wanted.version
        if version.type == "Commons" and self._graph != version.graph:
            return "Global"  # a shard has only one graph of that type
        return version.type or self._shard.graphs.get(self._graph, "Agent")

    async def _archive(self, there: Content) -> str:
        name = await self._shard.keep(self._graph, there, merge_inputs.ARCHIVED_AS, secure=True)
        self.account.previous = str(self._run.session.archive.folder / name)
        return name

    async def _replace(self, permit: Permit, saved: Content, there: Content) -> Fingerprint:
        permit.note(archive=await self._archive(there))
        await overwrite.load(permit, self._type, saved, self._file, TargetCopy(there.seen, ours=False))
        now = await overwrite.verify(self._shard, self._graph, permit.record)
        if len(self.wanted.versions) > 1:
            await self._shard.persist([self._graph])  # or 2.23 would still serve the rows that the import dropped
            case = replace(self._case(OnTheShard.OTHER_CONTENT), merge=True, replace=False)
            now = await self._merge(
                replace(permit, verdict=judge_restore(case)), case, saved, await self._read_what_is_there(saved.rows)
            )
        self.account.result = GraphResult.REPLACED
        return now

    async def _merge(self, permit: Permit, case: RestoreCase, saved: Content, there: Content | None) -> Fingerprint:
        """Add the saved rows to the graph. Where a client has written a row, the client's value stays."""
        is_blank = case.shard is OnTheShard.NOTHING
        earlier = self._run.progress.record_of(self._graph)
        was_killed_while_filling = earlier.created and self._earlier is EarlierRun.BEGUN
        ancestor = await self._prepare_to_merge(permit, saved, there, is_blank=is_blank)

        options = MergeOptions(ancestor=ancestor, winner=Winner.OWNER)
        rows = self._rows_to_merge(saved.rows, rows_of(there), case, options, is_blank=is_blank)
        writer = MergeWriter(permit, self._type, rows, options, size_of(saved))
        if is_blank:
            there = await writer.fill(there)
            a_client_emptied_it = writer.has_filled and rows_of(there).empty and not rows.empty
            if a_client_emptied_it:
                self._journal.note(permit.move, permit.record.as_written(saved.seen))
                raise self._refusal(SetAside.MAY_BE_DELETED, there)
        elif was_killed_while_filling:
            await writer.clients.put_back_after_a_kill(rows.nodes)
            there = await self._shard.read(self._graph)
        result = await writer.run(there)  # after a filling, this finds nothing to do, which verifies it
        self.account.conflicts += tuple(conflict.words for conflict in result.conflicts)
        has_edited = bool(result.edits)
        there = await self._after_writing(writer)

        for version in self.wanted.versions[1:]:
            writer = await self._writer_for_another_copy(permit, case, version, there)
            has_edited |= bool((await writer.run(there)).edits)
            there = await self._after_writing(writer)

        if there is None:
            raise FleetError("It was deleted just as it was being restored", "Run this again.")
        if is_blank:
            self.account.result = GraphResult.RESTORED
        else:
            self.account.result = GraphResult.MERGED if has_edited else GraphResult.UNCHANGED
        return there.seen

    async def _prepare_to_merge(
        self, permit: Permit, saved: Content, there: Content | None, *, is_blank: bool
    ) -> Snapshot | None:
        """Archive what the shard holds, and journal the intent. Returns the common ancestor, if one is known."""
        fills = is_blank or self._run.progress.record_of(self._graph).created
        kept = await self._archive(there) if there and not is_blank and self.account.previous is None else None
        ancestor_file = self._ancestor_file(saved.rows, rows_of(there))
        ancestor = await asyncio.to_thread(merge_inputs.read_ancestor, ancestor_file, saved.rows)
        intent = permit.record.as_restoring(self._file, self._run.turn, ancestor=ancestor_file, fills=fills)
        await permit.intend(intent, archive=kept)
        return ancestor

    async def _writer_for_another_copy(
        self, permit: Permit, case: RestoreCase, version: Version, there: Content | None
    ) -> MergeWriter:
        """The backup found this graph on several shards. The other copies add only what the first lacks."""
        content = await compute(version.bytes, version.read)
        options = MergeOptions(winner=Winner.OWNER)
        rows = self._rows_to_merge(content.rows, rows_of(there), case, options, is_blank=False)
        return MergeWriter(permit, self._type, rows, options, size_of(content))

    def _ancestor_file(self, saved: Snapshot, live: Snapshot) -> str | None:
        """A version that the shard's graph descends from. What it has unchanged from that is no client's write."""
        record = self._run.progress.record_of(self._graph)
        if self._earlier is EarlierRun.FINISHED_ANOTHER:
            return record.archive
        if self._earlier is not EarlierRun.NONE:
            return record.previous
        was_emptied = not {self.wanted.shard, self.wanted.version.shard}.isdisjoint(self._run.looked_lost)
        may_be_an_older_disk = self._claim is Claim.LOST and not was_emptied
        is_an_earlier_state = bool(live.ledger) and live.ledger == saved.ledger[: len(live.ledger)]
        return self.account.previous if may_be_an_older_disk and is_an_earlier_state else None

    def _rows_to_merge(
        self, saved: Snapshot, live: Snapshot, case: RestoreCase, options: MergeOptions, *, is_blank: bool
    ) -> Snapshot:
        """A merge takes the removals in these rows' ledger as old news. Any other in the live graph's is a client's."""
        if saved.extras and saved.extras != live.extras and not is_blank:
            cause = f"Its {', '.join(saved.extras)} cannot be added to a graph that has content, except by --replace"
            self._consent.require_leave_behind(self._graph, cause)
            saved = replace(saved, extras=live.extras)
        if options.ancestor is not None:
            return saved
        known_removals = ledger.shared_start(saved.ledger, live.ledger) if case.keeps_removals else live.ledger
        if is_blank:  # it is filled, and not merged
            saved = merge_inputs.less_the_removed(saved, live.ledger[len(known_removals) :])
        return replace(saved, ledger=known_removals)

    async def _after_writing(self, writer: MergeWriter) -> Content | None:
        """Returns what the graph now holds."""
        if writer.clients.embeddings_in_doubt:
            nodes = text.some(sorted(writer.clients.embeddings_in_doubt), 20)
            self.account.why += (
                f" A client wrote {nodes} just as their embeddings were restored. If it embedded them too, "
                "it should do so again."
            )
        return writer.last_look or await self._shard.read(self._graph)

    # Once the shard has persisted

    async def confirm(self) -> None:
        if self._to_confirm is None:
            return
        saved, now = self._to_confirm
        move, self._to_confirm = self.wanted.move, None
        record = self._journal.get(move).as_restored(saved, now, self._file, self._run.turn, self.wanted.version.nodes)
        self._journal.note(move, record)
