"""What a journal knows of one graph, and of the plan as a whole."""

import enum
from dataclasses import dataclass
from typing import Any

from console.graph.content import Fingerprint
from console.graph.move import End
from console.store.health import Health, worst

_EARLIER_KEPT = 8

NOT_PATCHING: dict[str, Any] = {"patching": False, "patched": (), "written": ()}  # as changes to a Record


class GraphPhase(enum.StrEnum):
    PLANNED = "planned"
    LOADING = "loading"
    VERIFIED = "verified"
    DELETING = "deleting"
    DELETED = "deleted"
    GONE = "gone"  # it left the source by itself


@dataclass(frozen=True, slots=True)
class Record:
    phase: GraphPhase = GraphPhase.PLANNED
    source: Fingerprint | None = None  # the content being copied, or once verified, the content that was
    target: Fingerprint | None = None  # that content as the target exports it
    archive: str | None = None
    ours: tuple[str, ...] = ()  # digests of what we put, or were about to put, on the target
    partial: tuple[str, ...] = ()  # archives whose rows we have been adding in pages
    decoded: str | None = None  # the digest to expect after the target re-encodes properties
    created: bool = False  # we made the graph on the target
    error: str | None = None
    at: float = 0
    previous: str | None = None  # while loading, the archive of the content that was verified before
    earlier: tuple[str, ...] = ()  # digests of content that was verified before the present one
    merged: bool = False  # `target` is a merge, and so holds rows that `source` lacks
    disputed: tuple[tuple[str, ...], ...] = ()  # rows whose conflict a merge has left open
    wants_merge: bool = False  # it was set aside until its two copies are merged
    patching: bool = False  # a live move is changing the target, row by row
    patched: tuple[tuple[str, ...], ...] = ()  # those rows
    written: tuple[str, ...] = ()  # a hash of each value that we may have given them
    source_health: Health = Health.INTACT  # both since `turn`
    target_health: Health = Health.INTACT
    turn: int = 0  # the witnesses' count when this content was seen; 0 with no witness
    serial: int = 0  # of two versions of a record, the higher is the later

    @property
    def verified(self) -> bool:
        """Whether the target has held all of `source`, on disk."""
        return self.phase in (GraphPhase.VERIFIED, GraphPhase.DELETING, GraphPhase.DELETED)

    @property
    def source_deleted(self) -> bool:
        return self.phase in (GraphPhase.DELETING, GraphPhase.DELETED)

    @property
    def had_content(self) -> bool:
        return self.source is not None and not self.source.empty and self.phase is not GraphPhase.GONE

    @property
    def ancestor(self) -> str | None:
        """The archive of the latest content from which both copies descend."""
        return self.archive if self.verified else self.previous

    def health(self, end: End) -> Health:
        if end is End.TARGET:
            return self.target_health
        if self.source_deleted:
            return worst(self.source_health, Health.EMPTIED)
        return self.source_health

    def is_outdated_copy(self, end: End, seen: Fingerprint) -> bool:
        """Whether an old disk has brought back exactly what we once copied, with no later write."""
        return self.health(end).lost_its_disk and seen.digest in self.earlier

    def loading(self, source: Fingerprint, archive: str, turn: int) -> dict[str, Any]:
        """The changes to this record as that content sets out for the target."""
        return {
            "phase": GraphPhase.LOADING,
            "source": source,
            "archive": archive,
            "previous": self.ancestor,
            "earlier": self.history(without=source.digest),
            "source_health": self.health(End.SOURCE),
            "merged": False,
            "disputed": (),
            **NOT_PATCHING,
            "turn": turn,
        }

    def history(self, *, without: str) -> tuple[str, ...]:
        """The value of `earlier` once the content with the digest `without` takes the place of this."""
        digests = list(self.earlier)
        if self.verified and self.source and self.target and not self.merged:
            digests += [self.source.digest, self.target.digest]
        distinct = [digest for digest in dict.fromkeys(digests) if digest != without]
        return tuple(distinct[-_EARLIER_KEPT:])
