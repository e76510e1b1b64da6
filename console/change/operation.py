"""The frame around every command that changes a fleet."""

import contextlib
import time
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass

from console.change import lock, replicated_journal
from console.change.session import Session
from console.store import audit
from console.support.outcome import Outcome


@dataclass
class Operation:
    session: Session
    outcome: Outcome  # a command that has begun one of its own may put that here
    details: dict[str, object]  # these join the closing entry of the audit trail

    async def announce(self, graphs: Collection[str], *, own_plan: str = "") -> None:
        """Before changing these graphs. An open plan that moves one must not take our change for a client's."""
        await replicated_journal.tell_other_plans(self.session, graphs, but=own_plan)


@contextlib.asynccontextmanager
async def operation(
    session: Session, action: str, *, beside_unfit_shards: bool = False, **details: object
) -> AsyncIterator[Operation]:
    """Refuse on a read-only context or an unfit shard, write the audit trail, hold the lock, and complete the outcome.

    `action` is the command, such as "rebalance copy". An operation inside another shares its lock.
    """
    outcome, started = Outcome(action.rpartition(" ")[2]), time.monotonic()
    outer_action, session.action = session.action, action
    try:
        with audit.change(session.access.settings, action, **details) as entry:
            async with lock.held(session, beside_unfit_shards=beside_unfit_shards):
                running = Operation(session, outcome, entry)
                yield running
            outcome = running.outcome
            entry |= {"changed": outcome.changed, "set_aside": sorted(outcome.set_aside), "lost": sorted(outcome.lost)}
    finally:
        session.action = outer_action
    outcome.notes += session.notes()
    outcome.seconds = time.monotonic() - started
