"""What the operator asks of a plan, and the two lists that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from console.record import lists
from console.rules.consent import Consent
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.support import files
from console.support.command import Command
from probes.errors import InputError
from probes.placement import PlacementMode

_NAME_IT = "name it with --from"


@dataclass(frozen=True, kw_only=True)
class PlanRequest:
    add: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    to: tuple[str, ...] = ()
    start: tuple[str, ...] = ()  # the present list, when the settings do not hold it
    moves: Mapping[str, str] = field(default_factory=dict)
    balance: bool = False
    dial: Mapping[str, str] = field(default_factory=dict)
    consent: Consent = field(default_factory=Consent)

    @property
    def changes_the_list(self) -> bool:
        return bool(self.add or self.remove or self.to)

    def command(self, path: Path | str | None) -> Command:
        """Return the command, less the flags of its `consent`."""
        command = Command("rebalance", "plan")
        for flag, names in {"--from": self.start, "--add": self.add, "--remove": self.remove, "--to": self.to}.items():
            if names:
                command = command.plus(flag, ",".join(names))
        for graph, shard in self.moves.items():
            command = command.plus("--move", f"{graph}={shard}")
        for shard, address in self.dial.items():
            command = command.plus("--dial", f"{shard}={address}")
        if self.balance:
            command = command.plus("--balance")
        return command.plus("-o", path) if path else command


async def lists_for(access: Access, request: PlanRequest) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the old list and the new. Refuses a request that makes no sense for this fleet."""
    if access.settings.placement is PlacementMode.HRW:
        _require_possible_under_hrw(request)
    old = tuple(dict.fromkeys(request.start or (await lists.look_up(access)).for_writing(_NAME_IT)))
    new = _new_list(old, request)
    require_sound(old)
    require_sound(new)
    if set(old) == set(new) and not (request.moves or request.balance):
        raise InputError("the new list has the same shards as the present one", "Order does not affect placement.")
    for name in request.moves.values():
        if name not in new:
            raise InputError(files.unknown(name, new, "shard"), "Spell it as the list does, or --add it.")
    for name in request.dial:
        if name not in (*old, *new):
            raise InputError(f"--dial: {files.unknown(name, (*old, *new), 'shard')}", "Spell it as the list does.")
    return old, new


def _require_possible_under_hrw(request: PlanRequest) -> None:
    if request.balance:
        advice = 'Add a shard; or, if your resolver places graphs, set placement = "manual" in the context.'
        raise InputError("--balance needs manual placement: under HRW, clients would not find a moved graph", advice)
    if request.moves and request.changes_the_list:
        raise InputError("under HRW, --move cannot be combined with a change of the list", "Make two plans.")


def _new_list(old: tuple[str, ...], request: PlanRequest) -> tuple[str, ...]:
    for name in request.add:
        if name in old:
            advice = f"If clients use it and nothing moved, run {Command('repair')}."
            raise InputError(f"{name} is already in the list", advice)
    for name in request.remove:
        if name not in old:
            raise InputError(files.unknown(name, old, "shard"), "Spell it exactly as the list does.")
    staying = [name for name in old if name not in request.remove]
    new = request.to or (*staying, *request.add)
    if not new:
        raise InputError("the new list would be empty", "Keep or add at least one shard.")
    return new
