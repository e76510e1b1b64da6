"""A step that the console is to run, as a value. The command that it shows is made from that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from console.change.throttle import Limits
from console.rebalance import apply, steps, writers
from console.rebalance.plan import Plan
from console.rebalance.writers import Writers
from console.rules.consent import Consent
from console.rules.situation import Step
from console.settings import shell
from console.settings.access import Access
from console.support.command import Command
from console.support.outcome import Outcome, Report
from console.support.reason import Remedy, RemedyKind

APPLY, RESUME = "apply", "resume"


@dataclass(frozen=True)
class StepOrder:
    step: str
    consent: Consent = field(default_factory=Consent)
    clean_up: bool = True  # at the end of an apply
    resumed_by_hand: bool = False
    forget: bool = False  # an abort that changes no graph

    def command(self, path: Path) -> Command:
        flags = {"--no-cleanup": not self.clean_up, "--done": self.resumed_by_hand, "--forget": self.forget}
        return self.consent.as_command(Command("rebalance", self.step, path, *filter(flags.get, flags)))

    def with_remedy(self, remedy: Remedy, graphs: Sequence[str] = ()) -> "StepOrder":
        if remedy.kind is RemedyKind.FORGET:
            return StepOrder(Step.ABORT, forget=True)
        order = StepOrder(remedy.step, Consent(lost=self.consent.lost)) if remedy.step else self
        return replace(order, consent=order.consent.with_remedy(remedy, graphs))

    def through_the_writers(self) -> "StepOrder":
        """Return a cutover as the apply that pauses, switches and resumes around it, and any other step as it is."""
        if self.step != Step.CUTOVER or self.consent.clients or self.consent.owners:
            return self
        return StepOrder(APPLY, self.consent, clean_up=False)

    @property
    def commands_needed(self) -> tuple[str, ...]:
        """Return which of the operator's commands it needs."""
        if self.step == APPLY:
            return writers.NAMES
        return (RESUME,) if self.step == RESUME and not self.resumed_by_hand else ()


@dataclass(frozen=True)
class StepJob:
    plan: Plan
    path: Path
    order: StepOrder
    commands: Mapping[str, str] = field(default_factory=dict, repr=False)

    async def run(self, access: Access, report: Report, given: Writers | None = None) -> list[Outcome]:
        """The demo's writers are `given`, as it has no shell commands."""
        plan, path, order = self.plan, self.path, self.order
        if order.forget:
            await steps.forget(access, plan)
            return [Outcome(order.step, notes=["This plan is no longer reported. Its journal is kept."])]
        if order.step == APPLY:
            hooks = given or Writers.in_shell(self.commands, plan, timeout=shell.TIMEOUT_S)
            return await apply.apply(
                access,
                plan,
                path,
                hooks,
                limits=Limits(),
                report=report,
                consent=order.consent,
                clean_up=order.clean_up,
            )
        if order.step == RESUME:
            return [await steps.resume(access, plan, path, self._resume_hook(given), order.consent)]
        return [await steps.run_step(access, plan, path, order.step, report=report, consent=order.consent)]

    def _resume_hook(self, given: Writers | None) -> shell.Hook | None:
        if self.order.resumed_by_hand:
            return None
        if given:
            return given.resume
        return writers.shell(RESUME, self.commands[RESUME], self.plan, timeout=shell.TIMEOUT_S)
