"""One host's agents, connection pool and workers. Residency and parallelism are separate axes."""

from console.sizing.model import Basis, Input, Model, Rule, Values
from console.support import text


def _remarks(values: Values) -> list[str]:
    remarks, rate = [], text.figure(float(values["arrival_rate"]))
    if values["latency_s"] is None:
        most = text.figure(min(values["throughput_per_s"], float(values["arrival_rate"])))
        remarks.append(
            f"Unstable: {rate} circuits a second arrive and at most {most} complete, so the queue only grows."
        )
    limit = int(values["max_connections"])
    if values["db_connections"] >= limit:
        remarks.append(
            f"The pools add up to {int(values['db_connections']):,} connections and must stay under the database's "
            f"max_connections of {limit:,}: past it, writes have been lost silently."
        )
    elif values["pool_needed"] * values["replicas"] >= limit:
        remarks.append(f"The pool needed would exceed the database's max_connections of {limit:,}: add a pooler.")
    return remarks


def _advice(values: Values) -> str:
    rate, queueing = text.figure(float(values["arrival_rate"])), text.percent(values["wait_target"])
    words = (
        f"Admit {int(values['admission_needed']):,} circuits on a pool of {int(values['pool_needed']):,} for {rate} "
        f"arrivals a second: with fewer of either, over {queueing} would have to queue there."
    )
    heap, host = (float(values[name]) for name in ("memory_bytes", "host_memory"))
    if heap > host:
        words += f" But the heap would be {text.size(heap)}, and the host has {text.size(host)}: spread the circuits."
    return words


MODEL = Model(
    name="runtime",
    about="one host's agents, pool and workers",
    scale="arrival_rate",
    chart="pool_needed",
    measured=("circuits", 5000),
    inputs=(
        Input("circuits", "5000", "circuits resident on the host"),
        Input("admitted", "50", "circuits running at once", most=100_000),
        Input("pool", "80", "connections in the pool", most=100_000),
        Input("arrival_rate", "20", "circuits arriving a second", "number", Basis.ASSUMED),
        Input("agents_per_circuit", "3", "agents in a circuit"),
        Input("parallel_agents", "3", "of them active together", most=20),
        Input("calls_per_circuit", "25", "store calls a circuit makes", "number"),
        Input("call_time", "150ms", "time a call holds a connection", "seconds", Basis.ASSUMED),
        Input("think_time", "300ms", "a circuit's time outside the store", "seconds", Basis.ASSUMED, zero=True),
        Input("wait_target", "20%", "share of arrivals that may queue", "share", Basis.ASSUMED),
        Input("replicas", "1", "hosts, each with such a pool", basis=Basis.ASSUMED),
        Input("max_connections", "100", "the database's limit"),
        Input("bytes_per_parked", "35kB", "memory of a resident agent", "bytes"),
        Input("bytes_per_active", "2.6MB", "memory of an active agent", "bytes"),
        Input("host_memory", "64GiB", "memory of the host", "bytes"),
        Input("cpu_per_turn", "5ms", "CPU time of a turn", "seconds", Basis.ASSUMED, zero=True),
        Input("workers", "10", "worker processes"),
        Input("worker_bytes", "30MB", "memory of a worker process", "bytes"),
        Input("container_bytes", "50MB", "memory of an agent's container", "bytes"),
    ),
    rules=(
        Rule("resident_agents", "circuits * agents_per_circuit", "resident agents"),
        Rule("running", "min(admitted, circuits)", "circuits running", need=False),
        Rule("active_agents", "running * parallel_agents", "active agents"),
        Rule("memory_bytes", "resident_agents * bytes_per_parked + active_agents * bytes_per_active", "heap", "bytes"),
        Rule(
            "store_s", "calls_per_circuit * call_time / parallel_agents", "store time an agent", "seconds", need=False
        ),
        Rule(
            "throughput_per_s",
            "closed_rate(active_agents, pool, store_s, think_time) / parallel_agents",
            "most circuits a second",
            "number",
        ),
        Rule("mean_latency_s", "running / throughput_per_s", "latency, gate full", "seconds"),
        Rule("wall_s", "circuits / throughput_per_s", "time to run them all", "seconds"),
        Rule("pool_load", "arrival_rate * calls_per_circuit * call_time", "pool load, erlangs", "number", need=False),
        Rule("wait_probability", "erlang_c(pool, pool_load)", "calls that queue", "share"),
        Rule(
            "latency_s",
            "if_below(arrival_rate, throughput_per_s,"
            " gated_latency(arrival_rate, running, think_time, pool, parallel_agents, calls_per_circuit, call_time))",
            "latency at that arrival",
            "seconds",
        ),
        Rule("pool_needed", "servers_for(pool_load, wait_target)", "pool needed"),
        Rule("admission_needed", "servers_for(arrival_rate * (think_time + store_s), wait_target)", "admission needed"),
        Rule("db_connections", "pool * replicas", "database connections"),
        Rule("connection_use", "db_connections / max_connections", "of the database's limit", "share", need=False),
        Rule("containers_memory_bytes", "resident_agents * container_bytes", "isolated in containers", "bytes"),
        Rule("workers_memory_bytes", "workers * worker_bytes", "isolated in workers", "bytes"),
    ),
    ceilings=(
        Rule("pool_use", "pool_load / pool", "pool"),
        Rule("gate_use", "arrival_rate * (think_time + store_s) / admitted", "admission"),
        Rule("worker_use", "arrival_rate * agents_per_circuit * cpu_per_turn / workers", "workers"),
        Rule("memory_use", "memory_bytes / host_memory", "memory"),
    ),
    advice=_advice,
    remarks=_remarks,
)
