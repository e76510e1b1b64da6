"""Why a graph was set aside, in words, and the command that is the way out."""

import glob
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
from console.store.record import Record
from console.store.stage import Clients
from console.support import text
from console.support.command import Command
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

    def refusal(self, reason: SetAside, move: Move, seen: Situation, record: Record) -> FleetError:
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
        keep = self._preferring(move.graph, idle.other)
        advice = f"Both copies were kept. {decay_sweep.TURN_IT_OFF} Then, to go on with the copy in use, run {keep}."
        return FleetError(decay_sweep.cause(move.at(idle)), advice)

    def _needs_merge(self, move: Move, seen: Situation) -> FleetError:
        if self._deleted_at(seen) is not None:
            return self._deleted(move, seen)
        merge = self._again(replace(self._consent, merge=True, merged_graphs=()))
        does = _MERGE_DOES[self._step] if self._typed == self._step and not self._backwards else _MERGE_DOES_LIVE
        advice = f"Both copies were kept. To {does}, run {merge}."
        leader, other = seen.leader, seen.leader.other
        leading, trailing = seen.side(leader), seen.side(other)
        if leader is End.TARGET and seen.clients is Clients.OLD and seen.target.written:
            advice = (
                "A client on the new list may have written it, or it may be left from an earlier move or merge. "
                f"Both copies were kept. To combine them, keeping the rows of both, run {merge}."
            )
            return FleetError(f"{move.target} holds content under that name that this plan did not put there", advice)
        if leading.health in _SOUND and trailing.health in (*_SOUND, Health.EMPTIED) and trailing.written:
            return FleetError(f"a client has written to it on {move.at(other)} since it was copied", advice)
        if leading.intact and trailing.holds is Holds.MERGED:
            return FleetError(f"the copy on {move.target} has rows that {move.source} lost earlier", advice)
        if leading.intact and not trailing.intact:
            return FleetError(f"{move.at(other)} {trailing.health.words}, and its copy differs", advice)
        if leading.intact:
            return FleetError(f"{move.at(leader)} lacks rows, and nothing shows that a client removed them", advice)
        if not leading.health.lost_its_disk:
            advice += " If you know that clients made every change there, add --accept-deleted GRAPH instead."
        cause = (
            f"{move.at(leader)} {leading.health.words}. Data is missing or different there, and {move.at(other)} still "
            "has its copy"
        )
        return FleetError(cause, advice)

    @staticmethod
    def _deleted_at(seen: Situation) -> End | None:
        """The end at which the whole graph was deleted or emptied, though its shard is not known to have lost it."""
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
        accept = self._accepting(move.graph)
        restore = self._preferring(move.graph, end.other)
        cause = f"it was deleted or emptied on {move.at(end)}, so the copy on {move.at(end.other)} was kept"
        if seen.side(end).health in _RESTARTED:
            cause = (
                f"it is gone or emptied on {move.at(end)}, which has restarted. A client may have deleted it, or the "
                f"engine may have failed to load it, so the copy on {move.at(end.other)} was kept"
            )
        return FleetError(cause, f"If a client meant that, run {accept}. To bring it back, run {restore}.")

    def _which_list(self, move: Move) -> FleetError:
        old, new = (self._again(replace(self._consent, clients=clients)) for clients in (Clients.OLD, Clients.NEW))
        return FleetError(
            f"{move.source} lacks rows that the copy on {move.target} has, and either may be the live one",
            f"If clients use the old list, run {old}. If they use the new, run {new}.",
        )

    def _both_gone(self, move: Move, seen: Situation, record: Record) -> FleetError:
        shard = move.source if seen.clients is Clients.OLD else move.target
        accept = self._accepting(move.graph)
        cause = "neither shard holds it any more, as a disk was lost"
        name = record.previous if record.merged else record.archive
        if name and (self._archive.folder / name).is_file():
            restore = Command("snapshot", "restore", name, "--shard", shard, "--merge")
            return FleetError(cause, f"Run {restore}, then this again. To go on without it, run {accept}.")
        history = Command("audit", "--graph", move.graph)
        where = f"The user who ran the copy step has it in a file on their host. As that user, run {history}"
        advice = f"{where}, which names the file and the command that restores it. Then run this again."
        return FleetError(cause, f"{advice} To go on without it, run {accept}.")

    def _target_is_lost(self, move: Move) -> FleetError:
        abort = Command("rebalance", "abort", self._path, "--clients", "old", "--merge")
        return FleetError(
            f"its target {move.target} is gone for good, so it stays on {move.source}",
            f"With clients on the old list, run {abort}. Or start an empty engine there, and run this again.",
        )

    def _source_is_lost(self, move: Move) -> FleetError:
        cutover = Command("rebalance", "cutover", self._path)
        return FleetError(
            f"its source {move.source} is gone for good, so the copy on {move.target} was kept",
            f"To put it to use, pause the writers and run {cutover}. "
            "Or start an empty engine in the source's place, and run this again with --merge.",
        )

    def conflicts(self, move: Move, conflicts: Sequence[str], seen: Situation) -> FleetError:
        is_live = self._typed != self._step
        first = End.SOURCE if seen.clients is Clients.OLD and (is_live or self._step is not Step.ABORT) else End.TARGET
        choices = (
            f"for those of {move.at(end)}, run {self._preferring(move.graph, end)}" for end in (first, first.other)
        )
        return FleetError(
            (
                "its copies were merged, except where both had changed, which left "
                f"{text.plural(len(conflicts), 'conflict')}: {text.some(conflicts)}"
            ),
            f"Both copies were kept. Choose which values stay: {'; '.join(choices)}.",
        )

    def merged(self, move: Move, merged: Merged, seen: Situation) -> str | None:
        """A note on a merge, unless it did nothing worth telling."""
        into = move.source if self._step is Step.ABORT else move.target
        if conflicts := [conflict.words for conflict in merged.result.conflicts]:
            archives = " and ".join(filter(None, (merged.stray_archive, merged.owner_archive)))
            return f"{move.graph}: merged on {into}, with your choice where {text.some(conflicts)}. See {archives}."
        if merged.result.edits:
            return f"{move.graph}: merged {diff.describe(merged.result.edits)} on {into}."
        if seen.leader is End.SOURCE and self._step is not Step.ABORT:
            return f"{move.graph}: the copy on {move.target} keeps what {move.source} no longer has."
        return None

    def warning(self, verdict: Action | SetAside, move: Move, seen: Situation, record: Record) -> str | None:
        """A note on a graph that is not set aside, but is not as the operator would expect either."""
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
    def _fuller_archive(seen: Situation, record: Record) -> str | None:
        """An archive with rows that both shards may have lost."""
        if record.merged:  # then the source never had them
            merge_is_gone = seen.target.health.lost_its_disk and seen.target.holds is not Holds.MERGED
            return record.previous if merge_is_gone else None
        source_lost_it = seen.source.health.lost_its_disk or seen.source.health is Health.EMPTIED
        target_lost_it = seen.target.health.lost_its_disk or seen.history is CopyProgress.LOADING
        one_is_whole = seen.history is CopyProgress.VERIFIED and Holds.AS_COPIED in (
            seen.source.holds,
            seen.target.holds,
        )
        return record.archive if source_lost_it and target_lost_it and seen.had_content and not one_is_whole else None

    def _preferring(self, graph: str, end: End) -> Command:
        end = end.other if self._backwards else end
        prefer = {glob.escape(graph): end, **self._consent.prefer}
        return self._again(replace(self._consent, merge=True, merged_graphs=(), prefer=prefer))

    def _accepting(self, graph: str) -> Command:
        return self._again(replace(self._consent, deleted=(*self._consent.deleted, graph)))

    def _again(self, consent: Consent) -> Command:
        """This step's command, with what the operator has already said and a little more."""
        return consent.as_command(Command("rebalance", self._typed, self._path))


def lost_graph(record: Record, archive: Archive) -> str:
    """What went with a shard that is gone for good, of a graph that no other shard has."""
    if record.source and record.source.empty and not record.merged:
        return "gone, but it was empty when it was copied"
    if record.archive and (archive.folder / record.archive).is_file():
        return f"{GONE}. {Command('snapshot', 'restore', record.archive, '--merge')} brings back our last copy"
    return GONE


def lost_writes(record: Record) -> str:
    """The same, of a graph that has a copy."""
    if record.partial:
        restore = Command("snapshot", "restore", record.partial[-1], "--merge")
        return f"only a part was copied. {restore} adds the rest"
    return "its copy is kept, but whatever was written after it was copied is gone"
