"""Why a graph was set aside, in words, and the command that is the way out."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from console.change.comparison import Merged
from console.change.lost_shards import GONE
from console.graph import diff
from console.graph.health import Health
from console.graph.move import End, Move
from console.rebalance import decay_sweep
from console.rules.consent import Consent
from console.rules.situation import CopyProgress, Holds, Situation, Step
from console.rules.verdict import Action, SetAside
from console.store.archive import Archive
from console.store.move_record import MoveRecord
from console.store.stage import Clients
from console.support import text
from console.support.command import Command
from console.support.reason import AdvisedError, ReasonCode, Remedy, RemedyKind
from probes.errors import FleetError

_MERGE_DOES = {
    Step.COPY: "keep the copy, and add to it what was written since",
    Step.CUTOVER: "keep the copy, and add to it what was written since",
    Step.CLEANUP: "give the target what it lacks",
    Step.ABORT: "give the source what it lacks",
}
_MERGE_DOES_LIVE = "give the copy that clients use what it lacks"
_RESTARTED = (Health.RELOADED, Health.RESUMED)
_SOUND = (Health.INTACT, *_RESTARTED, Health.UNWITNESSED)  # no loss is known of


class Adviser:
    def __init__(
        self, path: Path, step: Step, consent: Consent, archive: Archive, *, typed: str = "", backwards: bool = False
    ) -> None:
        """A live move has a `typed` step of its own, and in an abort its moves go `backwards`."""
        self._path, self._step, self._consent, self._archive = path, step, consent, archive
        self._typed, self._backwards = typed or step, backwards

    def refusal(self, reason: SetAside, move: Move, seen: Situation, record: MoveRecord) -> FleetError:
        match reason:
            case SetAside.WHICH_LIST:
                return self._which_list(move)
            case SetAside.BOTH_COPIES_GONE:
                return self._both_gone(move, seen, record)
            case SetAside.TARGET_IS_LOST:
                return self._target_is_lost(move)
            case SetAside.SOURCE_IS_LOST:
                return self._source_is_lost(move)
            case _:
                return self._needs_merge(move, seen)

    def decayed(self, move: Move, idle: End) -> FleetError:
        """`idle` is the copy that no client uses."""
        keep, note = self._keeping(idle.other), f"Both copies were kept. {decay_sweep.TURN_IT_OFF}"
        advice = f"{note} Then, to go on with the copy in use, run {self._command(keep, move)}."
        return AdvisedError(decay_sweep.cause(move.at(idle)), advice, ReasonCode.DECAYED, keep, note=note)

    def _needs_merge(self, move: Move, seen: Situation) -> FleetError:
        if self._deleted_at(seen) is not None:
            return self._deleted(move, seen)
        merge, leader, other = self._remedy(RemedyKind.MERGE), seen.leader, seen.leader.other
        leading, trailing, remedies = seen.side(leader), seen.side(other), [merge]
        does = _MERGE_DOES[self._step] if self._typed == self._step and not self._backwards else _MERGE_DOES_LIVE
        note, more = "Both copies were kept.", ""
        if leader is End.TARGET and seen.clients is Clients.OLD and seen.target.written:
            cause = f"{move.target} holds content under that name that this plan did not put there"
            note = (
                f"A client on the new list may have written it, or it may be left from an earlier move or merge. {note}"
            )
            does = "combine them, keeping the rows of both"
        elif leading.health in _SOUND and trailing.health in (*_SOUND, Health.EMPTIED) and trailing.written:
            cause = f"a client has written to it on {move.at(other)} since it was copied"
        elif leading.intact and trailing.holds is Holds.MERGED:
            cause = f"the copy on {move.target} has rows that {move.source} lost earlier"
        elif leading.intact and not trailing.intact:
            cause = f"{move.at(other)} {trailing.health.words}, and its copy differs"
        elif leading.intact:
            cause = f"{move.at(leader)} lacks rows, and nothing shows that a client removed them"
        else:
            cause = (
                f"{move.at(leader)} {leading.health.words}. Data is missing or different there, and {move.at(other)} "
                "still has its copy"
            )
            if not leading.health.lost_its_disk:
                more = " If you know that clients made every change there, add --accept-deleted GRAPH instead."
                remedies.append(self._remedy(RemedyKind.ACCEPT_DELETED))
        advice = f"{note} To {does}, run {self._command(merge, move)}.{more}"
        return AdvisedError(cause, advice, ReasonCode.NEEDS_MERGE, *remedies, note=note)

    @staticmethod
    def _deleted_at(seen: Situation) -> End | None:
        """Return the end at which the whole graph was deleted or emptied, though its shard is not known to have
        lost it.
        """
        if not seen.had_content:
            return None
        if seen.target.holds is Holds.MERGED and seen.source.blank and seen.history is CopyProgress.VERIFIED:
            return End.SOURCE if seen.source.intact else None
        leading = seen.side(seen.leader)
        only_our_copy_differs = seen.side(seen.leader.other).holds is Holds.AS_COPIED
        on_an_idle_target = seen.leader is End.TARGET and seen.clients is Clients.OLD
        if leading.wiped and leading.health in _SOUND and only_our_copy_differs and not on_an_idle_target:
            return seen.leader
        return None

    def _deleted(self, move: Move, seen: Situation) -> FleetError:
        end = self._deleted_at(seen)
        assert end
        accept, restore = self._remedy(RemedyKind.ACCEPT_DELETED), self._keeping(end.other)
        cause = f"it was deleted or emptied on {move.at(end)}, so the copy on {move.at(end.other)} was kept"
        if seen.side(end).health in _RESTARTED:
            cause = (
                f"it is gone or emptied on {move.at(end)}, which has restarted. A client may have deleted it, or the "
                f"engine may have failed to load it, so the copy on {move.at(end.other)} was kept"
            )
        advice = (
            f"If a client meant that, run {self._command(accept, move)}. "
            f"To bring it back, run {self._command(restore, move)}."
        )
        return AdvisedError(cause, advice, ReasonCode.MAY_BE_DELETED, accept, restore)

    def _which_list(self, move: Move) -> FleetError:
        old, new = (Remedy(RemedyKind.RUN, clients=clients) for clients in (Clients.OLD, Clients.NEW))
        return AdvisedError(
            f"{move.source} lacks rows that the copy on {move.target} has, and either may be the live one",
            f"If clients use the old list, run {self._command(old, move)}. "
            f"If they use the new, run {self._command(new, move)}.",
            ReasonCode.WHICH_LIST,
            old,
            new,
        )

    def _both_gone(self, move: Move, seen: Situation, record: MoveRecord) -> FleetError:
        shard = move.source if seen.clients is Clients.OLD else move.target
        name = record.previous if record.merged else record.archive
        if name and (self._archive.folder / name).is_file():
            note = f"Run {Command('snapshot', 'restore', name, '--shard', shard, '--merge')}, then this again."
        else:
            note = (
                "The user who ran the copy step has it in a file on their host. As that user, run "
                f"{Command('audit', '--graph', move.graph)}, which names the file and the command that restores it. "
                "Then run this again."
            )
        accept, cause = self._remedy(RemedyKind.ACCEPT_DELETED), "neither shard holds it any more, as a disk was lost"
        advice = f"{note} To go on without it, run {self._command(accept, move)}."
        return AdvisedError(cause, advice, ReasonCode.BOTH_COPIES_GONE, accept, note=note)

    def _target_is_lost(self, move: Move) -> FleetError:
        abort, note = (
            Remedy(RemedyKind.MERGE, Step.ABORT, Clients.OLD),
            "Or start an empty engine there, and run this again.",
        )
        return AdvisedError(
            f"its target {move.target} is gone for good, so it stays on {move.source}",
            f"With clients on the old list, run {self._command(abort, move)}. {note}",
            ReasonCode.SHARD_IS_LOST,
            abort,
            note=note,
        )

    def _source_is_lost(self, move: Move) -> FleetError:
        cutover = Remedy(RemedyKind.RUN, Step.CUTOVER)
        return AdvisedError(
            f"its source {move.source} is gone for good, so the copy on {move.target} was kept",
            f"To put it to use, pause the writers and run {self._command(cutover, move)}. "
            "Or start an empty engine in the source's place, and run this again with --merge.",
            ReasonCode.SHARD_IS_LOST,
            cutover,
            self._remedy(RemedyKind.MERGE),
            note="To merge instead, first start an empty engine in the source's place.",
        )

    def conflicts(self, move: Move, conflicts: Sequence[str], seen: Situation) -> FleetError:
        is_live = self._typed != self._step
        first = End.SOURCE if seen.clients is Clients.OLD and (is_live or self._step is not Step.ABORT) else End.TARGET
        remedies = {end: self._keeping(end) for end in (first, first.other)}
        choices = (f"for those of {move.at(end)}, run {self._command(each, move)}" for end, each in remedies.items())
        return AdvisedError(
            "its copies were merged, except where both had changed, which left "
            f"{text.plural(len(conflicts), 'conflict')}: {text.some(conflicts)}",
            f"Both copies were kept. Choose which values stay: {'; '.join(choices)}.",
            ReasonCode.CONFLICTS,
            *remedies.values(),
        )

    def merged(self, move: Move, merged: Merged, seen: Situation) -> str | None:
        """Return a note on a merge, unless it did nothing worth telling."""
        into = move.source if self._step is Step.ABORT else move.target
        if conflicts := [conflict.words for conflict in merged.result.conflicts]:
            archives = " and ".join(filter(None, (merged.stray_archive, merged.owner_archive)))
            return f"{move.graph}: merged on {into}, with your choice where {text.some(conflicts)}. See {archives}."
        if merged.result.edits:
            return f"{move.graph}: merged {diff.describe(merged.result.edits)} on {into}."
        if seen.leader is End.SOURCE and self._step is not Step.ABORT:
            return f"{move.graph}: the copy on {move.target} keeps what {move.source} no longer has."
        return None

    def warning(self, verdict: Action | SetAside, move: Move, seen: Situation, record: MoveRecord) -> str | None:
        """Return a note on a graph that is not set aside, but is not as the operator would expect either."""
        if isinstance(verdict, SetAside) or seen.source.lost or seen.target.lost:
            return None
        if (archive := self._fuller_archive(seen, record)) and not seen.accepted:
            restore = Command("snapshot", "restore", archive, "--merge")
            return (
                f"Neither shard may have all of {move.graph}. Once this plan has ended, {restore} adds our last copy."
            )
        for end in End:
            if seen.back_from_an_old_disk(end):
                return f"A client deleted {move.graph}, but {move.at(end)} has it again after a change of disk."
        if verdict is Action.PROMOTE:
            return f"{move.graph} is gone or empty on its source. Its live copy was kept."
        if self._step is not Step.ABORT or verdict is not Action.KEEP:
            return None
        if seen.target.written:
            repair = Command("repair", "--also", move.target)
            return f"{move.graph} on {move.target} is not our copy, and was left there. See {repair}."
        if seen.target.blank and seen.target.intact and seen.history is CopyProgress.VERIFIED and not seen.source.blank:
            return f"A client deleted or emptied {move.graph} on {move.target}. It was kept on {move.source}."
        return None

    @staticmethod
    def _fuller_archive(seen: Situation, record: MoveRecord) -> str | None:
        """Return an archive with rows that both shards may have lost."""
        if record.merged:  # then the source never had them
            merge_is_gone = seen.target.health.lost_its_disk and seen.target.holds is not Holds.MERGED
            return record.previous if merge_is_gone else None
        source_lost_the_graph = seen.source.health.lost_its_disk or seen.source.health is Health.EMPTIED
        target_lost_the_graph = seen.target.health.lost_its_disk or seen.history is CopyProgress.LOADING
        one_is_whole = seen.history is CopyProgress.VERIFIED and Holds.AS_COPIED in (
            seen.source.holds,
            seen.target.holds,
        )
        return (
            record.archive
            if source_lost_the_graph and target_lost_the_graph and seen.had_content and not one_is_whole
            else None
        )

    def _remedy(self, kind: RemedyKind) -> Remedy:
        """Return the remedy for this step, with the list that the operator has said clients use."""
        return Remedy(kind, clients=self._consent.clients or "")

    def _keeping(self, end: End) -> Remedy:
        is_the_source = (end is End.SOURCE) != self._backwards
        return self._remedy(RemedyKind.KEEP_SOURCE if is_the_source else RemedyKind.KEEP_TARGET)

    def _command(self, remedy: Remedy, move: Move) -> Command:
        """For this step it repeats what the operator has said. In a shell, any merge is for every graph."""
        said = Consent() if remedy.step else self._consent
        if remedy.kind in (RemedyKind.MERGE, RemedyKind.KEEP_SOURCE, RemedyKind.KEEP_TARGET):
            said = replace(said, merge=True, merged_graphs=())
        said = said.with_remedy(remedy, () if remedy.kind is RemedyKind.MERGE else [move.graph])
        return said.as_command(Command("rebalance", remedy.step or self._typed, self._path))


def lost_graph(record: MoveRecord, archive: Archive) -> str:
    """Return what went with a shard that is gone for good, of a graph that no other shard has."""
    if record.source and record.source.empty and not record.merged:
        return "gone, but it was empty when it was copied"
    if record.archive and (archive.folder / record.archive).is_file():
        return f"{GONE}. {Command('snapshot', 'restore', record.archive, '--merge')} brings back our last copy"
    return GONE


def lost_writes(record: MoveRecord) -> str:
    """Return what went with a shard that is gone for good, of a graph that has a copy."""
    if record.partial:
        restore = Command("snapshot", "restore", record.partial[-1], "--merge")
        return f"only a part was copied. {restore} adds the rest"
    return "its copy is kept, but whatever was written after it was copied is gone"
