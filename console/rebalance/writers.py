"""The operator's own commands to pause, switch and resume the writers."""

from collections.abc import Mapping
from dataclasses import dataclass

from console.rebalance.plan import Plan
from console.settings.shell import Hook, hook
from probes.errors import InputError

HOW_TO_RESUME = "If the context has no resume command, add --resume COMMAND, or resume them yourself and add --done."
NAMES = ("pause", "switch", "resume")


@dataclass(frozen=True)
class Writers:
    """Each action must be safe to repeat."""

    pause: Hook
    switch: Hook
    resume: Hook

    @classmethod
    def in_shell(cls, commands: Mapping[str, str], plan: Plan, *, timeout: float) -> "Writers":
        missing = [name for name in NAMES if not commands.get(name)]
        if missing:
            raise InputError(
                f"this needs your command to {' and to '.join(missing)} the writers",
                (
                    f"Give {' '.join(f'--{name} COMMAND' for name in missing)}, or set them under "
                    "[contexts.NAME.commands]."
                ),
            )
        pause, switch, resume = (shell(name, commands[name], plan, timeout=timeout) for name in NAMES)
        return cls(pause, switch, resume)


def shell(name: str, command: str, plan: Plan, *, timeout: float) -> Hook:
    """The lists reach the command as variables, never spliced into its text."""
    lists = {"FLEETCTL_OLD_ENDPOINTS": ",".join(plan.old), "FLEETCTL_NEW_ENDPOINTS": ",".join(plan.new)}
    return hook(name, command, lists, timeout=timeout)
