"""How fast a fleet's nodes have grown, from its backups or from Prometheus."""

import asyncio
import contextlib
import json
import math
import statistics
from collections.abc import Sequence

from console.settings.access import Access
from console.settings.resolve import Settings
from console.store.backup_folder import BackupFolder
from console.store.graph_lists import SavedGraph
from console.support import text
from console.support.numbers import DAY_S, DAYS_A_MONTH
from console.watch.usage import FleetUse, Growth
from probes import metrics
from probes.errors import FleetError

_LOOK_BACK_S = 90 * DAY_S
_SHORTEST_S = 2 * DAY_S  # over less, a day's rhythm would pass for growth
_MOST_BACKUPS = 12
_MOST_DOUBLINGS = 10  # a month

Points = Sequence[tuple[float, float]]  # a time, and the fleet's nodes


async def of(access: Access, use: FleetUse) -> Growth | None:
    """Backups come first, as they count every graph, and an engine's metrics only its first 128."""
    path = access.settings.backup_dir
    folder = BackupFolder(path, access.settings, prompt=access.may_prompt) if path else None
    nodes = sum(graph.nodes for graph in use.graphs)
    with contextlib.suppress(FleetError, OSError):
        points = await asyncio.to_thread(_in_backups, folder, use.endpoints) if folder else []
        if growth := _fitted(points, f"the backups in {path}"):
            return growth
    with contextlib.suppress(FleetError):
        points = await _in_prometheus(access)
        is_this_fleet = bool(points) and 0 < points[-1][1] <= 1.5 * nodes
        if is_this_fleet:
            return _fitted(points, "Prometheus")
    return None


def last_saved(settings: Settings, endpoint: str) -> list[SavedGraph]:
    with contextlib.suppress(FleetError, OSError):
        folder = BackupFolder(settings.backup_dir, settings) if settings.backup_dir else None
        for backup in folder.recent_backups() if folder else ():
            part = backup.shards.get(endpoint)
            if folder and part and part.is_usable:
                return folder.entries(part)
    return []


def _in_backups(folder: BackupFolder, endpoints: Sequence[str]) -> Points:
    ours = [each for each in folder.backups() if each.is_whole and not set(endpoints).isdisjoint(each.shards)]
    newest = ours[0].started_at if ours else 0
    recent = [backup for backup in ours if 0 <= newest - backup.started_at <= _LOOK_BACK_S]
    return [
        (backup.started_at, sum(entry.nodes for part in backup.shards.values() for entry in folder.entries(part)))
        for backup in reversed(recent[:: 1 + len(recent) // _MOST_BACKUPS])
    ]


async def _in_prometheus(access: Access) -> Points:
    if access.prometheus is None:
        return []
    labels = ",".join(f"{name}={json.dumps(value)}" for name, value in access.settings.prometheus_labels.items())
    either = (f"max_over_time({name}{{{labels}}}[6h])" for name in metrics.under_both_names([metrics.GRAPH_NODES]))
    query = f"sum(max by (graph) ({' or '.join(either)}))"
    reply = await access.prometheus.query_range(query, seconds=_LOOK_BACK_S, step=DAY_S / 4)
    return reply.series[0].points if reply.series else []


def _fitted(points: Points, source: str) -> Growth | None:
    """Return a straight line through the logarithms, as growth compounds."""
    points = [(at, nodes) for at, nodes in points if nodes > 0]
    span = points[-1][0] - points[0][0] if points else 0
    if span < _SHORTEST_S:
        return None
    months = [(at - points[0][0]) / DAY_S / DAYS_A_MONTH for at, _ in points]
    doublings = statistics.linear_regression(months, [math.log2(nodes) for _, nodes in points]).slope
    a_month = 2 ** min(max(0, doublings), _MOST_DOUBLINGS) - 1
    return Growth(a_month, f"{source}, over {text.plural(round(span / DAY_S), 'day')}")
