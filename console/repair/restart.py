"""Restarting a dead shard's engine, with the operator's own command."""

from console.change import record_commands
from console.settings import shell
from console.settings.access import Access
from console.settings.resolve import Settings
from console.store import audit
from console.store.fleet_record import RecordedEvent
from console.support import files
from console.support.command import Command
from console.watch.state import FleetState, ShardState
from probes import endpoints
from probes.errors import FleetError, InputError

_CAUSES = ("shard_down", "shard_unresponsive")


def why_not(state: FleetState, endpoint: str) -> FleetError | None:
    """A restart can lose writes that a running engine has not saved, and behind a relay it can serve old data."""
    shard = state.shard(endpoint)
    if shard is None:
        return InputError(files.unknown(endpoint, state.endpoints, "shard"), "Spell it exactly as the list does.")
    if any(relay.name == endpoint for relay in state.relays):
        cause = f"refused: a relay stands at {endpoint}, and an engine that is started there could serve old data"
        return FleetError(cause, f"Follow the advice of {Command('status')}.")
    if not any(finding.code in _CAUSES and endpoint in finding.shards for finding in state.findings):
        cause = f"refused: {endpoint} is not known to be down, and a restart can lose writes that it has not saved"
        return FleetError(cause, f"See {Command('shards', endpoint)}.")
    return None


def question(state: FleetState, endpoint: str) -> str:
    shard = state.shard(endpoint)
    words = f"Restart the engine of {endpoint} with your restart command? It must come back on the same persist folder."
    if shard and shard.state is ShardState.UNRESPONSIVE:
        words += " It may still be running, and then it can lose the writes since its last checkpoint."
    elif not (shard and shard.probe and shard.probe.signed):
        words += " If it crashed, an engine before 2.27 may lack writes from its last few minutes, so tell its tenants."
    return words


def command_for(settings: Settings, endpoint: str) -> shell.Hook:
    if "restart" not in settings.commands:
        raise InputError(
            "no restart command is set",
            (
                "Restart the engine yourself, on the same persist folder. Or set restart under "
                "[contexts.NAME.commands], to a command that takes the shard from $FLEETCTL_ENDPOINT."
            ),
        )
    variables = {"FLEETCTL_ENDPOINT": endpoint, "FLEETCTL_HOST": endpoints.host(endpoint) or ""}
    return shell.hook("restart", settings.commands["restart"], variables, timeout=shell.TIMEOUT_S)


async def restart(access: Access, endpoint: str, command: shell.Hook) -> None:
    events: list[RecordedEvent] = []
    try:
        with audit.change(access.settings, "restart", events.append, shard=endpoint):
            try:
                await command()
            except FleetError as error:
                cause = shell.without([access.credentials.secret], error.cause)
                raise FleetError(cause, "Check that command, and the shard's host.") from None
    finally:
        if events:
            await record_commands.add_events(access, events)
