"""Which list of shards a command should use. The gateway's word comes first, then the record's, then our own."""

import asyncio
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from console.record.reader import RecordReader
from console.rules.fleet_view import FleetView
from console.settings.access import Access
from console.store import remembered
from console.store.fleet_record import FleetRecord
from console.support import text
from console.support.command import Command
from probes import tasks
from probes.errors import FleetError

_ASKED_AT_ONCE = 8  # every shard has the lists, so a few are enough
OUT_OF_DATE = "our list of shards is out of date: the fleet has moved to another"


def how_to_update(in_force: Sequence[str], otherwise: str = "") -> str:
    listed = ",".join(in_force)
    otherwise = otherwise or f"run {Command('repair', '--yes', '--clients', 'old', '--also', listed)}"
    return f"Set your endpoints to {listed}. If clients really are back on the old list, {otherwise}."


def following(in_force: Sequence[str]) -> str:
    """Return the warning of a command that only reads, and has followed the list in force."""
    listed = ",".join(in_force)
    return f"Our list of shards is out of date, so this goes by the one in force. Set your endpoints to {listed}."


def unrecorded(given: Sequence[str], in_force: Sequence[str]) -> list[str]:
    """Return how a list that was changed by hand differs from the one in force."""
    only_in = {"ours": set(given) - set(in_force), "the record's": set(in_force) - set(given)}
    return [f"only in {side}: {text.some(sorted(names), 5)}" for side, names in only_in.items() if names]


@dataclass(frozen=True)
class Lists:
    given: tuple[str, ...]  # ours, or else the gateway's
    gateway: tuple[str, ...] | None  # None unless it has just said
    view: FleetView
    gateway_fault: str = ""  # why `given` is only what the gateway said at an earlier time

    @property
    def in_use(self) -> tuple[str, ...]:
        """Return the list that clients use."""
        return self.gateway or self.view.record.follow(self.given)

    @property
    def is_outdated(self) -> bool:
        return self.view.record.has_retired(self.given) and set(self.in_use) != set(self.given)

    def notes(self) -> list[str]:
        """Return what a command that only reads must say, if it does not go by the list that it was given."""
        if self.gateway_fault:
            return [
                f"The gateway cannot be asked for its list, so this goes by the last known one: {self.gateway_fault}"
            ]
        return [following(self.in_use)] if self.is_outdated else []

    def for_writing(self, otherwise: str = "") -> tuple[str, ...]:
        """Return the list that was given, unless clients are known to use another."""
        if self.is_outdated:
            raise FleetError(f"refused: {OUT_OF_DATE}", how_to_update(self.in_use, otherwise))
        if set(self.in_use) != set(self.given):
            raise FleetError(
                "refused: our list of shards differs from the gateway's, so it is unclear where clients look for each "
                "graph",
                f"See {Command('doctor')}.",
            )
        return self.given


async def look_up(access: Access, opinions: Sequence[FleetRecord] = ()) -> Lists:
    """Ask the gateway and a few shards. `opinions` are copies of the record from a backup folder."""
    settings, theirs, fault = access.settings, None, ""
    given = settings.endpoints
    try:
        theirs = await access.gateway_list()
    except FleetError as error:  # this matters most when things are down
        if not given:
            given, fault = await asyncio.to_thread(remembered.gateway_list, settings), str(error)
            given = given or next((each.in_force.shards for each in opinions), ())
        if not given:
            raise
    if theirs:
        await asyncio.to_thread(remembered.keep_gateway_list, settings, theirs)
    given = given or theirs or await access.endpoints()
    view = await read_a_few(RecordReader(access), given, opinions)
    await asyncio.to_thread(remembered.keep, settings, view.record)
    return Lists(view.record.follow(given) if fault else given, theirs, view, fault)


async def read_a_few(
    reader: RecordReader,
    listed: Sequence[str],
    opinions: Sequence[FleetRecord] = (),
    *,
    among: Collection[str] | None = None,
) -> FleetView:
    """A shard that has left the fleet knows only the list that it left for, so that list's shards are asked too.

    Where it is known which of the `listed` shards answer, only those `among` them are asked.
    """
    asked = set() if among is None else set(listed) - set(among)

    async def ask(shards: Sequence[str]) -> None:
        unasked = [address for address in shards if address not in asked]
        for start in range(0, len(unasked), _ASKED_AT_ONCE):
            batch = unasked[start : start + _ASKED_AT_ONCE]
            asked.update(batch)
            await tasks.each(batch, reader.visit, limit=_ASKED_AT_ONCE)
            if not reader.shown.keys().isdisjoint(shards):
                return

    shards = tuple(listed)
    while True:
        await ask(shards)
        view = await reader.view(listed, opinions)
        if view.record.follow(tuple(listed)) == shards:
            return view
        shards = view.record.follow(tuple(listed))
