"""Findings about the gateway: its daemon, its queues and its traffic."""

from collections.abc import Iterator

from console.support import text
from console.support.command import Command
from console.watch.findings.rules import DOCTOR, FleetFacts, fleet_rule, is_telling, with_tenants
from console.watch.history import GROWTH_WINDOW_S
from console.watch.state import Finding, Queue, Severity

_NO_SHARD_EXPLAINS_IT = "No shard seems to be the cause. Read the gateway's log, and check its database and models."
_CRITICAL_ERROR_SHARE = 0.2


@fleet_rule
def daemon_broken(fleet: FleetFacts) -> Iterator[Finding]:
    """One that was merely never started is common, and no fault."""
    daemon = fleet.state.fresh_daemon
    if daemon and daemon.error:
        yield Finding(
            code="daemon_broken",
            severity=Severity.CRITICAL,
            subject="daemon",
            summary=f"the gateway's daemon is broken: {daemon.error}",
            next_step="Read the gateway's log, then restart it.",
            command=DOCTOR,
            evidence=("running: false",),
        )


@fleet_rule
def queue_backlog(fleet: FleetFacts) -> Iterator[Finding]:
    daemon = fleet.state.fresh_daemon
    if daemon and daemon.error:  # that is the cause
        return
    for queue in fleet.state.queues:
        long = queue.depth >= fleet.limits.queue_depth
        growing = (queue.growth or 0) >= fleet.limits.queue_growth
        if long or (growing and not fleet.is_stalled):
            advice = (
                "Mend the failing shard first."
                if fleet.is_stalled
                else "Work is waiting, and none is lost. Check that the queue's consumers are running, or add some."
            )
            yield Finding(
                code="queue_backlog",
                severity=Severity.WARNING,
                subject=queue.name,
                summary=f"the {queue.name} is {'growing' if growing else 'long'}: {queue.depth:,.0f}",
                next_step=advice,
                command=Command("status"),
                evidence=tuple(_queue_evidence(queue, fleet)),
            )


def _queue_evidence(queue: Queue, fleet: FleetFacts) -> Iterator[str]:
    if queue.growth:
        yield f"up {queue.growth:,.0f} within {text.duration(GROWTH_WINDOW_S)}"
    yield f"the limit is {fleet.limits.queue_depth:,.0f}"
    if fleet.state.fresh_daemon and not fleet.state.fresh_daemon.running:
        yield "the daemon is not running"


@fleet_rule
def gateway_errors(fleet: FleetFacts) -> Iterator[Finding]:
    if not _traffic_is_telling(fleet) or not _has_too_many_errors(fleet):
        return
    share = fleet.state.traffic.error_share
    yield Finding(
        code="gateway_errors",
        severity=Severity.CRITICAL if share > _CRITICAL_ERROR_SHARE else Severity.WARNING,
        subject="gateway",
        summary=f"the gateway answers {share:.1%} of requests with a 5xx",
        next_step=_NO_SHARD_EXPLAINS_IT,
        command=DOCTOR,
        evidence=_traffic_evidence(fleet),
    )


@fleet_rule
def gateway_latency(fleet: FleetFacts) -> Iterator[Finding]:
    p99 = fleet.state.traffic.p99_s
    if not p99 or p99 <= fleet.limits.gateway_p99_s:
        return
    if _traffic_is_telling(fleet) and not _has_too_many_errors(fleet):
        yield Finding(
            code="gateway_latency",
            severity=Severity.WARNING,
            subject="gateway",
            summary=f"the gateway is slow: p99 {text.duration(p99)}",
            next_step=_NO_SHARD_EXPLAINS_IT,
            command=DOCTOR,
            evidence=_traffic_evidence(fleet),
        )


@fleet_rule
def rate_limited(fleet: FleetFacts) -> Iterator[Finding]:
    tenants = fleet.state.traffic.rate_limited
    if not tenants:
        return
    finding = Finding(
        code="rate_limited",
        severity=Severity.INFO,
        subject="gateway",
        summary="the gateway is rate-limiting tenants",
        next_step="Their extra requests get HTTP 429. If that load is wanted, raise GATEWAY_RATE_LIMIT on the gateway.",
        command=Command("status"),
        evidence=_traffic_evidence(fleet),
    )
    yield with_tenants(finding, tenants)


@fleet_rule
def gateway_workers(fleet: FleetFacts) -> Iterator[Finding]:
    workers = fleet.state.traffic.workers
    if workers < 2:
        return
    yield Finding(
        code="gateway_workers",
        severity=Severity.INFO,
        subject="gateway",
        summary=f"at least {workers} gateway workers answer, each with its own breakers and counters",
        next_step="Rates add up the workers seen and breakers show the worst. Scrape each with Prometheus to see all.",
        command=DOCTOR,
        evidence=("successive scrapes came from different processes",),
    )


@fleet_rule
def rates_unknown(fleet: FleetFacts) -> Iterator[Finding]:
    if fleet.state.traffic.mixed:
        yield Finding(
            code="rates_unknown",
            severity=Severity.WARNING,
            subject="metrics",
            summary="rates are unknown: several gateway workers answer one metrics address in turn",
            next_step="Give each worker a port of its own, or use prometheus_client's multiprocess mode.",
            command=DOCTOR,
            evidence=("its counters go up and down, or its start time changes back and forth",),
        )


def _traffic_is_telling(fleet: FleetFacts) -> bool:
    """Return whether there is enough of it, and it is not just the symptom of a shard."""
    traffic = fleet.state.traffic
    requests = (traffic.rate or 0) * traffic.window_s
    return is_telling(requests, traffic.error_share) and not fleet.a_shard_explains_the_traffic


def _has_too_many_errors(fleet: FleetFacts) -> bool:
    return fleet.state.traffic.error_share > fleet.limits.gateway_error_ratio


def _traffic_evidence(fleet: FleetFacts) -> tuple[str, ...]:
    traffic = fleet.state.traffic
    return (f"{text.rate(traffic.rate)} requests/s over {text.duration(traffic.window_s)}",)
