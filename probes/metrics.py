"""The platform's series, read from Prometheus text."""

import asyncio
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from probes.errors import SourceError

GATEWAY = "agent_utilities_"
ENGINE = "epistemic_graph_"
RENAMED_ENGINE = "medulla_"  # from 3.0 on. Its series are read under their old names

SHARD_UP = f"{GATEWAY}engine_shard_up"
SHARD_REQUESTS = f"{GATEWAY}engine_shard_requests_total"
BREAKER = f"{GATEWAY}gateway_engine_breaker_state"
HTTP_REQUESTS = f"{GATEWAY}gateway_requests_total"
HTTP_BUCKETS = f"{GATEWAY}gateway_request_duration_seconds_bucket"
HTTP_IN_FLIGHT = f"{GATEWAY}gateway_in_flight_requests"
RATE_LIMITED = f"{GATEWAY}gateway_rate_limited_total"
INGEST_QUEUE = f"{GATEWAY}kg_ingest_queue_depth"
INGEST_LAG = f"{GATEWAY}kg_ingest_consumer_lag"
DISPATCH_QUEUE = f"{GATEWAY}dispatch_queue_depth"
ENGINE_REQUESTS = f"{ENGINE}requests_total"
ENGINE_IN_FLIGHT = f"{ENGINE}in_flight_requests"
ENGINE_PERMITS = f"{ENGINE}inflight_permits_available"
ENGINE_BUSY = f"{ENGINE}busy_rejections_total"
GRAPH_NODES = f"{ENGINE}graph_nodes"
GRAPH_OPS = f"{ENGINE}graph_ops_total"
CHECKPOINT_AT = f"{ENGINE}checkpoint_last_success_timestamp_seconds"
CHECKPOINTS = f"{ENGINE}checkpoint_duration_seconds_count"
OVERFLOW = "__overflow__"  # the label of every graph after an engine's first 128
PROCESS_START = "process_start_time_seconds"

GATEWAY_SERIES = (
    SHARD_UP,
    SHARD_REQUESTS,
    BREAKER,
    HTTP_REQUESTS,
    HTTP_BUCKETS,
    HTTP_IN_FLIGHT,
    RATE_LIMITED,
    INGEST_QUEUE,
    INGEST_LAG,
    DISPATCH_QUEUE,
)
ENGINE_SERIES = (
    ENGINE_REQUESTS,
    ENGINE_IN_FLIGHT,
    ENGINE_PERMITS,
    ENGINE_BUSY,
    GRAPH_OPS,
    CHECKPOINT_AT,
    CHECKPOINTS,
)
# The labels that a process puts on each series itself. Any other was added by whatever scraped it.
OWN_LABELS = {
    SHARD_UP: ("endpoint",),
    SHARD_REQUESTS: ("endpoint", "outcome"),
    BREAKER: ("endpoint",),
    HTTP_REQUESTS: ("route", "method", "status"),
    HTTP_BUCKETS: ("route", "le"),
    RATE_LIMITED: ("tenant",),
    INGEST_QUEUE: ("backend",),
    INGEST_LAG: ("topic", "group"),
    ENGINE_REQUESTS: ("op",),
    GRAPH_OPS: ("graph",),
}


def under_both_names(names: Sequence[str]) -> list[str]:
    return [*names, *(RENAMED_ENGINE + name.removeprefix(ENGINE) for name in names if name.startswith(ENGINE))]


def old_name(name: str) -> str:
    return ENGINE + name.removeprefix(RENAMED_ENGINE) if name.startswith(RENAMED_ENGINE) else name


_READ = under_both_names((*GATEWAY_SERIES, *ENGINE_SERIES, PROCESS_START))
_WANTED = re.compile(rf"^(?:{'|'.join(_READ)})[{{ ].*", re.MULTILINE)


class Sample(NamedTuple):
    name: str
    labels: dict[str, str]
    value: float


def parse(body: bytes) -> list[Sample]:
    """Return the series that fleetctl uses. The others are skipped unparsed, as they are most of a scrape."""
    from prometheus_client.parser import text_string_to_metric_families

    text = body.decode(errors="replace").lstrip()
    if text and not re.match(r"#|[A-Za-z_:][\w:]*(\{.*\})? +[-+.\dNI]", text):
        what = "an HTML page" if text[0] == "<" else "not Prometheus text"
        raise SourceError(f"the metrics reply is {what}", "Check the address, and any proxy in between.")
    try:
        families = text_string_to_metric_families("\n".join(_WANTED.findall(text)))
        samples = [
            Sample(old_name(row.name), row.labels, float(row.value)) for family in families for row in family.samples
        ]
    except (ValueError, IndexError, OverflowError):
        raise SourceError("the metrics reply is malformed Prometheus text", "Check the source's log.") from None
    return [sample for sample in samples if math.isfinite(sample.value)]


async def parse_off_loop(body: bytes) -> list[Sample]:
    return parse(body) if len(body) < 1 << 16 else await asyncio.to_thread(parse, body)


async def of_an_engine(body: bytes) -> list[Sample]:
    """A page with none of an engine's series says nothing of its load. That must not read as no load."""
    samples = await parse_off_loop(body)
    if not any(sample.name.startswith(ENGINE) for sample in samples):
        raise SourceError(
            f"the metrics page has no series that begins {ENGINE} or {RENAMED_ENGINE}",
            "Check that the `metrics` address is the engine's own.",
        )
    return samples
