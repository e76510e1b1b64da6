"""Concurrent agents on Postgres, NATS and Kafka."""

import math
from collections.abc import Iterator

from console.sizing.model import Basis, Input, Model, Resource, Rule, Values
from console.support import text

_TIERS = (
    (50_000, "Tier 1: one Postgres, with partitions and batching."),
    (500_000, "Tier 2: add NATS, read replicas for 70% of reads, and a pooler."),
    (math.inf, "Tier 3: shard the control plane, and add an LLM router and Kafka."),
)


def _remarks(values: Values) -> list[str]:
    remarks = [next(words for bound, words in _TIERS if values["agents"] <= bound)]
    if values["peak_turns_per_minute"] > values["turns_per_minute"]:
        times = float(values["peak_turns_per_minute"] / values["turns_per_minute"])
        remarks.append(
            f"The peak turn rate needs {times:.3g} times the keys ({int(values['peak_llm_keys']):,}) and makes "
            f"{text.figure(float(values['peak_durable_events_per_sec']))} durable events a second. The published plan "
            "gives a million agents 100 keys and 500,000 events a second, which fit neither that peak nor each other."
        )
    remarks.append(
        "Kafka storage follows from event_size. The published 300 GB for 7 days of 500,000 events a second would be "
        "one byte an event. LLM spend, put at $0.5M to $5M a month for a million agents, is not in the cost."
    )
    return remarks


def _advice(values: Values) -> str:
    workers = text.plural(int(values["workers"]), "worker")
    shards = text.plural(int(values["pg_shards"]), "Postgres shard")
    cost, storage = (f"${float(values[name]):,.0f}" for name in ("monthly_cost_usd", "storage_cost_usd"))
    load = text.plural(int(values["agents"]), "concurrent agent")
    words = f"Run {workers} and {shards} for {load}, at {cost} a month and {storage} for storage, before LLMs."
    return " ".join([words, *_past_one_machine(values)])


def _past_one_machine(values: Values) -> Iterator[str]:
    each, most = values["pg_bytes_per_shard"], values["max_pg_storage"]
    if each > most:
        shards, retention = math.ceil(values["pg_storage_bytes"] / most), float(values["pg_retention"] * most / each)
        yield (
            f"But each Postgres shard would hold {text.size(float(each))}, and one machine holds "
            f"{text.size(float(most))}: run {shards:,} of them, or keep events for only {text.age(retention)}."
        )
    inserts = values["durable_events_per_sec"] / max(1, values["pg_shards"])
    if inserts > values["max_batched_inserts"]:
        shards = math.ceil(values["durable_events_per_sec"] / values["max_batched_inserts"])
        yield (
            f"Each Postgres shard would get {text.figure(float(inserts))} inserts a second, which is more than one "
            f"machine takes even in batches: run {shards:,} of them."
        )
    if values["connections_per_shard"] > values["max_connections"]:
        yield f"One server takes only {int(values['max_connections']):,} connections: lower connections_per_shard."


MODEL = Model(
    name="platform",
    about="concurrent agents on Postgres, NATS and Kafka",
    scale="agents",
    chart="monthly_cost_usd",
    inputs=(
        Input("agents", "1M", "concurrent agents", basis=Basis.ASSUMED, zero=True),
        Input("turns_per_minute", "1", "turns a minute an agent takes", "number"),
        Input("peak_turns_per_minute", "60", "the same at the peak", "number"),
        Input("event_size", "1kB", "size of a durable event", "bytes", Basis.ASSUMED),
        Input("tasks_per_worker", "1000", "agents a worker runs"),
        Input("worker_memory", "500MB", "memory of a worker", "bytes"),
        Input("agents_per_pg_shard", "250k", "agents a Postgres shard serves"),
        Input("agents_per_control_plane", "250k", "agents a control plane serves"),
        Input("connections_per_shard", "200", "pooled connections to a shard"),
        Input("max_connections", "500", "connections one server takes"),
        Input("messages_per_nats_node", "1M", "messages a second a NATS node takes"),
        Input("min_nats_nodes", "3", "fewest NATS nodes"),
        Input("requests_per_key", "10k", "requests a minute an LLM key allows"),
        Input("sse_share", "10%", "share of agents being streamed", "share", zero=True),
        Input("sse_stream_size", "8kB", "memory of a stream", "bytes"),
        Input("sse_per_control_plane", "25k", "streams a control plane serves"),
        Input("ephemeral_per_turn", "50", "ephemeral events a turn makes", "number", zero=True),
        Input("durable_per_turn", "12", "durable events a turn makes", "number", zero=True),
        Input("events_per_partition", "5k", "events a second a partition takes", "number"),
        Input("min_partitions", "3", "fewest Kafka partitions", zero=True),
        Input("kafka_retention", "7d", "how long Kafka keeps events", "seconds"),
        Input("pg_retention", "90d", "how long Postgres keeps them", "seconds"),
        Input("worker_cost", "125", "$ a month for a worker", "number", zero=True),
        Input("shard_cost", "2000", "$ a month for a Postgres shard", "number", zero=True),
        Input("control_plane_cost", "500", "$ a month for a control plane", "number", zero=True),
        Input("nats_cost", "1000", "$ a month for three NATS nodes", "number", zero=True),
        Input("storage_cost", "80", "$ a month for a terabyte of disk", "number", Basis.ASSUMED, zero=True),
        Input("max_pg_storage", "64TB", "disk that one Postgres server can have", "bytes", Basis.ASSUMED, most=10**18),
        Input("max_inserts", "100k", "inserts a second a server takes"),
        Input("max_batched_inserts", "2M", "the same, batched"),
        Input("max_notify", "50k", "NOTIFY a second a server takes"),
        Input("max_valkey", "200k", "Valkey pub/sub messages a second"),
        Input("max_untuned_sse", "10k", "streams an untuned instance serves"),
        Input("max_pending", "100k", "pending tasks before claiming slows"),
        Input("pending_share", "10%", "share of agents with a task pending", "share", Basis.ASSUMED, zero=True),
    ),
    rules=(
        Rule("workers", "ceil(agents / tasks_per_worker)", "workers"),
        Rule("worker_memory_bytes", "workers * worker_memory", "their memory", "bytes", need=False),
        Rule("pg_shards", "ceil(agents / agents_per_pg_shard)", "Postgres shards"),
        Rule("db_connections", "pg_shards * connections_per_shard", "database connections"),
        Rule("sse_connections", "ceil(agents * sse_share)", "SSE streams"),
        Rule(
            "control_planes",
            "max(ceil(agents / agents_per_control_plane), ceil(sse_connections / sse_per_control_plane))",
            "control planes",
        ),
        Rule(
            "sse_bytes_per_plane",
            "sse_connections * sse_stream_size / max(1, control_planes)",
            "SSE memory a plane",
            "bytes",
            need=False,
        ),
        Rule("turns_per_sec", "agents * turns_per_minute / 60", "turns a second", "number", need=False),
        Rule("ephemeral_events_per_sec", "turns_per_sec * ephemeral_per_turn", "ephemeral events/s", need=False),
        Rule("durable_events_per_sec", "turns_per_sec * durable_per_turn", "durable events/s", need=False),
        Rule(
            "nats_nodes", "max(min_nats_nodes, ceil(ephemeral_events_per_sec / messages_per_nats_node))", "NATS nodes"
        ),
        Rule("llm_keys", "ceil(agents * turns_per_minute / requests_per_key)", "LLM keys"),
        Rule(
            "kafka_partitions",
            "max(min_partitions, ceil(durable_events_per_sec / events_per_partition))",
            "Kafka partitions",
        ),
        Rule(
            "kafka_storage_bytes",
            "ceil(durable_events_per_sec * event_size * kafka_retention)",
            "Kafka storage",
            "bytes",
        ),
        Rule(
            "pg_storage_bytes", "ceil(durable_events_per_sec * event_size * pg_retention)", "Postgres storage", "bytes"
        ),
        Rule("pg_bytes_per_shard", "pg_storage_bytes / max(1, pg_shards)", "on each shard", "bytes", False, True),
        Rule(
            "monthly_cost_usd",
            "ceil(workers * worker_cost + pg_shards * shard_cost + control_planes * control_plane_cost"
            " + nats_nodes * nats_cost / 3)",
            "$ a month, machines",
        ),
        Rule(
            "storage_cost_usd",
            "ceil((kafka_storage_bytes + pg_storage_bytes) * storage_cost / 10**12)",
            "$ a month, storage",
            need=False,
            billed=True,
        ),
        Rule(
            "peak_llm_keys", "ceil(agents * peak_turns_per_minute / requests_per_key)", "LLM keys at peak", need=False
        ),
        Rule(
            "peak_durable_events_per_sec",
            "agents * peak_turns_per_minute / 60 * durable_per_turn",
            "durable/s at peak",
            need=False,
        ),
    ),
    resources=(
        Resource("workers", "workers", "workers"),
        Resource("Postgres shards", "pg_shards", "pg_shards"),
        Resource("control planes", "control_planes", "control_planes"),
        Resource("NATS nodes", "nats_nodes", "nats_nodes"),
        Resource("LLM keys", "llm_keys", "llm_keys"),
        Resource("Kafka partitions", "kafka_partitions", "kafka_partitions"),
    ),
    ceilings=(
        Rule("inserts", "durable_events_per_sec / max(1, pg_shards) / max_inserts", "Postgres inserts"),
        Rule("batched", "durable_events_per_sec / max(1, pg_shards) / max_batched_inserts", "batched inserts"),
        Rule("notify", "ephemeral_events_per_sec / max(1, pg_shards) / max_notify", "NOTIFY, if used for events"),
        Rule("valkey", "ephemeral_events_per_sec / max_valkey", "Valkey pub/sub, if used for events"),
        Rule("sse", "sse_connections / max(1, control_planes) / max_untuned_sse", "SSE on an untuned instance"),
        Rule("disk", "pg_bytes_per_shard / max_pg_storage", "disk of a Postgres shard"),
        Rule("connections", "connections_per_shard / max_connections", "connections to a shard"),
        Rule("claiming", "agents * pending_share / max(1, pg_shards) / max_pending", "task claiming"),
    ),
    advice=_advice,
    remarks=_remarks,
)
