"""Settings for a fleet that we started ourselves. The user's own settings and state play no part."""

from pathlib import Path

from console.fleet.secrets import Secret
from console.fleet.settings import Settings
from engine_stub.fleet import LocalFleet


def settings_for(fleet: LocalFleet, name: str, state_dir: Path) -> Settings:
    """The list is left to the gateway, so that the console follows a switch."""
    credentials = fleet.credentials
    return Settings(
        context=name,
        gateway=fleet.gateway.url,
        metrics={endpoint: fleet.shards[endpoint].metrics_url for endpoint in fleet.endpoints},
        secrets={"secret": Secret("secret", credentials.secret)},
        tenant=credentials.tenant,
        policy_version=credentials.policy_version,
        interval=1,
        gateway_interval=1,
        inventory_interval=10,
        timeout=1.5,
        move_timeout=10,
        state_dir=state_dir,
    )
