"""Finding an open plan, whether this account began it or only the shards know of it."""

import contextlib
import re
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from pathlib import Path

from console.change import replicated_journal
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session, survey
from console.rebalance import dialling
from console.rebalance import plan as plans
from console.rebalance.plan import Plan
from console.record import lists
from console.settings.access import Access
from console.store import open_plans, relay_status
from console.store.open_plans import OpenPlan
from console.support import text
from console.support.command import Command
from probes.errors import FleetError, InputError


def plan_file(state_dir: Path, move: OpenPlan) -> Path:
    """Return the operator's file if it still holds that plan, else the copy beside its journal."""
    with contextlib.suppress(InputError):
        if plans.load(Path(move.plan)).id == move.id:
            return Path(move.plan)
    return open_plans.folder(state_dir, move.id) / "plan.json"


def is_id(path: Path) -> bool:
    """Return whether what was typed for a plan is its id, and not a file."""
    return bool(re.fullmatch("[0-9a-f]{8,32}", str(path))) and not path.exists()


async def unfinished(access: Access) -> list[Path]:
    """Return a file for each open plan. That of another account is fetched from the shards."""
    settings = access.settings
    known = {move.id: move for move in open_plans.unfinished(settings.state_dir, settings.endpoints or None)}
    paths = [plan_file(settings.state_dir, move) for move in known.values()]
    lingering = [
        relay.id for relay in relay_status.known(settings.state_dir, settings.endpoints) if relay.id not in known
    ]
    async with _fleet(access) as opened:
        for plan_id in sorted(replicated_journal.witnessed_plans(opened) - known.keys()):
            book = await replicated_journal.look_up(opened, plan_id)
            if book.witnessed and book.plan and not book.stage.closed:
                paths.append(_save(access, book))
    return paths or [open_plans.folder(settings.state_dir, plan_id) / "plan.json" for plan_id in lingering]


async def by_id(access: Access, plan_id: str) -> Path:
    """Return a file with that plan, fetched from the shards if need be."""
    async with _fleet(access) as opened:
        book = await replicated_journal.look_up(opened, plan_id)
    if not book.plan:
        advice = f"{Command('rebalance', 'status')} names the open plans."
        raise InputError(f"{plan_id} is neither a file nor a plan that this account or the shards know", advice)
    return _save(access, book) if book.witnessed else book.path.with_name("plan.json")


async def journal_of(access: Access, plan: Plan) -> tuple[ReplicatedJournal, list[str]]:
    """Return the plan's journal as this host and the shards have it together, and notes on where that may fall
    short.
    """
    async with survey(await dialling.engines_of(access, plan.dial), plan.shards) as opened:
        book = await replicated_journal.look_up(opened, plan.id)
    notes = [f"Its last step was run by {book.operator}."] if book.operator else []
    if silent := [name for name in opened.gone_for_good if name not in (*plan.lost, *book.stage.lost)]:
        notes.append(f"{text.some(silent)} could not be asked, so what another account has done may be missing.")
    elif book.vanished:
        forget = Command("rebalance", "abort", plan.id, "--forget")
        notes.append(f"No shard has a record of this plan any more. If another account has ended it, run {forget}.")
    place = book.stage.relay
    if place and not await dialling.anything_answers(access, place.name):
        notes.append(
            f"NOTHING ANSWERS AT {place.name}, where this plan's relay ran on {place.host}. If any client still uses "
            f"that name, start the relay there again first: {Command('rebalance', 'relay', plan.id)}."
        )
    return book, notes


@contextlib.asynccontextmanager
async def _fleet(access: Access) -> AsyncIterator[Session]:
    shards: Sequence[str] = ()
    with contextlib.suppress(FleetError):  # with no fleet configured, this account's own plans can still be found
        found = await lists.look_up(access)
        shards = (*found.in_use, *found.given)
    async with survey(access, shards) as opened:
        yield opened


def _save(access: Access, book: ReplicatedJournal) -> Path:
    path = book.path.with_name("plan.json")
    plan = plans.from_json(book.plan, f"the plan {book.id} on the shards")
    # It was found on this fleet, whatever its author calls the context.
    replace(plan, id=book.id, context=access.settings.context).save(path)
    return path
