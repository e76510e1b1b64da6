"""A lost disk or a dead host, from start to end. This only puts a restore and a rebalance in order.

The dead shard's graphs are restored on their new owners first, so no client ever finds one missing. Then the rebalance
moves whatever else the new list moves, and switches the clients. A second restore finds every graph ticked off, and
ends the loss. Each step can be run again, and so can the whole.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from console.backup.restore import Recovery, restore
from console.backup.restore_report import RestoreReport
from console.backup.restore_request import RestoreRequest, tables_to_flags
from console.change.throttle import Limits
from console.rebalance import apply, discovery, planner, set_aside
from console.rebalance import plan as plans
from console.rebalance.plan import Plan
from console.rebalance.plan_request import PlanRequest
from console.rebalance.writers import Writers
from console.record import lists
from console.rules.consent import Consent
from console.rules.restore import OnExisting
from console.settings import shell
from console.settings.access import Access
from console.store import open_plans
from console.support import files, places, text
from console.support.command import Command
from console.support.outcome import Outcome, Report
from console.support.places import Place
from probes.errors import FleetError, InputError

Confirm = Callable[[RestoreReport, Plan | None], Awaitable[None]]  # it raises unless the operator agrees


@dataclass(frozen=True, kw_only=True)
class RecoveryRequest:
    """With neither `replacement` nor `drop`, an empty engine stands at the same address."""

    shard: str
    replacement: str | None = None
    drop: bool = False
    folder: Place | None = None  # by default, where the shard was last backed up
    exclude: tuple[str, ...] = ()
    on_existing: OnExisting = OnExisting.SET_ASIDE
    tables_to: Mapping[str, str] = field(default_factory=dict)  # as in a restore. By default, the `replacement`
    commands: Mapping[str, str] = field(default_factory=dict)  # to pause, switch and resume, in place of the context's
    command_timeout: float = shell.TIMEOUT_S
    dry_run: bool = False
    consent: Consent = field(default_factory=Consent)

    def command(self) -> Command:
        """Return the command, less the flags of `consent`, and less the `commands`, which may hold a secret."""
        how = ("--with", self.replacement) if self.replacement else ("--drop",) if self.drop else ()
        folder = ("--backups", self.folder) if self.folder else ()
        tables = tables_to_flags(self.tables_to)
        excluded = [word for graph in self.exclude for word in ("--exclude", graph)]
        return Command("recover", self.shard, *how, *folder, *tables, *excluded, *self.on_existing.flags)


@dataclass
class Recovered:
    restore: RestoreReport
    listed: tuple[str, ...]  # the list that clients are to use
    plan: Plan | None = None
    path: Path | None = None  # of that plan
    steps: list[Outcome] = field(default_factory=list)
    is_switched: bool = False

    @property
    def ok(self) -> bool:
        return self.restore.ok and all(step.ok for step in self.steps)


async def recover(
    access: Access,
    request: RecoveryRequest,
    confirm: Confirm,
    *,
    limits: Limits,
    report: Report,
    writers_for: Callable[[Plan], Writers] | None = None,
) -> Recovered:
    """`writers_for` is for the demo, which has no shell commands."""
    found, shard = await lists.look_up(access), request.shard
    record = found.view.record
    if shard not in (known := dict.fromkeys((*found.in_use, *found.given, *sorted(record.addresses)))):
        raise InputError(files.unknown(shard, known, "shard"), "Spell it as the list does.")
    restoring = RestoreRequest(
        _folder(access, request, record.backup_folder(shard)),
        (shard,),
        exclude=request.exclude,
        on_existing=request.on_existing,
        tables_to=request.tables_to or ({shard: request.replacement} if request.replacement else {}),
        dry_run=request.dry_run,
        consent=request.consent,
    )
    plan, path = await _plan(access, request, found, report) if request.replacement or request.drop else (None, None)

    async def run_the_restore(
        listed: tuple[str, ...] | None, *, early: bool = False, asks: bool = True
    ) -> RestoreReport:
        ask = (lambda planned: confirm(planned, plan)) if asks else None
        recovery = Recovery(request.command(), listed, early)
        return await restore(access, restoring, ask, limits=limits, report=report, recovery=recovery)

    if plan is None or path is None:
        has_left = shard not in found.in_use
        return Recovered(await run_the_restore(found.in_use if has_left else None), found.in_use)
    commands = {**access.settings.commands, **request.commands}
    writers = writers_for(plan) if writers_for else Writers.in_shell(commands, plan, timeout=request.command_timeout)
    done = Recovered(await run_the_restore(plan.new, early=shard in found.in_use), plan.new, plan, path)
    if request.dry_run or not done.restore.outcome.ok:
        return done
    if not path.exists():
        plan.save(path)
    consent = replace(request.consent, lost=(shard,))
    done.steps = await apply.apply(access, plan, path, writers, limits=limits, report=report, consent=consent)
    done.is_switched = done.steps[-1].ok or done.steps[-1].step == "cleanup"
    if done.is_switched:
        last = await run_the_restore(plan.new, asks=False)
        done.restore = done.restore if last.outcome.ok and not last.outcome.changed else last
    return done


def _folder(access: Access, request: RecoveryRequest, recorded: str | None) -> Place:
    """The record's folder may be on another host, or mounted elsewhere on this one."""
    candidates: list[Place | None] = (
        [request.folder]
        if request.folder
        else [places.recorded(recorded) if recorded else None, access.settings.backup_dir]
    )
    for folder in candidates:
        if folder and folder.is_dir():
            return folder
    tried = next(filter(None, candidates), None)
    cause = f"there is no folder {tried} on this host" if tried else "no folder of backups is known"
    raise InputError(f"{cause}. Nothing was changed", f"Give --backups DIR, with the backups of {request.shard}.")


async def _plan(
    access: Access, request: RecoveryRequest, found: lists.Lists, report: Report
) -> tuple[Plan | None, Path | None]:
    """Return the rebalance that an earlier run began, or a new one. Return none if the shard has left the list."""
    added = (request.replacement,) if request.replacement else ()
    for path in await discovery.unfinished(access):
        plan = plans.load(path)
        if plan.removed == (request.shard,) and set(plan.new) - set(plan.old) == set(added):
            return plan, path
    if request.shard not in found.in_use:
        if not set(added) <= set(found.in_use):
            raise FleetError(
                f"refused: {request.shard} has left the list already, and {request.replacement} is not in it",
                f"Run {replace(request, replacement=None, drop=True).command()}, and add the shard by a rebalance.",
            )
        return None, None
    consent = replace(request.consent, lost=(request.shard,))
    plan = await planner.make_plan(access, PlanRequest(add=added, remove=(request.shard,), consent=consent), report)
    if plan.refused:
        reasons = "\n".join(set_aside.grouped(dict(plan.refused))[:20])
        raise FleetError(f"refused, as the new list moves graphs that cannot move:\n{reasons}", "Nothing was changed.")
    plan.require_nothing_left_behind(replace(consent, command=request.command(), lost=()))
    return plan, open_plans.folder(access.settings.state_dir, plan.id) / "plan.json"


def preview(planned: RestoreReport, plan: Plan | None, *, writers_too: bool = True) -> list[tuple[str, str]]:
    """Return the lines that follow the restore's own preview."""
    lines = [("Writers", planned.writers)] if writers_too else []
    if plan is None:
        return lines
    moved = f"{text.plural(len(plan.moves), 'other graph')} ({text.size(plan.preflight.bytes)})"
    pause = f"about {text.duration(plan.preflight.pause_s)}, plus your switch"
    return [
        *lines,
        ("New list", ",".join(plan.new)),
        ("Then", f"{moved} will move, and your commands will pause, switch and resume the clients: {pause}"),
    ]
