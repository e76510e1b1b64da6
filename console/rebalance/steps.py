"""Running one step of a plan, the paused way or the live way. Both faces come in here."""

from dataclasses import replace
from pathlib import Path

from console.change import replicated_journal
from console.change.operation import operation
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import ShardsDown, survey
from console.change.throttle import Limits
from console.rebalance import dialling
from console.rebalance.live.migration import Pace
from console.rebalance.live.mover import LiveMover
from console.rebalance.mover import Mover, open_mover
from console.rebalance.plan import Plan
from console.rules.consent import Consent
from console.rules.situation import LIVE, Step
from console.settings.access import Access
from console.settings.shell import Hook
from console.store import open_plans, relay_status
from console.support.command import Command
from console.support.outcome import Outcome, Report
from probes.errors import FleetError


async def run_step(
    access: Access,
    plan: Plan,
    path: Path,
    step: str,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    consent: Consent | None = None,
    pace: Pace | None = None,
) -> Outcome:
    consent = replace(consent or Consent(), command=Command("rebalance", step, path))
    has_a_relay = relay_status.is_running(open_plans.folder(access.settings.state_dir, plan.id))
    kind = LiveMover if step == LIVE or (step == Step.ABORT and has_a_relay) else Mover
    try:
        async with open_mover(kind, access, plan, path, limits=limits, report=report, consent=consent) as mover:
            if isinstance(mover, LiveMover):
                return await (mover.live if step == LIVE else mover.abort_live)(pace or Pace())
            steps = {
                Step.COPY: mover.copy,
                Step.CUTOVER: mover.cutover,
                Step.CLEANUP: mover.cleanup,
                Step.ABORT: mover.abort,
            }
            return await steps[Step(step)]()
    except ShardsDown as error:
        error.offer_to_go_on(consent)
        raise


async def resume(
    access: Access, plan: Plan, path: Path, command: Hook | None, consent: Consent | None = None
) -> Outcome:
    consent = replace(
        consent or Consent(), command=Command("rebalance", "resume", path, *(() if command else ("--done",)))
    )
    try:
        async with open_mover(Mover, access, plan, path, consent=consent) as mover:
            return await mover.resume(command)
    except ShardsDown as error:
        error.offer_to_go_on(consent)
        raise


async def forget(access: Access, plan: Plan) -> list[str]:
    """Stop reporting a plan that cannot be finished. No tenant's graph changes, and its journal stays.

    Returns the shards that could not be told, and so will show the plan again when they answer.
    """
    settings = access.settings
    settings.require_writable()
    async with ReplicatedJournal(settings.state_dir, plan.id) as book:
        if relay_status.is_running(book.path.parent):
            raise FleetError("refused: this plan has a relay running", "Finish or abort it, or stop the relay.")
        open_plans.withdraw(settings.state_dir, plan.id)
        async with (
            survey(await dialling.engines_of(access, plan.dial), plan.shards) as opened,
            operation(opened, "rebalance abort --forget", plan=plan.id),
        ):
            await replicated_journal.remove_witnesses(opened, plan.id)
            opened.record.release(plan.shards)
    return list(opened.gone_for_good)
