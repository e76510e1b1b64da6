"""A whole rebalance, with the writers paused, switched and resumed on the way."""

import asyncio
import contextlib
import time
from dataclasses import replace
from pathlib import Path

from console.change.operation import Operation
from console.change.session import ShardsDown
from console.change.throttle import Limits
from console.rebalance.clients import gateway_side
from console.rebalance.mover import Mover, open_mover
from console.rebalance.plan import Plan
from console.rebalance.writers import Writers
from console.rules.consent import Consent
from console.settings.access import Access
from console.settings.shell import STILL_PAUSED, Hook, without
from console.store import audit, open_plans
from console.store.journal import Journal
from console.store.stage import Clients, PlanPhase, Switch
from console.support import files, text
from console.support.command import Command
from console.support.outcome import Outcome, Progress, Report
from probes.errors import FleetError, describe
from probes.tasks import to_the_end


async def apply(
    access: Access,
    plan: Plan,
    path: Path,
    writers: Writers,
    *,
    limits: Limits,
    report: Report,
    consent: Consent | None = None,
    clean_up: bool = True,
) -> list[Outcome]:
    consent = replace(consent or Consent(), command=Command("rebalance", "copy", path))  # which needs no hooks
    plan.require_nothing_left_behind(consent)
    entered = False
    try:
        async with (
            open_mover(Mover, access, plan, path, limits=limits, report=report, consent=consent) as mover,
            mover.operation("apply") as running,
        ):
            entered = True
            outcomes = await _Apply(mover, running, writers).run(clean_up=clean_up)
            running.outcome.set_aside = outcomes[-1].set_aside
            return outcomes
    except FleetError as error:
        if isinstance(error, ShardsDown):
            flags = " ".join(f"--lost {text.quote(name)}" for name in error.shards)
            error.next_step = f"Run this again once it answers. If it is gone for good, add {flags}."
        if not entered and _left_paused(access, plan):
            raise _still_paused(error, "Run the same apply again, or resume them by hand.") from None
        raise


def _left_paused(access: Access, plan: Plan) -> bool:
    """Return whether an earlier run died with the writers paused."""
    journal = Journal(open_plans.folder(access.settings.state_dir, plan.id)).load()
    return journal.stage.paused and not files.is_held(journal.path)


def _still_paused(error: BaseException, advice: str) -> FleetError:
    return FleetError(f"{STILL_PAUSED}: {describe(error)}", advice)


class _Apply:
    def __init__(self, mover: Mover, running: Operation, writers: Writers) -> None:
        self._mover, self._running, self._writers = mover, running, writers
        self._outcomes: list[Outcome] = []

    async def run(self, *, clean_up: bool) -> list[Outcome]:
        mover = self._mover
        await mover.require_no_relay()
        left_paused = mover.journal.stage.paused
        if not await self._already_switched():
            if not left_paused:  # if an earlier run died in the pause, every second counts
                self._outcomes.append(await mover.copy())
            if self._all_ok:
                await self._cut_over()
            if not self._all_ok:
                return self._outcomes
        elif left_paused:
            await mover.begin(self._running)
            await to_the_end(self._resume(Clients.NEW))
        if not clean_up:
            return self._outcomes or [Outcome("cutover", notes=["Clients are on the new list, and can write."])]
        await self._await_gateway()
        return [*self._outcomes, await mover.cleanup()]

    @property
    def _all_ok(self) -> bool:
        return all(outcome.ok for outcome in self._outcomes)

    async def _gateway_uses(self, side: Clients) -> bool:
        return await gateway_side(self._mover.access, self._mover.plan, required=False) is side

    async def _already_switched(self) -> bool:
        stage = self._mover.journal.stage
        if stage.phase in (PlanPhase.CLEANING_UP, PlanPhase.DONE):
            return True
        if stage.switch is not Switch.DONE:
            return False
        may_have_gone_back = stage.phase is PlanPhase.CUT_OVER and not stage.paused
        return not (may_have_gone_back and await self._gateway_uses(Clients.OLD))

    async def _some_may_have_switched(self) -> bool:
        """After an earlier switch, or a cutover by hand, some clients may be on the new list already."""
        stage = self._mover.journal.stage
        if stage.paused:
            return stage.switch is not None
        if stage.relayed and stage.cut_over:
            return True
        if stage.switch or stage.cut_over:
            return not await self._gateway_uses(Clients.OLD)
        return False

    async def _cut_over(self) -> None:
        mover = self._mover
        mixed = await self._some_may_have_switched()
        await mover.begin(self._running)
        switch = Switch.BEGUN if mixed else None
        stage = mover.journal.stage
        await mover.advance(
            paused=True,
            paused_at=stage.paused_at if stage.paused else time.time(),
            pause_estimate_s=mover.plan.preflight.pause_s,
            phase=PlanPhase.CUTTING_OVER,
            switch=switch,
            cut_over=mixed,
        )
        started = time.monotonic()
        try:
            cutover = await self._pause_and_sync()
            if mixed and not cutover.ok:
                reasons = [f"{graph}: {why}" for graph, why in cutover.set_aside.items()]
                raise FleetError("; ".join(reasons[:3]))
        except BaseException as error:
            if mixed:
                advice = "Some clients may be on the new list. Mend the cause and run the same apply again."
                raise _still_paused(error, advice) from None
            await to_the_end(self._resume(Clients.OLD))
            if isinstance(error, FleetError):
                error.next_step = (
                    "The writers were resumed on the old list, and no data is lost. "
                    f"{error.next_step or 'Fix that, and run this again.'}"
                )
            raise
        if cutover.ok:
            await to_the_end(self._switch())
            cutover.notes.append(f"The writers were paused for {time.monotonic() - started:.2f} s.")
        else:
            await to_the_end(self._resume(Clients.OLD))
            cutover.notes.append("The writers were resumed on the old list. Pause them before any cutover by hand.")

    async def _pause_and_sync(self) -> Outcome:
        mover = self._mover
        throttle = mover.session.throttle
        limits = throttle.limits
        await self._do("pause", self._writers.pause)
        throttle.limits = replace(limits, bytes_per_second=None)  # the writers are waiting
        cutover = await mover.cutover()
        throttle.limits = limits
        self._outcomes.append(cutover)
        if cutover.ok:
            await mover.advance(switch=Switch.BEGUN)
        return cutover

    async def _switch(self) -> None:
        try:
            await self._do("switch", self._writers.switch)
        except FleetError as error:
            advice = (
                "No data is lost. Clients may be on either list, so they were not resumed. Fix the switch command, "
                "and run the same apply again. For the way back, run "
                f"{Command('rebalance', 'status', self._mover.path)}."
            )
            raise _still_paused(error, advice) from None
        with contextlib.suppress(files.DiskError):  # a full disk must not keep the writers waiting
            await self._mover.advance(switch=Switch.DONE)
        await self._resume(Clients.NEW)

    async def _resume(self, side: Clients) -> None:
        try:
            await self._do("resume", self._writers.resume)
        except FleetError as error:
            advice = f"Resume them by hand on the {side} list, or run the same apply again."
            raise _still_paused(error, advice) from None
        with contextlib.suppress(files.DiskError):
            if side is Clients.OLD:
                await self._mover.advance(paused=False, phase=PlanPhase.COPIED, cut_over=False, switch=None)
            else:
                await self._mover.advance(paused=False)

    async def _do(self, name: str, action: Hook) -> None:
        mover, outcome = self._mover, "failed"
        mover.session.report(Progress(f"running the {name} command"))
        try:
            await action()
            outcome = "done"
        except FleetError as error:
            secret = mover.access.credentials.secret  # it may have come from a file, not the environment
            error.cause = without([secret], error.cause)
            raise
        except OSError as error:
            raise FleetError(f"cannot run the {name} command: {describe(error)}") from None
        finally:
            with contextlib.suppress(files.DiskError):
                audit.write(mover.access.settings, f"rebalance apply: {name}", outcome, plan=mover.plan.id)

    async def _await_gateway(self) -> None:
        """A gateway that the switch restarted needs a moment. Cleanup then judges for itself."""
        mover = self._mover
        if not (mover.access.gateway and mover.plan.list_changes):
            return
        with contextlib.suppress(FleetError):
            if await mover.access.gateway_list() is None:  # it will never say
                return
        mover.session.report(Progress("waiting for the gateway to use the new list"))
        deadline = time.monotonic() + mover.access.settings.move_timeout
        while not await self._gateway_uses(Clients.NEW) and time.monotonic() < deadline:
            await asyncio.sleep(0.5)
