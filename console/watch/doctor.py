"""Tests of each source, and where each setting came from."""

import enum
import os
import stat
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields

from console.rules.export_room import cost_of
from console.settings.access import Access
from console.settings.context import Thresholds
from console.settings.resolve import Settings, unquoted
from console.support import text
from console.support.command import Command
from console.watch import large_graphs
from console.watch.monitor import Monitor
from console.watch.prometheus import Picture
from console.watch.state import DiskState, DoubtKind, FleetState, Severity, ShardState
from probes import tasks, web
from probes.errors import FleetError
from probes.placement import version_tuple

_MOST_LISTED = 20  # of the shards that are well
_IN_MEMORY = ("in-memory", "in_memory", "inmemory", "memory")
_SINGLE_HOST = {  # each variable's values that do not work across hosts
    "GRAPH_PERSISTENCE_TYPE": ("file", "sqlite"),
    "GRAPH_BACKEND": ("memory", "file", "ladybug", "falkordb"),
    "A2A_BROKER": _IN_MEMORY,
    "A2A_STORAGE": _IN_MEMORY,
}
_A2A_IS_SHARED_FROM = (2, 4)
_PLATFORMS_OWN = ("GRAPH_", "EPISTEMIC_GRAPH_", "ENGINE_ENDPOINT", "KG_DEFAULT_GRAPH", "APP_PROFILE", "A2A_")


class CheckResult(enum.StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"


@dataclass(frozen=True)
class Check:
    name: str
    result: CheckResult
    detail: str


def production_guard(env: Mapping[str, str], *, newer: bool | None = None) -> list[Check]:
    """Return every single-host setting in a production profile.

    `newer` is whether the platform is 2.4 or later, if known.
    """
    if unquoted(env.get("APP_PROFILE", "")).lower() not in ("prod", "production"):
        return []
    checks = []
    for name, refused in _SINGLE_HOST.items():
        value = unquoted(env.get(name, "")).lower()
        unset_a2a = not value and name.startswith("A2A_") and not newer
        if unset_a2a and newer is None:
            detail = f"{name} is unset, which before agent-utilities 2.4 means in-memory. A gateway would tell which."
            checks.append(Check("production guard", CheckResult.WARNING, detail))
        elif value in refused or unset_a2a or (not value and name == "GRAPH_PERSISTENCE_TYPE"):
            said = value or f"unset, which means {refused[0]}"
            detail = f"{name} is {said}: that is a single-host set-up. Use a shared backend in production."
            checks.append(Check("production guard", CheckResult.FAILED, detail))
    return checks


def _quoted_variables(env: Mapping[str, str]) -> Iterator[Check]:
    for name, value in env.items():
        if name.startswith(_PLATFORMS_OWN) and unquoted(value) != value.strip():
            detail = "its value is in quotes, as an env file may leave it, and the platform reads those as part of it."
            yield Check(f"${name}", CheckResult.WARNING, f"{detail} Take them off.")


def _is_newer(state: FleetState) -> bool | None:
    lists_no_shard = state.fresh_daemon is not None and state.gateway_endpoints is None  # as only its successor does
    if lists_no_shard:
        return True
    return version_tuple(state.gateway_version) >= _A2A_IS_SHARED_FROM if state.gateway_version else None


def origins(settings: Settings) -> list[dict[str, str]]:
    """Return each setting that is not a default, with its origin. A secret shows only that it is set."""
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
    if name in ("prometheus_headers", "commands"):  # their values may hold secrets
        value = tuple(value)
    elif name == "engine_tls":
        value = "on" if settings.engine_tls.over_tcp else "for tls:// endpoints"
    elif name == "panels":
        value = tuple(panel.title for panel in settings.panels)
    elif name == "thresholds":
        value = {key: limit for key, limit in asdict(value).items() if limit != getattr(Thresholds(), key)}
    if isinstance(value, Mapping):
        value = tuple(f"{key}={web.redact(str(item))}" for key, item in value.items())
    return text.some(value, 8) if isinstance(value, tuple) else str(value)


async def examine(settings: Settings) -> list[Check]:
    checks, state = await _of_sources(settings)
    guard = production_guard(os.environ, newer=_is_newer(state))
    return [*guard, *_quoted_variables(os.environ), *checks]


async def _of_sources(settings: Settings) -> tuple[list[Check], FleetState]:
    checks = []
    for secret in settings.secrets.values():
        if secret.file and secret.file.is_file() and secret.file.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH):
            checks.append(
                Check(secret.name, CheckResult.WARNING, f"anyone can read {secret.file}. Run chmod 600 on it.")
            )
    if not settings.configured:
        advice = "none. Set GRAPH_SERVICE_ENDPOINTS, FLEETCTL_GATEWAY or FLEETCTL_PROMETHEUS, or add a context."
        return [*checks, Check("sources", CheckResult.FAILED, advice)], FleetState()
    try:
        access = Access(settings)
    except FleetError as error:
        return [*checks, Check("credentials", CheckResult.FAILED, str(error))], FleetState()
    async with access:
        monitor = Monitor(access)
        state = await monitor.once(placing_s=0)
        checks += _of_state(state, settings)
        if access.prometheus and not state.failed("prometheus"):
            checks += _of_series(monitor.seen.stored, state)
        return [*checks, *await _identity(access, state), *await _exports(access, state)], state


def _of_series(stored: Picture, state: FleetState) -> Iterator[Check]:
    without = [shard.endpoint for shard in state.shards if shard.endpoint not in stored.found]
    for shard, found in list(stored.found.items())[:_MOST_LISTED]:
        yield Check(f"series of {shard}", CheckResult.OK, "; ".join(found))
    if without:
        yield Check("series", CheckResult.WARNING, f"Prometheus has none for {text.some(without)}")
    if stored.unmatched:
        advice = "If they are this fleet's, give each one's address under `metrics`."
        yield Check(
            "series", CheckResult.WARNING, f"no one shard is on the host of {text.some(stored.unmatched)}. {advice}"
        )


def _of_state(state: FleetState, settings: Settings) -> Iterator[Check]:
    for fault in state.list_faults:
        yield Check("endpoint list", CheckResult.FAILED, fault)
    for source in state.sources:
        yield Check(source.name, CheckResult.OK if source.ok else CheckResult.FAILED, source.error or "answers")
    for panel in state.panels:
        yield Check(
            f"panel {panel.title}", CheckResult.FAILED if panel.error else CheckResult.OK, panel.error or "answers"
        )
    yield from _of_probes(state)
    yield from _of_disks(state)
    for finding in state.findings:
        if finding.code == "list_mismatch":
            yield Check("endpoint list", CheckResult.FAILED, f"{finding.summary}: {'; '.join(finding.evidence)}")
        elif finding.code in (*DoubtKind, "rates_unknown"):
            result = CheckResult.WARNING if finding.severity is Severity.INFO else CheckResult.FAILED
            yield Check(finding.subject, result, f"{finding.summary}: {finding.evidence[0]}. {finding.next_step}")
    if critical := [finding for finding in state.findings if finding.severity is Severity.CRITICAL]:
        advice = f"These checks are only of fleetctl's own setup. For the fleet's health, run {Command('status')}."
        yield Check("fleet", CheckResult.WARNING, f"{critical[0].summary}. {advice}")
    if state.fresh_daemon and state.gateway_endpoints is None:
        advice = "so fleetctl cannot check which list clients use. Give ours in GRAPH_SERVICE_ENDPOINTS."
        yield Check(
            "gateway", CheckResult.WARNING if state.shards else CheckResult.FAILED, f"it lists no shards, {advice}"
        )
    yield from _of_table("dial", settings.dial, state)
    yield from _of_table("nodes", settings.nodes, state)
    yield from _of_table("metrics", settings.metrics, state)


def _of_probes(state: FleetState) -> Iterator[Check]:
    probes = {shard.endpoint: shard.probe for shard in state.shards if shard.probe}
    if state.shards and not probes:
        detail = "shards are not probed, so a frozen one looks reachable. Set GRAPH_SERVICE_AUTH_SECRET."
        yield Check("engines", CheckResult.WARNING, detail)
    for endpoint, probe in probes.items():
        if probe.error:
            result = CheckResult.WARNING if probe.state is ShardState.BUSY else CheckResult.FAILED
            yield Check(endpoint, result, str(FleetError(probe.error, probe.advice)))
        elif len(probes) <= _MOST_LISTED:
            yield Check(endpoint, CheckResult.OK, f"{probe.version}, {probe.dialect}, {text.duration(probe.latency_s)}")


def _of_disks(state: FleetState) -> Iterator[Check]:
    if state.cannot_remember:
        yield Check(
            "state folder",
            CheckResult.FAILED,
            f"{state.cannot_remember} cannot be written, so a lost disk would go unnoticed.",
        )
    unknown = []
    for shard in state.shards:
        disk = shard.durability
        if disk.state is DiskState.UNKNOWN:
            unknown += [shard.endpoint] if shard.state.answers else []
        elif disk.state is not DiskState.SAVING:
            yield Check(f"disk of {shard.endpoint}", CheckResult.FAILED, f"{disk.state}: {disk.evidence}")
        elif disk.saved_at and len(state.shards) <= _MOST_LISTED:
            yield Check(f"disk of {shard.endpoint}", CheckResult.OK, f"last written at {text.timestamp(disk.saved_at)}")
    if unknown:
        yield Check(
            "disks",
            CheckResult.WARNING,
            f"cannot tell whether {text.some(unknown)} can write to disk. Engine 0.31 shows that only in its "
            "`metrics`, "
            f"and 2.23 not at all. To try a small write, run {Command('doctor', '--write-test')}.",
        )


def _of_table(name: str, table: Mapping[str, str], state: FleetState) -> Iterator[Check]:
    listed = {shard.endpoint for shard in state.shards}
    unlisted = [endpoint for endpoint in table if endpoint not in listed]
    if listed and unlisted:
        yield Check(name, CheckResult.WARNING, f"not in the endpoint list: {text.some(unlisted)}")


async def _identity(access: Access, state: FleetState) -> list[Check]:
    signed = [shard for shard in state.shards if shard.state is ShardState.UP and shard.probe and shard.probe.signed]
    if not signed:
        return []
    async with access.client(signed[0].endpoint, signed=True) as client:
        try:
            role = await client.role()
        except FleetError as error:
            return [Check("identity", CheckResult.FAILED, str(error))]
    if role == "System":
        return [Check("identity", CheckResult.OK, "has the System role")]
    return [
        Check("identity", CheckResult.WARNING, "is not System, so it sees filtered rows; moves and backups are refused")
    ]


async def _exports(access: Access, state: FleetState) -> list[Check]:
    """Return the graphs that a backup or a move would set aside, as their exports might not fit in their engines'
    memory.
    """
    checks = []

    async def check(endpoint: str) -> None:
        try:
            room, sizes = await large_graphs.too_large_to_export(access, endpoint)
        except FleetError as error:
            checks.append(Check(f"exports of {endpoint}", CheckResult.WARNING, f"they could not be measured: {error}"))
            return
        if sizes:
            largest_first = sorted(sizes, key=lambda graph: -cost_of(sizes[graph]))
            enough = room.limit_for(sizes[largest_first[0]])
            detail = (
                f"a backup or a move would set aside {text.some(largest_first, _MOST_LISTED)}, as an export might not "
                f'fit in the engine\'s memory. If it may use {enough} or more, add memory_limit = "{enough}" to the '
                "context, with your true limit. If not, give the engine that much first."
            )
            checks.append(Check(f"exports of {endpoint}", CheckResult.WARNING, detail))

    probed = [shard.endpoint for shard in state.shards if shard.probe and shard.state is ShardState.UP]
    await tasks.each(probed, check, limit=16)
    return sorted(checks, key=lambda check: check.name)
