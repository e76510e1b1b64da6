"""Breaking a lock whose run died on another host. Only the operator can know that it did."""

from collections.abc import Sequence

from console.change import lock
from console.change.session import session, survey
from console.graph.names import lock_holder
from console.settings.access import Access
from console.store import audit
from probes.errors import FleetError


async def find(access: Access, shards: Sequence[str]) -> tuple[dict[str, list[str]], tuple[str, ...]]:
    """Return the markers on each locked shard, and the shards that could not be asked."""
    async with survey(access, shards) as opened:
        found = {name: markers for name, shard in opened.shards.items() if (markers := lock.markers(shard))}
        return found, opened.gone_for_good


def holders(found: dict[str, list[str]]) -> list[str]:
    return sorted({lock_holder(marker) for markers in found.values() for marker in markers})


async def remove(access: Access, found: dict[str, list[str]]) -> None:
    if any(lock.alive(marker, access.settings.state_dir) for markers in found.values() for marker in markers):
        raise FleetError("refused: that run is on this host, and alive", "Wait for it, or stop it.")
    with audit.change(access.settings, "rebalance unlock", holders=holders(found)):
        async with session(access, found) as opened:
            for name, markers in found.items():
                for marker in markers:
                    await lock.remove(opened.shards[name], marker)
                await opened.shards[name].settle_deletions()
