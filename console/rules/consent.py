"""What the operator has accepted that a command may give up."""

import asyncio
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from console.settings.access import Agree
from console.support import text
from console.support.command import Command
from probes.errors import FleetError


class Unaccepted(FleetError):
    """Nothing was done, as it would have given something up."""


@dataclass
class Consent:
    leave_behind: bool = False  # --leave-behind: whatever cannot travel
    named: Collection[str] = ()  # the graphs and shards for which the plan has accepted that
    emptied: Collection[str] | None = None  # --accept-deleted, if the command has it: clients deleted what they lack
    command: Sequence[object] = ()  # the one that is running, for advice that builds on it
    _answer: asyncio.Future[None] | None = None

    def leaves_behind(self, subject: str) -> bool:
        return self.leave_behind or subject in self.named

    def accepts_deleted(self, graph: str) -> bool:
        return graph in (self.emptied or ())

    def accepting_deleted(self, graph: str) -> str:
        """How to say that clients deleted what the graph lacks. Empty if this command has no way to."""
        return "" if self.emptied is None else self.again("--accept-deleted", graph)

    async def agree(self, risk: str, ask: Agree) -> None:
        """The operator is asked once in a command, and that answer stands."""
        if self._answer is None:
            self._answer = asyncio.ensure_future(ask(risk))
        await self._answer

    def require(self, subject: str, cause: str) -> None:
        if not self.leaves_behind(subject):
            raise Unaccepted(cause, f"If that can be given up, {self.again('--leave-behind')}.")

    def again(self, *flags: str) -> str:
        if not self.command:
            return f"add {' '.join(map(text.quote, flags))}"
        return f"run {Command(*self.command, *flags)}"
