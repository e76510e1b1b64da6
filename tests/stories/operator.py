"""An operator who types commands, reads what they say, and follows their advice."""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from console.backup.restore_request import locate
from console.change import record_commands, unlock
from console.change.throttle import Limits
from console.cli import rebalance as rebalance_commands
from console.cli import repair as repair_command
from console.cli import steps as steps_commands
from console.cli.options import lists
from console.rebalance import discovery, steps
from console.rebalance import plan as plans
from console.rebalance.live.migration import Pace
from console.repair import merge_strays
from console.rules.restore import OnExisting
from console.settings.access import Access
from probes.errors import FleetError
from tests.helpers.rig import restore_file, settings_for

BRISK = Pace(hold_s=20, look_s=0, rest_s=0)


@dataclass
class Reply:
    ok: bool
    said: list[str] = field(default_factory=list)  # the refusal, or why each graph was set aside

    def advice(self):
        """For each message, the commands that it gives."""
        return [commands_in(message) for message in self.said]


def commands_in(message):
    commands = [shlex.split(command)[1:] for command in re.findall(r"`(fleetctl [^`]*)`", message)]
    return [words for words in commands if words[0] != "audit"]  # which only shows the past


async def run(fleet, state_dir, endpoints, words, limits=None):
    """Parse a command with the real parser, and run it in this process."""
    limits = limits or Limits()
    group, *rest = words
    if "--endpoints" in words:
        endpoints = lists([words[words.index("--endpoints") + 1]])
    async with Access(settings_for(fleet.credentials, endpoints, state_dir=state_dir, dial=fleet.dial)) as access:
        try:
            if group == "repair":
                given = repair_command.repair.make_context(group, rest).params
                outcome = (await merge_strays.repair(access, repair_command.request_from(given), limits=limits)).outcome
            elif group == "adopt":
                await record_commands.adopt(access, same_fleet=False, new_fleet=False, backups=())
                return Reply(True)
            elif group == "snapshot":
                _, name, _, shard, _ = rest
                await restore_file(access, locate(state_dir, name), shard=shard, on_existing=OnExisting.MERGE)
                return Reply(True)
            else:
                outcome = await _rebalance(access, rest[0], rest[1:], limits)
        except FleetError as error:
            return Reply(False, [str(error)])
    return Reply(outcome.ok, sorted(set(outcome.set_aside.values()))) if outcome else Reply(True)


async def _rebalance(access, step, words, limits):
    given = rebalance_commands.rebalance.commands[step].make_context(step, words).params
    if step == "unlock":
        found, _ = await unlock.find(access, access.settings.endpoints)
        return await unlock.remove(access, found)
    path = Path(given["path"])
    if discovery.is_id(path):
        path = await discovery.by_id(access, str(path))
    if given.get("forget"):
        await steps.forget(access, plans.load(path))
        return None
    consent = steps_commands.consent_from(given)
    return await steps.run_step(access, plans.load(path), path, step, limits=limits, consent=consent, pace=BRISK)
