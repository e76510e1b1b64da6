"""Findings about our sources, and the operator's own panels."""

from collections.abc import Iterator

from console.support import text
from console.watch.findings.rules import DOCTOR, Fleet, fleet_rule
from console.watch.state import Finding, FleetState, Severity, ShardState


@fleet_rule
def source_failed(fleet: Fleet) -> Iterator[Finding]:
    explained = _explained_elsewhere(fleet.state)
    for source in fleet.state.sources:
        if source.ok is not False or source.name in explained:
            continue
        name = source.name if source.name == "prometheus" else f"the {source.name}"
        last_heard = f"last answered at {text.clock(source.at)}" if source.at else "it has not answered"
        yield Finding(
            code="source_failed",
            severity=Severity.WARNING,
            subject=source.name,
            summary=f"cannot read {name}: {source.error}",
            next_step="Test each source.",
            command=DOCTOR,
            evidence=(last_heard,),
        )


def _explained_elsewhere(state: FleetState) -> set[str]:
    explained = {"engines"}  # the shards' own findings say it better
    if state.failed("gateway"):
        explained.add("metrics")
    if not all(shard.state is ShardState.UP and shard.verified for shard in state.shards):
        explained |= {"inventory", "engine metrics"}
    return explained


@fleet_rule
def panel_failed(fleet: Fleet) -> Iterator[Finding]:
    if fleet.state.failed("prometheus"):
        return
    for panel in fleet.state.panels:
        if panel.error:
            yield Finding(
                code="source_failed",
                severity=Severity.WARNING,
                subject=panel.title,
                summary=f"the panel {panel.title} cannot be read",
                next_step="Correct its query in the config.",
                command=DOCTOR,
                evidence=(panel.error,),
            )


@fleet_rule
def panel_past_its_limit(fleet: Fleet) -> Iterator[Finding]:
    for panel in fleet.state.panels:
        if panel.severity:
            value = f"{text.figure(panel.value)} {panel.unit}".strip()
            limit = f"{text.figure(panel.limit)} {panel.unit}".strip()
            yield Finding(
                code="panel",
                severity=panel.severity,
                subject=panel.title,
                summary=f"{panel.title} is {value}, past its limit of {limit}",
                next_step="See its chart.",
                command=DOCTOR,
                evidence=(panel.series or "the query's only series",),
            )
