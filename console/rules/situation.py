"""All that the judge is told of one graph. Every field is small, so that a test can list every combination."""

import enum
from dataclasses import dataclass

from console.graph.health import Health
from console.graph.move import End
from console.store.stage import Clients


class Step(enum.StrEnum):
    COPY = "copy"
    CUTOVER = "cutover"
    CLEANUP = "cleanup"
    ABORT = "abort"


LIVE = "live"  # in place of copy and cutover; to the judge it is those steps


class Holds(enum.Enum):
    """What a shard holds under the graph's name."""

    ABSENT = enum.auto()
    EMPTY = enum.auto()
    AS_COPIED = enum.auto()  # on the source, what was verified; on the target, what we put there
    MERGED = enum.auto()  # on the target only: a merge of ours, with rows that the source lacks
    CHANGED = enum.auto()  # anything else
    BEGUN_ANEW = enum.auto()  # changed, as if deleted or emptied and then written to


class CopyProgress(enum.Enum):
    """How far any content of the source has got."""

    NONE = enum.auto()
    LOADING = enum.auto()
    VERIFIED = enum.auto()
    PROMOTED = enum.auto()  # the source had lost it all, and the copy took its place
    DELETED = enum.auto()  # a client deleted the graph, and a cutover carried that


class Match(enum.Enum):
    DIFFERENT = enum.auto()
    EQUAL = enum.auto()  # in content and type
    VERIFIED = enum.auto()  # equal, and known to be on the target's disk


class Gap(enum.Enum):
    """What the leading copy lacks of the other, by a three-way merge. It is measured only when it decides."""

    UNMEASURED = enum.auto()
    NONE = enum.auto()
    VECTORS = enum.auto()  # embeddings, and nothing else
    ROWS = enum.auto()  # anything more, or a conflict


_HOLDS = {
    Holds.ABSENT: "has no such graph",
    Holds.EMPTY: "has it empty",
    Holds.AS_COPIED: "has it as it was copied",
    Holds.MERGED: "has it as fleetctl merged it",
    Holds.CHANGED: "has content that has not been copied",
    Holds.BEGUN_ANEW: "has it as if emptied and then written to",
}
_USED_ON = {Clients.OLD: End.SOURCE, Clients.NEW: End.TARGET}
_GAPS = {Gap.NONE: "nothing", Gap.VECTORS: "only embeddings", Gap.ROWS: "rows"}


@dataclass(frozen=True, slots=True)
class Side:
    holds: Holds
    health: Health

    @property
    def blank(self) -> bool:
        return self.holds in (Holds.ABSENT, Holds.EMPTY)

    @property
    def wiped(self) -> bool:
        return self.blank or self.holds is Holds.BEGUN_ANEW

    @property
    def written(self) -> bool:
        return self.holds in (Holds.CHANGED, Holds.BEGUN_ANEW)

    @property
    def intact(self) -> bool:
        return self.health is Health.INTACT

    @property
    def lost(self) -> bool:
        return self.health is Health.LOST


@dataclass(frozen=True, slots=True)
class Situation:
    step: Step
    clients: Clients  # copy and abort run only on the old list, and cleanup only on the new
    source: Side
    target: Side
    history: CopyProgress
    match: Match
    ours: bool  # we made what is on the target, and so may take it away
    merge: bool  # --merge: the operator asks for differing copies to be merged
    accepted: bool  # --accept-deleted: the operator says that clients deleted what the leading copy lacks
    gap: Gap = Gap.UNMEASURED
    relay_saw_deletion: bool = False  # a client asked the plan's relay to delete, clear or replace the graph

    @property
    def deletion_is_known(self) -> bool:
        """Return whether clients are known to have deleted all that the leading copy lacks, even if that is
        everything.
        """
        return self.accepted or (self.relay_saw_deletion and self.side(self.leader).intact)

    def describe(self) -> dict[str, str]:
        words = {
            "source": f"{_HOLDS[self.source.holds]}; its shard {self.source.health.words}",
            "target": f"{_HOLDS[self.target.holds]}; its shard {self.target.health.words}",
            "copies": "differ" if self.match is Match.DIFFERENT else "are equal",
            "clients": "may use either copy"
            if self.clients is Clients.UNKNOWN
            else f"use the {_USED_ON[self.clients]}",
        }
        if self.match is Match.DIFFERENT and self.gap is not Gap.UNMEASURED:
            words["copies"] += f"; the {self.leader} lacks {_GAPS[self.gap]} of the other"
        if self.relay_saw_deletion:
            words["relay"] = "saw a client delete or empty it"
        flags = [flag for flag, is_given in (("--merge", self.merge), ("--accept-deleted", self.accepted)) if is_given]
        return words | {"operator gave": " ".join(flags)} if flags else words

    def side(self, end: End) -> Side:
        return self.source if end is End.SOURCE else self.target

    @property
    def leader(self) -> End:
        """Return the copy that is to stay, and so must have everything before the other is overwritten or deleted."""
        if self.step is Step.ABORT:
            return End.SOURCE
        if self.step is Step.CLEANUP:
            return End.TARGET
        if self.target.written or self.target.holds is Holds.MERGED:
            return End.TARGET  # it has rows of its own
        if self.clients is Clients.OLD or not self.target.blank:
            return End.SOURCE
        # The target is blank, and clients may be using it.
        if self.history is CopyProgress.VERIFIED and not self.target.health.lost_its_disk:
            return End.TARGET  # so they deleted the graph there
        if self.back_from_an_old_disk(End.SOURCE):
            return End.TARGET
        return End.SOURCE

    @property
    def had_content(self) -> bool:
        return self.history not in (CopyProgress.NONE, CopyProgress.DELETED)

    def back_from_an_old_disk(self, end: End) -> bool:
        """Return whether that shard has a graph that was deleted, perhaps only because it went back in time."""
        side = self.side(end)
        return self.history is CopyProgress.DELETED and side.health.lost_its_disk and not side.blank
