"""A graph-engine fleet, on three independent axes: resident population, active concurrency and event throughput."""

from fractions import Fraction

from console.sizing.model import Basis, Input, Model, Resource, Rule

ENGINE_SHARDS = Rule("engine_shards", "ceil(residents / residents_per_engine_shard)", "engine shards")
ENGINE_HOSTS = Rule(
    "engine_hosts",
    "max(min(engine_shards, min_hosts), ceil(engine_shards / most_shards_per_host))",
    "hosts for them",
    need=False,
    billed=True,
)
SHARDS_PER_HOST = Rule(
    "shards_per_host", "ceil(engine_shards / max(1, engine_hosts))", "shards to a host", need=False, billed=True
)
_CONFIDENCE = Input(
    "confidence",
    "95%",
    "share of placements that must keep the headroom, from 50% to 99.9%",
    "share",
    Basis.ASSUMED,
    between=(Fraction(1, 2), Fraction(999, 1000)),
)

MODEL = Model(
    name="residents",
    about="a graph-engine fleet",
    scale="residents",
    chart="engine_shards",
    measured=("residents", 10_000),
    inputs=(
        Input("residents", "1M", "agents with stored state", basis=Basis.ASSUMED, zero=True),
        Input("active", "2%", "share of them running at once", "share", zero=True),
        Input("residents_per_engine_shard", "50k", "residents an engine shard holds"),
        Input("residents_per_pg_shard", "250k", "residents a Postgres shard holds"),
        Input("agents_per_worker", "25", "active agents a worker runs"),
        Input("workers_per_node", "8", "workers a node runs"),
        Input("events_per_agent", "2", "events a second from an active agent", "number", zero=True),
        Input("events_per_partition", "5k", "events a second a partition takes", "number"),
        Input("min_partitions", "3", "fewest Kafka partitions", zero=True),
        Input("sessions_per_partition", "1", "sessions that run at once on a partition of the agent-turn queue"),
        Input("min_turn_partitions", "6", "fewest partitions of that queue (AGENT_TURNS_PARTITIONS)", zero=True),
        Input("bytes_per_resident", "52KiB", "engine memory a resident takes", "bytes"),
        Input("host_memory", "64GiB", "memory of a host", "bytes"),
        Input("min_hosts", "3", "fewest hosts, so that one host's loss does not take every shard", basis=Basis.ASSUMED),
        Input("writes_per_shard", "5k", "writes a second an engine shard takes", "number"),
        Input(
            "headroom", "20%", "room to keep on the fullest shard and on each host", "share", Basis.ASSUMED, zero=True
        ),
        _CONFIDENCE,
        Input("tenants", None, "tenants in all, or with --live a change such as +50%"),
        Input("tenant_spread", "0.8", "sigma of log-normal tenant sizes", "number", Basis.ASSUMED, zero=True, most=5),
        Input("shards", None, "a shard count to price the move to", most=100_000),
    ),
    rules=(
        Rule("active_agents", "ceil(residents * active)", "active agents"),
        Rule("pg_shards", "ceil(residents / residents_per_pg_shard)", "Postgres shards"),
        ENGINE_SHARDS,
        Rule(
            "shard_memory_bytes",
            "min(host_memory, residents_per_engine_shard * bytes_per_resident)",
            "memory for each",
            "bytes",
            need=False,
            billed=True,
        ),
        Rule(
            "most_shards_per_host",
            "max(1, floor(host_memory * (1 - headroom) / shard_memory_bytes))",
            "most that a host holds",
            need=False,
        ),
        ENGINE_HOSTS,
        SHARDS_PER_HOST,
        Rule("workers", "ceil(active_agents / agents_per_worker)", "workers"),
        Rule("nodes", "ceil(workers / workers_per_node)", "worker nodes"),
        Rule("events_per_sec", "ceil(active_agents * events_per_agent)", "events a second"),
        Rule(
            "kafka_partitions", "max(min_partitions, ceil(events_per_sec / events_per_partition))", "Kafka partitions"
        ),
        Rule(
            "turn_partitions",
            "max(min_turn_partitions, ceil(active_agents / sessions_per_partition))",
            "turn-queue partitions",
            need=False,
            billed=True,
        ),
        Rule("memory_bytes", "residents * bytes_per_resident", "engine memory", "bytes", need=False),
        Rule("memory_hosts", "ceil(memory_bytes / host_memory)", "hosts, by memory", billed=False),
        Rule("engine_shards_for_writes", "ceil(events_per_sec / writes_per_shard)", "shards for writes", need=False),
    ),
    resources=(
        Resource(ENGINE_SHARDS.label, "engine_shards", "engine_shards"),
        Resource("Postgres shards", "pg_shards", "pg_shards"),
        Resource("workers", "workers", "workers"),
        Resource("nodes", "nodes", "nodes"),
        Resource("Kafka partitions", "kafka_partitions", "kafka_partitions"),
        Resource("host memory", "memory_hosts", "memory_hosts"),
        Resource("engine writes", "engine_shards_for_writes", "engine_shards"),
    ),
    advice=lambda _: "With no residents, no engine shard is needed.",
)
