"""Findings about our sources, and the operator's own panels."""

from collections.abc import Iterator

from console.support import text
from console.watch.findings.rules import DOCTOR, FleetFacts, fleet_rule
from console.watch.state import DoubtKind, Finding, FleetState, Severity, ShardState


@fleet_rule
def source_failed(fleet: FleetFacts) -> Iterator[Finding]:
    explained = _explained_elsewhere(fleet.state)
    for source in fleet.state.sources:
        if source.ok is not False or source.name in explained:
            continue
        name = source.name if source.name == "prometheus" else f"the {source.name}"
        last_heard = f"last answered at {text.clock(source.at)}" if source.at else "it has not answered"
        gives_the_list = source.name == "gateway" and not fleet.state.own_list and bool(fleet.state.endpoints)
        advice = "Its figures are missing meanwhile. Check that it is running, and its address and credentials."
        if gives_the_list:
            advice = f"Agents need it, and fleetctl goes by the list of shards that it last gave. {advice}"
        elif source.name == "backups":
            advice = "Backups cannot be made or restored there meanwhile. Check its disk, share or bucket."
        yield Finding(
            code="source_failed",
            severity=Severity.CRITICAL if gives_the_list else Severity.WARNING,
            subject=source.name,
            summary=f"cannot read {name}: {source.error}",
            next_step=advice,
            command=DOCTOR,
            evidence=(last_heard,),
        )


_DOUBTS = {  # what each means, and what to do
    DoubtKind.AMBIGUOUS: (
        "Prometheus holds several fleets, so its figures are not used until prometheus_labels picks one",
        "Set prometheus_labels = {labels} in the context, with this fleet's value.",
    ),
    DoubtKind.SHARED: (
        "Prometheus also holds another fleet, which fleetctl has told from yours by its shards",
        "To be sure that it reads only yours, set prometheus_labels = {labels} in the context.",
    ),
    DoubtKind.FOREIGN: (
        "Prometheus has series for none of our shards",
        "Check its address and prometheus_labels, and that the gateway spells the shards as our list does.",
    ),
    DoubtKind.PARTIAL: (
        "Prometheus's answer is partial, so its rates are not used and it may miss a fault",
        "Mend the store that it could not read.",
    ),
    DoubtKind.STALE: (
        "what Prometheus has is stale, so it is not used",
        "Check that it still scrapes the gateway. Scrape at least once a minute, or give fleetctl the gateway too.",
    ),
    DoubtKind.GATEWAY_DOWN: (
        "Prometheus cannot reach the gateway",
        "Check that the gateway is running, as agents need it. If it is, check the network from Prometheus to it.",
    ),
}


@fleet_rule
def prometheus_in_doubt(fleet: FleetFacts) -> Iterator[Finding]:
    scraped_by_us = any(source.name == "metrics" and source.ok for source in fleet.state.sources)
    we_ask_the_gateway = any(source.name == "gateway" for source in fleet.state.sources)
    for doubt in fleet.state.doubts:
        summary, advice = _DOUBTS[doubt.kind]
        we_know_better = {DoubtKind.STALE: scraped_by_us, DoubtKind.GATEWAY_DOWN: we_ask_the_gateway}
        harmless = doubt.kind is DoubtKind.SHARED or we_know_better.get(doubt.kind, False)
        yield Finding(
            code=doubt.kind,
            severity=Severity.INFO if harmless else Severity.WARNING,
            subject="prometheus",
            summary=summary,
            next_step=advice.format(labels=doubt.labels),
            command=DOCTOR,
            evidence=(doubt.detail,),
        )


def _explained_elsewhere(state: FleetState) -> set[str]:
    explained = {"engines"}  # the shards' own findings say it better
    if state.failed("gateway"):
        explained.add("metrics")
    if not all(shard.state is ShardState.UP and shard.verified for shard in state.shards):
        explained |= {"inventory", "engine metrics"}
    return explained


@fleet_rule
def panel_failed(fleet: FleetFacts) -> Iterator[Finding]:
    if fleet.state.failed("prometheus"):
        return
    for panel in fleet.state.panels:
        if panel.error:
            yield Finding(
                code="source_failed",
                severity=Severity.WARNING,
                subject=panel.title,
                summary=f"the panel {panel.title} cannot be relied on",
                next_step="Correct its query or its levels in the config, or mend what it reads.",
                command=DOCTOR,
                evidence=(panel.error,),
            )


@fleet_rule
def panel_past_its_limit(fleet: FleetFacts) -> Iterator[Finding]:
    for panel in fleet.state.panels:
        if panel.severity:
            value = "infinite" if panel.infinite else f"{text.figure(panel.value)} {panel.unit}".strip()
            limit = f"{text.figure(panel.limit)} {panel.unit}".strip()
            yield Finding(
                code="panel",
                severity=panel.severity,
                subject=panel.title,
                summary=f"{panel.title} is {value}, past its limit of {limit}",
                next_step="This is your team's own Prometheus query, from the config file. The console charts it.",
                command=DOCTOR,
                evidence=(panel.series or "the query's only series",),
            )


@fleet_rule
def engine_not_scraped(fleet: FleetFacts) -> Iterator[Finding]:
    """Where we probe the shards ourselves, we know better."""
    engines = fleet.state.unmatched_down
    if engines and not all(shard.verified for shard in fleet.state.shards):
        yield Finding(
            code="engine_not_scraped",
            severity=Severity.CRITICAL,
            subject="engines",
            summary=f"Prometheus cannot reach the engine at {text.some(engines)}, so a shard is probably down",
            next_step=(
                "Check that engine. Give each shard's address under `metrics`, so that fleetctl can name the shard."
            ),
            command=DOCTOR,
            evidence=("up == 0",),
        )
