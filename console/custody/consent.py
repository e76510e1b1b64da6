"""What the operator has accepted that a command may give up."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from console.support import text
from probes.errors import FleetError


class Unaccepted(FleetError):
    """Nothing was done, as it would have given something up."""


@dataclass
class Consent:
    leave_behind: bool = False  # --leave-behind: whatever cannot travel
    named: Collection[str] = ()  # the graphs and shards for which the plan has accepted that
    emptied: Collection[str] = ()  # --accept-deleted: graphs that clients really did empty
    command: Sequence[object] = ()  # the one that is running, for advice that builds on it

    def leaves_behind(self, subject: str) -> bool:
        return self.leave_behind or subject in self.named

    def require(self, subject: str, cause: str) -> None:
        if not self.leaves_behind(subject):
            raise Unaccepted(cause, f"If that can be given up, {self.again('--leave-behind')}.")

    def again(self, *flags: str) -> str:
        if not self.command:
            return f"add {' '.join(map(text.quote, flags))}"
        return f"run `{text.command(*self.command, *flags)}`"
