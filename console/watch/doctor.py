"""Tests of each source, and where each setting came from."""

import enum
import os
import stat
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields

from console.settings.access import Access
from console.settings.config import Thresholds
from console.settings.resolve import Settings
from console.support import text
from console.watch.monitor import Monitor
from console.watch.state import FleetState, ShardState
from probes import web
from probes.errors import FleetError

_MOST_LISTED = 20  # of the shards that are well
_IN_MEMORY = ("in-memory", "in_memory", "inmemory", "memory")
_SINGLE_HOST = {  # each variable's default, and the values that do not work across hosts
    "GRAPH_PERSISTENCE_TYPE": ("file", ("file", "sqlite")),
    "A2A_BROKER": ("in-memory", _IN_MEMORY),
    "A2A_STORAGE": ("in-memory", _IN_MEMORY),
}


class Result(enum.StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"


@dataclass(frozen=True)
class Check:
    name: str
    result: Result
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
    names = [*(field.name for field in fields(settings)), *settings.secrets]
    return [
        {"name": name, "value": _shown(settings, name), "origin": settings.origins[name]}
        for name in names
        if name in settings.origins
    ]


def _shown(settings: Settings, name: str) -> str:
    if name in settings.secrets:
        return "(set)"
    value = getattr(settings, name)
    if name in ("gateway", "prometheus"):
        return web.redact(value)
    if name == "panels":
        value = tuple(panel.title for panel in settings.panels)
    elif name == "thresholds":
        value = {key: limit for key, limit in asdict(value).items() if limit != getattr(Thresholds(), key)}
    if isinstance(value, Mapping):
        value = tuple(f"{key}={web.redact(str(item))}" for key, item in value.items())
    return text.some(value, 8) if isinstance(value, tuple) else str(value)


async def examine(settings: Settings) -> list[Check]:
    checks = [Check("production guard", Result.FAILED, fault) for fault in production_guard(os.environ)]
    for secret in settings.secrets.values():
        if secret.file and secret.file.is_file() and secret.file.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH):
            checks.append(Check(secret.name, Result.WARNING, f"anyone can read {secret.file}. Run chmod 600 on it."))
    if not settings.configured:
        advice = "none. Set GRAPH_SERVICE_ENDPOINTS, FLEETCTL_GATEWAY or FLEETCTL_PROMETHEUS, or add a context."
        return [*checks, Check("sources", Result.FAILED, advice)]
    try:
        access = Access(settings)
    except FleetError as error:
        return [*checks, Check("credentials", Result.FAILED, str(error))]
    async with access:
        state = await Monitor(access).once(placing_s=0)
        return [*checks, *_of_state(state, settings), *await _identity(access, state)]


def _of_state(state: FleetState, settings: Settings) -> Iterator[Check]:
    for fault in state.list_faults:
        yield Check("endpoint list", Result.FAILED, fault)
    for source in state.sources:
        yield Check(source.name, Result.OK if source.ok else Result.FAILED, source.error or "answers")
    for panel in state.panels:
        yield Check(f"panel {panel.title}", Result.FAILED if panel.error else Result.OK, panel.error or "answers")
    yield from _of_probes(state)
    for finding in state.findings:
        if finding.code == "list_mismatch":
            yield Check("endpoint list", Result.FAILED, f"{finding.summary}: {'; '.join(finding.evidence)}")
    yield from _of_table("dial", settings.dial, state)
    yield from _of_table("metrics", settings.metrics, state)


def _of_probes(state: FleetState) -> Iterator[Check]:
    probes = {shard.endpoint: shard.probe for shard in state.shards if shard.probe}
    if state.shards and not probes:
        detail = "shards are not probed, so a frozen one looks reachable. Set GRAPH_SERVICE_AUTH_SECRET."
        yield Check("engines", Result.WARNING, detail)
    for endpoint, probe in probes.items():
        if probe.error:
            result = Result.WARNING if probe.state is ShardState.BUSY else Result.FAILED
            yield Check(endpoint, result, str(FleetError(probe.error, probe.advice)))
        elif len(probes) <= _MOST_LISTED:
            yield Check(endpoint, Result.OK, f"{probe.version}, {probe.dialect}, {text.duration(probe.latency_s)}")


def _of_table(name: str, table: Mapping[str, str], state: FleetState) -> Iterator[Check]:
    listed = {shard.endpoint for shard in state.shards}
    unlisted = [endpoint for endpoint in table if endpoint not in listed]
    if listed and unlisted:
        yield Check(name, Result.WARNING, f"not in the endpoint list: {text.some(unlisted)}")


async def _identity(access: Access, state: FleetState) -> list[Check]:
    signed = [shard for shard in state.shards if shard.state is ShardState.UP and shard.probe and shard.probe.signed]
    if not signed:
        return []
    async with access.client(signed[0].endpoint, signed=True) as client:
        try:
            role = await client.role()
        except FleetError as error:
            return [Check("identity", Result.FAILED, str(error))]
    if role == "System":
        return [Check("identity", Result.OK, "has the System role")]
    return [Check("identity", Result.WARNING, "is not System, so it sees filtered rows; moves and backups are refused")]
