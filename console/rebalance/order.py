"""A step that the console is to run, read from the same command that it shows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from console.change.throttle import Limits
from console.rebalance import apply, steps, writers
from console.rebalance.plan import Plan
from console.rebalance.writers import Writers
from console.rules.consent import Consent
from console.rules.situation import LIVE, Step
from console.settings.access import Access
from console.support import shell
from console.support.command import Command
from console.support.outcome import Outcome, Report

APPLY, RESUME = "apply", "resume"
_OWN_FLAGS = ("--no-cleanup", "--done", "--forget")


@dataclass(frozen=True)
class StepOrder:
    step: str
    consent: Consent
    clean_up: bool = True  # at the end of an apply
    resumed_by_hand: bool = False
    forget: bool = False  # an abort that changes no graph

    @classmethod
    def of(cls, command: Command) -> "StepOrder | None":
        """None unless that is a step of a plan."""
        match command.words:
            case ("rebalance", step, _, *flags) if step in (*Step, LIVE, APPLY, RESUME):
                consent = Consent.of_a_step([flag for flag in flags if flag not in _OWN_FLAGS])
                if consent:
                    return cls(step, consent, "--no-cleanup" not in flags, "--done" in flags, "--forget" in flags)
        return None

    @property
    def commands_needed(self) -> tuple[str, ...]:
        """Those of the operator's."""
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
