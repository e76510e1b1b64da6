"""A verdict on its way to being carried out. Nothing overwrites, deletes or merges a tenant's graph without one."""

import logging
import time
from dataclasses import dataclass

from console.change.session import Session
from console.change.shard import Shard
from console.graph.move import Move
from console.rules.verdict import Verdict
from console.store import audit
from console.store.decision import Decision
from console.store.journal import Journal
from console.store.move_record import MoveRecord
from probes import tasks

_log = logging.getLogger("fleetctl.decision")


@dataclass
class Permit:
    session: Session
    journal: Journal
    move: Move
    verdict: Verdict
    is_journalled: bool = False

    @property
    def graph(self) -> str:
        return self.move.graph

    @property
    def record(self) -> MoveRecord:
        return self.journal.get(self.move)

    @property
    def shard(self) -> Shard:
        """Return the one that may be changed. It comes from the verdict, so no caller can name another."""
        assert self.verdict.end, f"the verdict '{self.verdict.action}' allows no change"
        return self.session.shards[self.move.at(self.verdict.end)]

    @property
    def other_shard(self) -> Shard | None:
        """Return the one with the other copy. A restore has none."""
        assert self.verdict.end
        return self.session.shards.get(self.move.at(self.verdict.end.other))

    def note(self, intent: MoveRecord | None = None, *, archive: str | None = None) -> None:
        """Journal the verdict, with the record as it is about to become."""
        verdict = self.verdict
        decision = Decision(
            at=time.time(),
            who=audit.operator(),
            command=self.session.action,
            action=verdict.action,
            shard=self.move.at(verdict.end) if verdict.end else None,
            why=verdict.why,
            seen=verdict.seen,
            archive=archive,
        )
        _log.info("%s: %s %r on %s: %s", decision.command, verdict.action, self.graph, decision.shard, verdict.why)
        self.journal.note(self.move, intent or self.record, decision)
        self.is_journalled = True

    def note_done(self, what: str) -> None:
        self.journal.note_done(self.move, what, self.shard.endpoint)

    async def intend(self, intent: MoveRecord | None = None, *, archive: str | None = None) -> None:
        """Journal the verdict, and return once that is on disk. Call it before the action.

        It refuses if either copy's shard has become unfit, as the verdict may then rest on a short export.
        """
        await tasks.together(shard.require_fit() for shard in (self.shard, self.other_shard) if shard)
        self.note(intent, archive=archive)
        await self.journal.secure(self.move)
