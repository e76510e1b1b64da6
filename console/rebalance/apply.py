"""A whole rebalance, with the operator's own commands to pause, switch and resume the writers."""

import asyncio
import contextlib
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import Path

from console.custody import audit
from console.custody.journal import Journal
from console.custody.record import Switch
from console.custody.session import Outcome, Progress, Report, ShardsDown
from console.custody.throttle import Limits
from console.rebalance.clients import gateway_side
from console.rebalance.mover import Mover, mover
from console.rebalance.plan import Plan
from console.rebalance.vouched import Vouched
from console.settings.access import Access
from console.support import files, text
from console.watch import moves
from console.watch.moves import Clients, PlanPhase
from probes.errors import FleetError, describe
from probes.tasks import to_the_end

Action = Callable[[], Awaitable[None]]


@dataclass(frozen=True)
class Writers:
    """Each action must be safe to repeat."""

    pause: Action
    switch: Action
    resume: Action


def shell(name: str, command: str, plan: Plan, *, timeout: float) -> Action:
    """The operator's command. The lists reach it as variables, never spliced into its text."""
    lists = {"FLEETCTL_OLD_ENDPOINTS": ",".join(plan.old), "FLEETCTL_NEW_ENDPOINTS": ",".join(plan.new)}

    async def run() -> None:
        # Its own session and no terminal: it must work after our terminal has gone, and outlive a Ctrl-C.
        with tempfile.TemporaryFile() as output:
            process = subprocess.Popen(
                command,
                shell=True,
                env=os.environ | lists,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            try:
                code = await asyncio.to_thread(process.wait, timeout)
            except subprocess.TimeoutExpired:
                raise FleetError(f"the {name} command did not end within {timeout:g} s") from None
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
            if code:
                output.seek(0)
                said = output.read().decode(errors="replace").strip()
                for variable, value in os.environ.items():
                    if value and any(word in variable for word in ("SECRET", "TOKEN", "KEY", "PASSWORD")):
                        said = said.replace(value, "***") if len(value) > 3 else said
                raise FleetError(f"the {name} command exited with {code}" + (f" ({said[-300:]})" if said else ""))

    return run


async def apply(
    access: Access,
    plan: Plan,
    path: Path,
    writers: Writers,
    *,
    limits: Limits,
    report: Report,
    lost: tuple[str, ...] = (),
) -> list[Outcome]:
    folder, entered = moves.folder(access.settings.state_dir, plan.id), False
    try:
        async with mover(access, plan, path, limits=limits, report=report, vouched=Vouched(lost=lost)) as opened:
            entered = True
            return await _Apply(opened, writers).run()
    except FleetError as error:
        if isinstance(error, ShardsDown):
            flags = " ".join(f"--lost {text.quote(name)}" for name in error.shards)
            error.next_step = f"Run this again once it answers. If it is gone for good, add {flags}."
        journal = Journal(folder).load()
        if entered or not journal.stage.paused or moves.is_held(journal.path):
            raise
        raise _still_paused(error, "Run the same apply again, or resume them by hand.") from None


def _still_paused(error: BaseException, advice: str) -> FleetError:
    return FleetError(f"THE WRITERS ARE STILL PAUSED: {describe(error)}", advice)


class _Apply:
    def __init__(self, opened: Mover, writers: Writers) -> None:
        self._mover, self._writers = opened, writers
        self._outcomes: list[Outcome] = []

    async def run(self) -> list[Outcome]:
        mover, stage = self._mover, self._mover.journal.stage
        switched = stage.switch is Switch.DONE or stage.phase in (PlanPhase.CLEANING_UP, PlanPhase.DONE)
        if stage.switch and not stage.paused and stage.phase is PlanPhase.CUT_OVER:
            switched = switched and await gateway_side(mover.access, mover.plan, required=False) is not Clients.OLD
        if switched:
            if stage.paused:
                await mover.begin()
                await to_the_end(self._resume("new"))
        else:
            if not stage.paused:  # if an earlier run died in the pause, every second counts
                self._outcomes.append(await mover.copy())
            if not all(outcome.ok for outcome in self._outcomes) or not await self._cut_over():
                return self._outcomes
        await self._await_gateway()
        return [*self._outcomes, await mover.cleanup()]

    async def _cut_over(self) -> bool:
        mover = self._mover
        limits, before = mover.session.throttle.limits, mover.journal.stage
        # After an earlier switch, or a cutover by hand, some clients may be on the new list already.
        mixed = bool(before.switch or (before.cut_over and not before.paused))
        mixed = mixed and not (
            not before.paused and await gateway_side(mover.access, mover.plan, required=False) is Clients.OLD
        )
        await mover.begin()
        await mover.advance(
            paused=True, phase=PlanPhase.CUTTING_OVER, switch=Switch.BEGUN if mixed else None, cut_over=mixed
        )
        started = time.monotonic()
        try:
            await self._do("pause", self._writers.pause)
            mover.session.throttle.limits = replace(limits, bytes_per_second=None)  # the writers are waiting
            self._outcomes.append(cutover := await mover.cutover())
            mover.session.throttle.limits = limits
            if cutover.ok:
                await mover.advance(switch=Switch.BEGUN)
            elif mixed:
                raise FleetError("; ".join(f"{graph}: {why}" for graph, why in [*cutover.set_aside.items()][:3]))
        except BaseException as error:
            if mixed:
                advice = "Some clients may be on the new list. Mend the cause and run the same apply again."
                raise _still_paused(error, advice) from None
            await to_the_end(self._resume("old"))
            if isinstance(error, FleetError):
                error.next_step = f"The writers were resumed on the old list. {error.next_step}".strip()
            raise
        if not cutover.ok:
            await to_the_end(self._resume("old"))
            cutover.notes.append("The writers were resumed on the old list. Pause them before any cutover by hand.")
            return False
        await to_the_end(self._switch())
        cutover.notes.append(f"The writers were paused for {time.monotonic() - started:.2f} s.")
        return True

    async def _switch(self) -> None:
        try:
            await self._do("switch", self._writers.switch)
        except FleetError as error:
            advice = "Clients may be on either list, so they were not resumed. Mend it and run the same apply again."
            raise _still_paused(error, advice) from None
        with contextlib.suppress(files.DiskError):  # a full disk must not keep the writers waiting
            await self._mover.advance(switch=Switch.DONE)
        await self._resume("new")

    async def _resume(self, side: str) -> None:
        try:
            await self._do("resume", self._writers.resume)
        except FleetError as error:
            raise _still_paused(
                error, f"Resume them by hand on the {side} list, or run the same apply again."
            ) from None
        back = {"phase": PlanPhase.COPIED, "cut_over": False, "switch": None} if side == "old" else {}
        with contextlib.suppress(files.DiskError):
            await self._mover.advance(paused=False, **back)

    async def _do(self, name: str, action: Action) -> None:
        mover, outcome = self._mover, "failed"
        mover.session.report(Progress(f"running the {name} command"))
        try:
            await action()
            outcome = "done"
        except FleetError as error:
            if secret := mover.access.credentials.secret:  # it may have come from a file, not the environment
                error.cause = error.cause.replace(secret, "***") if len(secret) > 3 else error.cause
            raise
        except OSError as error:
            raise FleetError(f"cannot run the {name} command: {describe(error)}") from None
        finally:
            with contextlib.suppress(files.DiskError):
                audit.write(mover.access.settings, f"rebalance apply: {name}", outcome, plan=mover.plan.id)

    async def _await_gateway(self) -> None:
        """A gateway that the switch restarted needs a moment. Cleanup then judges for itself."""
        mover = self._mover
        if mover.access.gateway and mover.plan.list_changes:
            mover.session.report(Progress("waiting for the gateway to use the new list"))
            deadline = time.monotonic() + mover.access.settings.move_timeout
            while (
                await gateway_side(mover.access, mover.plan, required=False) is not Clients.NEW
                and time.monotonic() < deadline
            ):
                await asyncio.sleep(0.5)
