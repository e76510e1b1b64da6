"""What a journal knows of one graph's move.

A record is never changed in place. Each `as_...` method is one thing that can happen to the graph, and gives the record
that follows from it. An ordinary move goes:

    PLANNED --as_loading--> LOADING --as_verified--> VERIFIED --as_deleting_source--> DELETING --> DELETED
"""

import enum
from collections.abc import Iterable
from dataclasses import dataclass, replace

from console.graph.content import Fingerprint
from console.graph.diff import Row
from console.graph.health import Health, worst
from console.graph.move import End
from console.support.reason import Reason

_EARLIER_KEPT = 8


class GraphPhase(enum.StrEnum):
    PLANNED = "planned"
    LOADING = "loading"
    VERIFIED = "verified"
    DELETING = "deleting"
    DELETED = "deleted"
    GONE = "gone"  # it left the source by itself. In a restore, it is to be left alone


@dataclass(frozen=True, slots=True)
class MoveRecord:
    """Journals and witnesses store these fields by name."""

    phase: GraphPhase = GraphPhase.PLANNED
    source: Fingerprint | None = None  # the content being copied, or once verified, the content that was
    target: Fingerprint | None = None  # that content as the target exports it
    archive: str | None = None
    ours: tuple[str, ...] = ()  # digests of what we put, or were about to put, on the target
    partial: tuple[str, ...] = ()  # archives whose rows we have been adding in pages
    decoded: str | None = None  # the digest to expect after the target re-encodes properties
    created: bool = False  # we made the graph on the target
    error: str | None = None
    reason: Reason | None = None  # the same as a value. fleetctl 0.3.0 stored only the words
    at: float = 0
    previous: str | None = None  # while loading, the archive of the content that was verified before
    earlier: tuple[str, ...] = ()  # digests of content that was verified before the present one
    merged: bool = False  # `target` is a merge, and so holds rows that `source` lacks
    disputed: tuple[Row, ...] = ()  # rows whose conflict a merge has left open
    wants_merge: bool = False  # it was set aside until its two copies are merged
    patching: bool = False  # a live move is changing the target, row by row
    patched: tuple[Row, ...] = ()  # those rows
    written: tuple[str, ...] = ()  # a hash of each value that we may have given them
    source_health: Health = Health.INTACT  # both since `turn`
    target_health: Health = Health.INTACT
    turn: int = 0  # the witnesses' count when this content was seen; 0 with no witness
    serial: int = 0  # of two versions of a record, the higher is the later

    # Questions

    @property
    def verified(self) -> bool:
        """Return whether the target has held all of `source`, on disk."""
        return self.phase in (GraphPhase.VERIFIED, GraphPhase.DELETING, GraphPhase.DELETED)

    @property
    def source_deleted(self) -> bool:
        return self.phase in (GraphPhase.DELETING, GraphPhase.DELETED)

    @property
    def had_content(self) -> bool:
        return self.source is not None and not self.source.empty and self.phase is not GraphPhase.GONE

    @property
    def is_blank(self) -> bool:
        return self.source is None and not self.ours

    @property
    def is_damaged(self) -> bool:
        return self.source is not None and any(self.health(end) is not Health.INTACT for end in End)

    @property
    def ancestor(self) -> str | None:
        """Return the archive of the latest content from which both copies descend."""
        return self.archive if self.verified else self.previous

    def health(self, end: End) -> Health:
        if end is End.TARGET:
            return self.target_health
        if self.source_deleted:
            return worst(self.source_health, Health.EMPTIED)
        return self.source_health

    def is_outdated_copy(self, end: End, seen: Fingerprint) -> bool:
        """Return whether an old disk has brought back exactly what we once copied, with no later write."""
        return self.health(end).lost_its_disk and seen.digest in self.earlier

    # Copying

    def as_loading(
        self, source: Fingerprint, archive: str, turn: int, *, expected: str | None, creates: bool
    ) -> "MoveRecord":
        """That content is about to be written. `expected` is its digest on the target, if that may be another."""
        stays_if_it_fails = [self.target.digest] if self.target else []
        return replace(
            self.setting_out(source, archive, turn),
            ours=distinct(self.ours, [source.digest], stays_if_it_fails, [expected] if expected else []),
            partial=distinct(self.partial, [archive] if expected else []),
            decoded=expected,
            created=self.created or creates,
        )

    def as_found_equal(self, source: Fingerprint, archive: str, turn: int, *, target: Fingerprint) -> "MoveRecord":
        """The target holds that content already, though perhaps not on disk."""
        ours = (*self.ours, target.digest) if self.ours else ()
        return replace(self.setting_out(source, archive, turn), ours=ours)

    def as_verified(
        self, source: Fingerprint, target: Fingerprint, archive: str | None, turn: int, *, is_ours: bool
    ) -> "MoveRecord":
        """Both copies now descend from `source`, on disk. Whatever happened to either shard before is made good."""
        return replace(
            self.as_not_patching(),
            phase=GraphPhase.VERIFIED,
            source=source,
            target=target,
            archive=archive,
            ours=(target.digest,) if is_ours else (),
            earlier=self._earlier_once_replaced_by(source),
            source_health=Health.INTACT,
            target_health=Health.INTACT,
            turn=turn,
            merged=False,
            partial=(),
            decoded=None,
            previous=None,
            disputed=(),
        )

    def as_seen_again(self, source: Fingerprint | None, target: Fingerprint) -> "MoveRecord":
        """Return the same content, as the shards now export it."""
        return replace(self, source=source, target=target)

    def setting_out(self, source: Fingerprint, archive: str | None, turn: int) -> "MoveRecord":
        """Return the record of a graph whose target is about to be given that content."""
        return replace(
            self.as_not_patching(),
            phase=GraphPhase.LOADING,
            source=source,
            archive=archive,
            previous=self.ancestor,
            earlier=self._earlier_once_replaced_by(source),
            source_health=self.health(End.SOURCE),
            merged=False,
            disputed=(),
            turn=turn,
        )

    def _earlier_once_replaced_by(self, source: Fingerprint) -> tuple[str, ...]:
        digests = list(self.earlier)
        if self.verified and self.source and self.target and not self.merged:
            digests += [self.source.digest, self.target.digest]
        return distinct(digest for digest in digests if digest != source.digest)[-_EARLIER_KEPT:]

    # Merging. The stray is the copy that gives its changes, and the owner the one that takes them.

    def as_absorbed(self, stray: Fingerprint, archive: str | None, turn: int, *, owner: End) -> "MoveRecord":
        """The owner has, on disk, all that the stray had. The stray is now their ancestor, and may go."""
        return self.as_verified(stray, stray, archive, turn, is_ours=owner is End.SOURCE or bool(self.ours))

    def as_our_merge(self, *, before_it: str | None) -> "MoveRecord":
        """Return this verified record with a target that is a merge which no client uses yet.

        `before_it` archives what it held.
        """
        return replace(self, merged=True, previous=before_it)

    def as_disputed(self, stray: Fingerprint, archive: str | None, turn: int, *, rows: tuple[Row, ...]) -> "MoveRecord":
        """The owner has, on disk, all that the stray had but for these rows. Both copies stay for now.

        Without this, the next merge would take our edits for a client's, and later writes to those rows for conflicts.
        """
        return replace(
            self,
            phase=GraphPhase.LOADING,
            source=stray,
            target=None,
            archive=archive,
            previous=archive,
            disputed=rows,
            ours=(),
            merged=False,
            source_health=Health.INTACT,
            target_health=Health.INTACT,
            turn=turn,
        )

    # Deleting

    def as_deleting_source(self) -> "MoveRecord":
        return replace(self, phase=GraphPhase.DELETING) if self.verified else self

    def as_source_deleted(self) -> "MoveRecord":
        return replace(self, phase=GraphPhase.DELETED if self.verified else GraphPhase.GONE)

    def as_dropping_target(self, target: Fingerprint, turn: int) -> "MoveRecord":
        """Our copy is about to be deleted. Until a checkpoint it can come back, and is then still ours."""
        return replace(
            self,
            phase=GraphPhase.PLANNED,
            previous=self.ancestor,
            source_health=self.health(End.SOURCE),
            ours=distinct(self.ours, [target.digest]),
            merged=False,
            turn=turn,
        )

    def as_gone(self) -> "MoveRecord":
        """A client has deleted the graph from its source."""
        return replace(self.as_not_patching(), phase=GraphPhase.GONE, merged=False)

    def as_withdrawn(self) -> "MoveRecord":
        """The target's copy is gone, and the graph is as if it had never been copied."""
        return MoveRecord(at=self.at, serial=self.serial)

    # A live move

    def as_not_patching(self, *, our_copy: Fingerprint | None = None) -> "MoveRecord":
        """`our_copy` is what the target holds, if that is known to be our own work."""
        ours = distinct(self.ours, [our_copy.digest]) if our_copy else self.ours
        return replace(self, patching=False, patched=(), written=(), ours=ours)

    # What leaves the move where it is

    def as_doubted(self, end: End, health: Health) -> "MoveRecord":
        """That copy is to be believed no more than this."""
        if worst(self.health(end), health) is self.health(end):
            return self
        return replace(self, source_health=health) if end is End.SOURCE else replace(self, target_health=health)

    def as_witnessed(self, turn: int) -> "MoveRecord":
        return replace(self, turn=turn)

    def as_set_aside(
        self, error: str | None, reason: Reason | None = None, *, wants_merge: bool = False
    ) -> "MoveRecord":
        """With None, it no longer is."""
        return replace(self, error=error, reason=reason if error else None, wants_merge=wants_merge)


def distinct(*parts: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item for part in parts for item in part))
