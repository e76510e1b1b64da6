"""Tests of each source, and where each setting came from."""

import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from console.settings.access import Access
from console.settings.resolve import Settings
from console.support import text
from console.watch.monitor import Monitor
from console.watch.state import FleetState
from probes import web
from probes.errors import FleetError

_IN_MEMORY = ("in-memory", "in_memory", "inmemory", "memory")
_SINGLE_HOST = {  # each variable's default, and the values that do not work across hosts
    "GRAPH_PERSISTENCE_TYPE": ("file", ("file", "sqlite")),
    "A2A_BROKER": ("in-memory", _IN_MEMORY),
    "A2A_STORAGE": ("in-memory", _IN_MEMORY),
}


@dataclass(frozen=True)
class Check:
    name: str
    result: str  # ok, warning or failed
    detail: str


def production_guard(env: Mapping[str, str]) -> list[str]:
    """Every single-host setting in a production profile."""
    if env.get("APP_PROFILE", "").strip().lower() not in ("prod", "production"):
        return []
    faults = []
    for name, (default, refused) in _SINGLE_HOST.items():
        value = env.get(name, "").strip().lower()
        if (value or default) in refused:
            said = value or f"unset, which means {default}"
            faults.append(f"{name} is {said}: that is a single-host set-up. Use a shared backend in production.")
    return faults


def origins(settings: Settings) -> list[dict[str, str]]:
    """Each setting that is not a default, with its origin. A secret shows only that it is set."""
    rows = []
    for name in [*(field.name for field in fields(settings)), *settings.secrets]:
        if name not in settings.origins:
            continue
        value: Any = "(set)" if name in settings.secrets else getattr(settings, name)
        if name == "panels":
            value = tuple(panel.title for panel in settings.panels)
        elif name == "thresholds":
            value = {f.name: getattr(value, f.name) for f in fields(value) if getattr(value, f.name) != f.default}
        if isinstance(value, Mapping):
            value = tuple(f"{key}={web.redact(str(item))}" for key, item in value.items())
        shown = text.some(value, 8) if isinstance(value, tuple) else str(value)
        shown = web.redact(shown) if name in ("gateway", "prometheus") else shown
        rows.append({"name": name, "value": shown, "origin": settings.origins[name]})
    return rows


async def examine(settings: Settings) -> list[Check]:
    checks = [Check("production guard", "failed", fault) for fault in production_guard(os.environ)]
    for secret in settings.secrets.values():
        if secret.file and secret.file.is_file() and secret.file.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH):
            checks.append(Check(secret.name, "warning", f"anyone can read {secret.file}. Run chmod 600 on it."))
    if not settings.configured:
        advice = "none. Set GRAPH_SERVICE_ENDPOINTS, FLEETCTL_GATEWAY or FLEETCTL_PROMETHEUS, or add a context."
        return [*checks, Check("sources", "failed", advice)]
    try:
        access = Access(settings)
    except FleetError as error:
        return [*checks, Check("credentials", "failed", str(error))]
    async with access:
        state = await Monitor(access).once(placing_s=0)
        return checks + _of_state(state, settings) + await _identity(access, state)


def _of_state(state: FleetState, settings: Settings) -> list[Check]:
    checks = [Check("endpoint list", "failed", fault) for fault in state.list_faults]
    checks += [Check(s.name, "ok" if s.ok else "failed", s.error or "answers") for s in state.sources]
    checks += [Check(f"panel {p.title}", "failed" if p.error else "ok", p.error or "answers") for p in state.panels]
    probes = {shard.endpoint: shard.probe for shard in state.shards if shard.probe}
    for endpoint, probe in probes.items():
        if probe.error:
            result = "warning" if probe.state == "busy" else "failed"
            checks.append(Check(endpoint, result, str(FleetError(probe.error, probe.advice))))
        elif len(probes) <= 20:
            dialect = "signed" if probe.signed else "classic"
            checks.append(Check(endpoint, "ok", f"{probe.version}, {dialect}, {text.duration(probe.latency_s)}"))
    if state.shards and not probes:
        detail = "shards are not probed, so a frozen one looks reachable. Set GRAPH_SERVICE_AUTH_SECRET."
        checks.append(Check("engines", "warning", detail))
    for finding in state.findings:
        if finding.code == "list_mismatch":
            checks.append(Check("endpoint list", "failed", f"{finding.summary}: {'; '.join(finding.evidence)}"))
    known = {shard.endpoint for shard in state.shards}
    for table, names in (("dial", settings.dial), ("metrics", settings.metrics)):
        if spare := [name for name in names if known and name not in known]:
            checks.append(Check(table, "warning", f"not in the endpoint list: {text.some(spare)}"))
    return checks


async def _identity(access: Access, state: FleetState) -> list[Check]:
    shard = next((shard for shard in state.shards if shard.state == "up" and shard.probe and shard.probe.signed), None)
    if shard is None:
        return []
    async with access.client(shard.endpoint, signed=True) as client:
        try:
            role = await client.role()
        except FleetError as error:
            return [Check("identity", "failed", str(error))]
    if role == "System":
        return [Check("identity", "ok", "has the System role")]
    return [Check("identity", "warning", "is not System, so it sees filtered rows; moves and backups are refused")]
