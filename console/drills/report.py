"""What a drill saw, beside what the runtime model predicted."""

import statistics
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from console.drills.calibrate import figure
from console.drills.provider import ProviderCounts
from console.drills.scenario import Drill
from console.drills.workers import Workers
from console.settings.calibration import Calibration, Figure
from console.sizing.answer import answer
from console.sizing.scenario import Scenario
from console.support import text
from console.watch.state import Finding
from engine_stub.workload import AGENTS, CALLS_PER_CIRCUIT
from probes.errors import FleetError

FORMAT = 1
_RIG_BOUND = 0.85  # of a core


@dataclass
class Observed:
    admitted: int
    tally: ProviderCounts
    workers: Workers
    latencies: list[float] = field(default_factory=list)
    failures: Counter[str] = field(default_factory=Counter)
    failed_tenants: Counter[str] = field(default_factory=Counter)
    findings: dict[tuple[str, str], Finding] = field(default_factory=dict)  # as each was first raised
    events: list[str] = field(default_factory=list)
    call_s: float = 0
    wall_s: float = 0
    rig_cpu_s: float = 0
    peak_active: int = 0
    memory_bytes: int = 0
    lost_writes: int = 0
    rebalanced: bool | None = None

    @property
    def ended(self) -> int:
        return len(self.latencies) + self.failures.total()


def _predict(drill: Drill, seen: Observed, model_s: float) -> dict[str, float]:
    think = len(AGENTS) * (model_s + (drill.turns.cpu if drill.turns.workers else 0))
    inputs = {
        "circuits": drill.circuits,
        "admitted": seen.admitted,
        "pool": drill.store.pool,
        "parallel_agents": 1,
        "calls_per_circuit": CALLS_PER_CIRCUIT,
        "call_time": f"{seen.call_s:.6f}",
        "think_time": f"{think:.6f}",
    }
    values = answer(Scenario("runtime", {name: str(value) for name, value in inputs.items()})).values
    return {key: float(values[key]) for key in ("throughput_per_s", "mean_latency_s")}


def of_run(drill: Drill, seen: Observed, model_s: float) -> dict[str, Any]:
    times, counts, seconds = sorted(seen.latencies), seen.tally.counts, seen.tally.seconds
    measured = {
        "throughput_per_s": len(times) / seen.wall_s,
        "mean_latency_s": statistics.fmean(times) if times else None,
    }
    predicted = _predict(drill, seen, model_s)
    shares = {name: spent / sum(seconds.values()) for name, spent in sorted(seconds.items(), key=lambda row: -row[1])}
    bottleneck = next(iter(shares))
    if bottleneck in ("store", "model") and seen.rig_cpu_s > _RIG_BOUND * seen.wall_s:
        bottleneck = "rig"  # this process's one core, and nothing that the scenario describes
    return {
        "circuits": drill.circuits,
        "admitted": seen.admitted,
        "completed": len(times),
        "failures": dict(seen.failures),
        "failed_tenants": dict(seen.failed_tenants.most_common()),
        "findings": [_finding(finding) for finding in seen.findings.values()],
        "lost_writes": seen.lost_writes,
        "p50_s": times[len(times) // 2] if times else None,
        "p99_s": times[len(times) * 99 // 100] if times else None,
        **measured,
        "wall_s": seen.wall_s,
        "resident_agents": drill.circuits * len(AGENTS),
        "peak_active": seen.peak_active,
        "memory_bytes": seen.memory_bytes,
        "retries": counts["retries"],
        "fallbacks": counts["fallbacks"],
        "store_calls": counts["store calls"],
        "store_retries": counts["store retries"],
        "store_call_s": seconds["store"] / max(1, counts["store calls"]),
        "unloaded_call_s": seen.call_s,
        "pool_wait_s": seconds["pool"] / max(1, counts["store calls"]),
        "tokens": counts["tokens"],
        "injected": {name.removeprefix("injected "): n for name, n in sorted(counts.items()) if "injected" in name},
        "time_shares": {name: share for name, share in shares.items() if share >= 0.001},
        "bottleneck": bottleneck,
        "prediction": predicted,
        "prediction_error": {key: predicted[key] / value - 1 if value else None for key, value in measured.items()},
        "turns": _turns(seen.workers),
        "rebalanced": seen.rebalanced,
        "events": seen.events,
    }


def _finding(finding: Finding) -> dict[str, str]:
    return {key: getattr(finding, key) for key in ("code", "severity", "subject", "summary")}


def _turns(workers: Workers) -> dict[str, Any] | None:
    whole = [turn for turn in workers.measured if not turn["ended"]]
    if not workers.measured:
        return None
    sources = {
        "cpu_per_turn": ("cpu_s", "seconds"),
        "bytes_per_active": ("memory_bytes", "bytes"),
        "worker_bytes": ("rss_bytes", "bytes"),
    }
    return {
        "count": len(workers.measured),
        "ended_at_quota": dict(Counter(turn["tenant"] for turn in workers.measured if turn["ended"])),
        "figures": {
            name: vars(figure([t[key] for t in whole], unit)) for name, (key, unit) in sources.items() if whole
        },
        "cpu_quotas_s": {tenant: float(quota) for tenant, quota in workers.quotas.items()},
        "cpu_quota_total_s": float(sum(workers.quotas.values())),
    }


def calibration(report: dict[str, Any]) -> Calibration:
    if not (report["turns"] and report["turns"]["figures"]):
        raise FleetError(
            "this drill measured no whole turn", "Set turns.workers in the scenario, as runaway-agent does."
        )
    return Calibration(
        subject=f"the synthetic turns of the drill {report['scenario']}",
        measured_at=text.timestamp(time.time()),
        figures={name: Figure(**values) for name, values in report["turns"]["figures"].items()},
        scale={"circuits": report["circuits"]},
    )


def table(report: dict[str, Any]) -> list[list[str]]:
    """Return a row for each figure, with a column for each run."""

    def against(run: dict[str, Any], key: str, shown: str) -> str:
        error = run["prediction_error"][key]
        return shown + ("" if error is None else f" ({error:+.0%})")

    def counted(counts: dict[str, int]) -> str:
        return ", ".join(f"{name} ({number:,})" for name, number in counts.items()) or "none"

    def cells(run: dict[str, Any]) -> dict[str, str]:
        predicted, turns = run["prediction"], run["turns"]
        row = {
            "admitted": f"{run['admitted']:,} (peak {run['peak_active']:,} of {run['resident_agents']:,} agents)",
            "completed": f"{run['completed']:,} of {run['circuits']:,} in {text.duration(run['wall_s'])}",
            "failed": counted(run["failures"]),
            "lost writes": f"{run['lost_writes']:,}",
            "p50, p99": f"{text.duration(run['p50_s'])}, {text.duration(run['p99_s'])}",
            "mean latency": text.duration(run["mean_latency_s"]),
            "  predicted": against(run, "mean_latency_s", text.duration(predicted["mean_latency_s"])),
            "circuits/s": text.figure(run["throughput_per_s"]),
            "  predicted ": against(run, "throughput_per_s", text.figure(predicted["throughput_per_s"])),
            "injected": counted(run["injected"]),
            "recovery": f"{run['retries']:,} retries, {run['fallbacks']:,} fallbacks",
            "pool wait": f"{text.duration(run['pool_wait_s'])} a call",
            "time went to": ", ".join(f"{name} {share:.0%}" for name, share in [*run["time_shares"].items()][:3]),
            "bottleneck": run["bottleneck"],
            "memory": text.size(run["memory_bytes"]),
        }
        if turns:
            cpu, memory = (turns["figures"].get(key, {}).get("value") for key in ("cpu_per_turn", "bytes_per_active"))
            row["a turn"] = f"{text.duration(cpu)} of CPU, {text.size(memory)}"
            row["over quota"] = counted(turns["ended_at_quota"])
        return row

    columns = [cells(run) for run in report["runs"]]
    return [[name, *(column.get(name, "") for column in columns)] for name in columns[-1]]


def notes(report: dict[str, Any]) -> list[str]:
    scale = f"Time scale {report['time_scale']:g}: model latency, retries, cooldowns and outages took that share of"
    lines = [event for run in report["runs"] for event in run["events"]]
    for run in report["runs"]:
        if run["failed_tenants"]:
            tenants = [f"{tenant} ({circuits:,})" for tenant, circuits in run["failed_tenants"].items()]
            lines.append(f"Tenants with failed circuits: {text.some(tenants, 12)}.")
        lines += [f"The console raised, as {each['severity']}: {each['summary']}" for each in run["findings"]]
    if not any(run["findings"] for run in report["runs"]):
        lines.append("The console raised no finding.")
    if report["failures"]:
        lines.append("The runtime model knows nothing of failed circuits, so expect it to miss.")
    if report["bottleneck"] == "store" and report["store_call_s"] > 2 * report["unloaded_call_s"]:
        loaded, alone = (text.duration(report[key]) for key in ("store_call_s", "unloaded_call_s"))
        lines.append(f"A store call took {loaded} under load and {alone} alone, which is all that the prediction knew.")
    return [*lines, f"{scale} their stated time. Engine {report['engine']}, seed {report['seed']}."]
