"""Settings and writers for a fleet that we started ourselves. The user's own settings and state play no part."""

from pathlib import Path

from console.rebalance.plan import Plan
from console.rebalance.writers import Writers
from console.settings.resolve import Settings
from console.settings.secrets import Secret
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


def writers(fleet: LocalFleet, plan: Plan) -> Writers:
    """Return what a rebalance does to the bundled workload, in place of the operator's commands."""
    gateway = fleet.gateway

    async def switch() -> None:
        gateway.switch(plan.new)

    async def resume() -> None:
        gateway.resume()

    return Writers(gateway.pause, switch, resume)
