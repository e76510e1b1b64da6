"""The frame around every command that changes a fleet."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass

from console.change import lock, replicated_journal
from console.change.record_keeper import RecordKeeper
from console.change.session import Session
from console.rules.situation import Step
from console.store import audit
from console.support.outcome import Outcome


@dataclass
class Operation:
    session: Session
    outcome: Outcome  # a command that has begun one of its own may put that here
    details: dict[str, object]  # these join the closing entry of the audit trail

    async def announce(self, graphs: Collection[str], *, own_plan: str = "") -> None:
        """Call this before changing these graphs.

        An open plan that moves one must not take our change for a client's.
        """
        await replicated_journal.tell_other_plans(self.session, graphs, but=own_plan)


@contextlib.asynccontextmanager
async def operation(
    session: Session, action: str, *, beside_unfit_shards: bool = False, **details: object
) -> AsyncIterator[Operation]:
    """Refuse on a read-only context or an unfit shard, write the audit trail, hold the lock, and complete the outcome.

    `action` is the command, such as "rebalance copy". An operation inside another shares its lock. The fleet's record
    is read first, and is told of the operation when it ends.
    """
    outcome, started, record = Outcome(action.rpartition(" ")[2]), time.monotonic(), session.record
    outer_action, session.action = session.action, action
    may_have_changed = True
    try:
        with audit.change(session.access.settings, action, record.add_event, **details) as entry:
            async with lock.held(session, beside_unfit_shards=beside_unfit_shards):
                running = Operation(session, outcome, entry)
                yield running
            outcome = running.outcome
            entry |= {
                "changed": outcome.changed,
                "set_aside": sorted(outcome.set_aside),
                "lost": sorted(outcome.lost_graphs),
            }
            may_have_changed = outcome.step != Step.CUTOVER or bool(outcome.changed)  # writers wait for a cutover
    except asyncio.CancelledError:
        record.remember()
        record.is_read = False  # whoever interrupts does not want to wait
        raise
    finally:
        session.action = outer_action
        if record.is_read and not outer_action:
            await _tell_the_record(record, may_have_changed=may_have_changed)
    outcome.notes += [*session.notes(), *record.notes()]
    outcome.seconds = time.monotonic() - started


async def _tell_the_record(record: RecordKeeper, *, may_have_changed: bool) -> None:
    if may_have_changed:
        await record.read()  # as a backup may have raised the counters meanwhile
        await record.raise_counters()
    await record.share()
