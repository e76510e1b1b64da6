"""The keys of a context. Each is one field here, which gives its reader, its variable and its row in the manual."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from console.settings import readers as read
from console.settings.readers import Panel, Reader
from console.support import numbers
from console.support.places import Place
from probes.errors import InputError
from probes.placement import PlacementMode

T = TypeVar("T")


class KeyInfo(NamedTuple):
    reader: Reader
    meaning: str
    variable: str  # of the environment, which overrides the context
    default: object


def setting(default: T, reader: Reader, meaning: str, variable: str = "") -> T:
    metadata = {"info": KeyInfo(reader, meaning, variable, default)}
    if isinstance(default, dict):  # a table may hold a secret, so it is never printed
        return field(default_factory=dict, metadata=metadata, repr=False)  # type: ignore[return-value]
    return field(default=default, metadata=metadata)


def keys_of(kind: Any) -> dict[str, KeyInfo]:
    return {each.name: each.metadata["info"] for each in fields(kind)}


def _ratio(value: object) -> float:
    if (ratio := _count(value)) > 1:
        raise InputError('a ratio is at most 1; write 0.05 or "5%"')
    return float(ratio)


_count, _time, _bytes = map(read.number, ("count", "seconds", "bytes"))


@dataclass(frozen=True)
class Thresholds:
    gateway_error_ratio: float = setting(0.0144, _ratio, "`gateway_errors`: the share of replies that are 5xx.")
    gateway_p99_s: float = setting(2.0, _time, "`gateway_latency`: the gateway's p99.")
    queue_depth: float = setting(10_000, _count, "`queue_backlog`: a queue's length.")
    queue_growth: float = setting(1_000, _count, "`queue_backlog`: its rise in five minutes.")
    in_flight_ratio: float = setting(0.8, _ratio, "`shard_saturated`: calls in flight, against the engine's limit.")
    shard_latency_s: float = setting(0.5, _time, "`shard_slow`: the time of a probe.")
    shard_failure_ratio: float = setting(0.05, _ratio, "`shard_failures`: the share of calls that do not arrive.")
    shard_error_ratio: float = setting(0.75, _ratio, "`shard_errors`: the share of calls that are refused.")
    breaker_flaps: float = setting(3, _count, "`breaker_flapping`: openings in ten minutes.")
    hot_factor: float = setting(3.0, _count, "`shard_hot`: calls, against the median shard's.")
    hot_min_rate: float = setting(50, _count, "`shard_hot`: the fewest calls a second.")
    lopsided_factor: float = setting(2.0, _count, "`shard_lopsided`: data, against the median shard's.")
    lopsided_min_graphs: float = setting(50, _count, "`shard_lopsided`: the fewest graphs.")
    lopsided_min_bytes: float = setting(100e6, _bytes, "`shard_lopsided`: the least memory.")
    memory_ratio: float = setting(0.9, _ratio, "`shard_memory`, `tenant_near_eviction`: how full a shard is.")
    backup_age_s: float = setting(26 * 3600, _time, "`backup_stale`: the age of a shard's last complete backup.")
    checkpoint_age_s: float = setting(0, _time, "`disk_not_saving`: the last checkpoint's age. 0 is twice the usual.")
    pause_overrun_s: float = setting(45, _time, "`rebalance_unfinished`: a pause's time past the plan's estimate.")


def _thresholds(table: object) -> Thresholds:
    return Thresholds(**read.read_table(table, {name: key.reader for name, key in keys_of(Thresholds).items()}))


@dataclass(frozen=True, kw_only=True, init=False, repr=False, eq=False)  # only its subclass Settings is made
class Context:
    # Reaching the fleet
    endpoints: tuple[str, ...] = setting(
        (), read.strings, "The list of shards. If it is left out, the gateway's is used.", "GRAPH_SERVICE_ENDPOINTS"
    )
    gateway: str | None = setting(None, read.url, "The gateway's address.", "FLEETCTL_GATEWAY")
    dial: Mapping[str, str] = setting(
        {}, read.map_of(read.dial_address), "By shard, another address to connect to, such as a tunnel's."
    )
    metrics_port: int | None = setting(None, read.port, "The port of every engine's `--metrics-addr`.")
    metrics: Mapping[str, str] = setting({}, read.map_of(read.metrics_url), "By shard, the address of its metrics.")
    ca_file: Path | None = setting(None, read.path, "A CA bundle for engines, the gateway and Prometheus.")
    client_cert: Path | None = setting(None, read.path, "A PEM certificate for all three.")
    client_key: Path | None = setting(None, read.path, "That certificate's key, unencrypted.")
    prometheus: str | None = setting(None, read.url, "Prometheus's address.", "FLEETCTL_PROMETHEUS")
    prometheus_labels: Mapping[str, str] = setting({}, read.labels, "The labels that pick out this fleet's series.")
    prometheus_headers: Mapping[str, str] = setting({}, read.headers, "Headers to send, such as `X-Scope-OrgID`.")
    prometheus_user: str = setting("", read.string, "The user for basic authentication.")

    # Our identity
    agent_id: str | None = setting(
        None, read.string, "Our identity. Signed engines get `service:fleetctl` by default.", "FLEETCTL_AGENT_ID"
    )
    principal: str | None = setting(
        None, read.string, "A signed engine's claim. Use the gateway's, to see what it wrote."
    )
    tenant: str = setting("", read.string, "A signed engine's claim.", "EPISTEMIC_GRAPH_TENANT")
    audience: str = setting("epistemic-graph", read.string, "A signed engine's claim.", "EPISTEMIC_GRAPH_AUDIENCE")
    policy_version: str = setting("", read.string, "A signed engine's claim.", "EPISTEMIC_GRAPH_POLICY_VERSION")
    roles: tuple[str, ...] = setting((), read.strings, "A signed engine's claim.")
    scopes: tuple[str, ...] = setting(("kg:admin",), read.strings, "A signed engine's claim.")
    nodes: Mapping[str, str] = setting(
        {}, read.map_of(read.string), "By shard, its `EPISTEMIC_GRAPH_NODE_ID`, if requests must name it."
    )

    # How clients place graphs
    placement: PlacementMode = setting(
        PlacementMode.HRW,
        read.placement,
        "`hrw`, or `manual` for your own resolver. On 2.27 it is unknown until set.",
        "FLEETCTL_PLACEMENT",
    )
    affinity: bool | None = setting(
        None, read.boolean, "Whether clients keep related graphs together. By default they do from engine 0.34."
    )
    affinity_groups: str = setting(
        "", read.string, "Those graphs, as `anchor:member|prefix*,...`.", "GRAPH_AFFINITY_GROUPS"
    )
    default_graph: str | None = setting(
        None, read.string, "If it is left out, the gateway's is used, or `__commons__`.", "KG_DEFAULT_GRAPH"
    )

    # Changing the fleet
    production: bool = setting(False, read.boolean, "Ask for the context's name before a change.")
    read_only: bool = setting(
        False, read.boolean, "Refuse every change. No flag or variable turns this off.", "FLEETCTL_READ_ONLY"
    )
    record: bool = setting(True, read.boolean, "Keep the fleet's record on its shards.")
    commands: Mapping[str, str] = setting(
        {}, read.commands, "Your commands to `pause`, `switch`, `resume` and `restart`."
    )
    max_snapshot: int = setting(1_000_000_000, read.snapshot_size, "The largest graph to export.")
    memory_limit: int | None = setting(
        None,
        read.memory_size,
        "The most memory that each engine may use. Exports assume 2GiB without it.",
        "FLEETCTL_MEMORY_LIMIT",
    )
    move_timeout: float = setting(60.0, read.seconds, "How long each call of a move may take.")

    # Backups
    backup_dir: Place | None = setting(
        None, read.place, "The folder of backups, or `s3://BUCKET/PREFIX`.", "FLEETCTL_BACKUP_DIR"
    )
    backup_unencrypted: bool = setting(False, read.boolean, "Allow backups into a bucket with no `backup_key`.")
    backup_every: float | None = setting(None, read.period, "How often `serve` takes a backup.")
    prove_every: float | None = setting(None, read.period, "How often `serve` runs a test restore.")
    engine_binary: Path | None = setting(None, read.path, "The engine for test restores.")
    keep_within: float | None = setting(None, read.long_period, "Keep every backup that is younger than this.")
    keep_hourly: int = setting(0, numbers.whole, "Keep the last backup of this many hours.")
    keep_daily: int = setting(0, numbers.whole, "Keep the last backup of this many days.")
    keep_weekly: int = setting(0, numbers.whole, "Keep the last backup of this many weeks.")
    keep_monthly: int = setting(0, numbers.whole, "Keep the last backup of this many months.")
    table_keys: Mapping[str, tuple[str, ...]] = setting(
        {}, read.map_of(read.strings), "By SQL table, its unique columns."
    )

    # Watching
    interval: float = setting(2.0, read.seconds, "The time between probes of the shards. `serve` takes 4 s.")
    gateway_interval: float = setting(
        5.0, read.seconds, "The time between polls of the gateway, metrics and Prometheus."
    )
    inventory_interval: float = setting(
        120.0, read.seconds, "The time between listings of the graphs. `serve` takes 30 s."
    )
    timeout: float = setting(
        2.0, read.seconds, "How long a probe may take. HTTP gets 2.5 times this.", "FLEETCTL_TIMEOUT"
    )
    no_bell: bool = setting(
        False, read.boolean, "Ring no bell, and leave the window's title alone.", "FLEETCTL_NO_BELL"
    )
    thresholds: Thresholds = setting(Thresholds(), _thresholds, "When findings are raised.")
    panels: tuple[Panel, ...] = setting((), read.panels, "Your own PromQL charts.")
