"""Findings about a shard that has lost its graphs, and the backups that bring them back."""

from collections.abc import Iterator
from dataclasses import replace

from console.store.manifests import CLOCK_SLACK_S, BackupAge
from console.support import text
from console.support.command import Command
from console.watch.findings.rules import DOCTOR, FleetFacts, fleet_rule, with_tenants
from console.watch.state import Finding, Loss, Severity


@fleet_rule
def graphs_lost(fleet: FleetFacts) -> Iterator[Finding]:
    for loss in fleet.state.losses:
        yield with_tenants(_offloaded(loss) if loss.is_offloaded else _lost(loss), loss.tenants)


def _lost(loss: Loss) -> Finding:
    accept = Command("status", "--accept-loss", loss.shard)
    lost = Finding(
        code="graphs_lost",
        severity=Severity.CRITICAL,
        subject=loss.shard,
        summary=f"{loss.shard} has lost its graphs (it had {loss.had:,}), as if it restarted on an empty disk",
        next_step=(
            "Restore from a backup, which keeps what clients have written since. Do not delete its old persist "
            f"folder, which may have newer data. If the graphs were deleted on purpose, run {accept}."
        ),
        command=Command("snapshot", "restore", loss.backup or "BACKUP_DIR", "--lost", loss.shard),
        evidence=(
            f"seen with them at {text.timestamp(loss.seen_at)}",
            f"gone or nearly empty, in a sample: {text.some(loss.examples)}",
        ),
        shards=(loss.shard,),
    )
    if loss.was_reported:
        found = f"a backup or a restore found that at {text.timestamp(loss.seen_at)}"
        summary = f"{loss.shard} has lost its graphs, and no restore of it has finished"
        advice = f"{lost.next_step} If the shard has its own disk back, run that too."
        return replace(lost, summary=summary, next_step=advice, evidence=(found,))
    if loss.was_evicted:
        lost = _erased(lost, loss, accept)
    if loss.backup is None:
        lost = replace(lost, next_step=f"{lost.next_step} Run that on this account too if another one restores it.")
    if loss.plan is None:
        return lost
    return replace(
        lost,
        summary=f"{loss.shard} came back with an empty or older disk, in the middle of a rebalance",
        next_step=(
            "The graphs that were moved there are still on their old shards, or in the archive. Run the rebalance's "
            "cleanup, which deletes nothing that this shard lacks, and says how to bring each back. "
            f"For any other graphs that it had, run {lost.command}."
        ),
        command=Command("rebalance", "cleanup", loss.plan),
        evidence=("it no longer has the record that the rebalance keeps on every shard",),
    )


def _erased(lost: Finding, loss: Loss, accept: Command) -> Finding:
    restore = "Restore from a backup, which keeps what clients have written since."
    if loss.examples:
        return replace(
            lost,
            summary=f"{loss.shard} has erased data that it evicted, so {text.some(loss.examples)} lost nodes",
            next_step=f"{restore} If clients deleted those nodes, run {accept}.",
            evidence=lost.evidence[:1],
        )
    return replace(
        lost,
        summary=f"{loss.shard} probably erased data that it evicted, before it restarted",
        next_step=f"{restore} If you have no backup, run {accept}.",
        evidence=(
            f"it evicted nodes and checkpointed by itself, some time after {text.timestamp(loss.seen_at)}",
            "counts of nodes do not show which of its tenants lost any",
        ),
    )


def _offloaded(loss: Loss) -> Finding:
    accept = Command("status", "--accept-loss", loss.shard)
    return Finding(
        code="graphs_offloaded",
        severity=Severity.WARNING,
        subject=loss.shard,
        summary=f"{loss.shard} seems to have offloaded its idle graphs, and a checkpoint erases those",
        next_step=(
            "Its disk was not replaced. If the engine sets EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS, kill -9 it and start it "
            f"without that. If it does not, clients have emptied those graphs: run {accept}."
        ),
        command=Command("graphs", "--shard", loss.shard),
        evidence=(f"empty in memory, with writes logged on its disk: {text.some(loss.examples)}",),
        shards=(loss.shard,),
    )


@fleet_rule
def loss_check_off(fleet: FleetFacts) -> Iterator[Finding]:
    if fleet.state.cannot_remember:
        yield Finding(
            code="loss_check_off",
            severity=Severity.WARNING,
            subject="state",
            summary="fleetctl would not notice a lost disk, as it cannot write to its state folder",
            next_step="Make that folder writable, or set XDG_STATE_HOME to one that is.",
            command=DOCTOR,
            evidence=(f"it notes what each shard holds in {fleet.state.cannot_remember}",),
        )


@fleet_rule
def backup_stale(fleet: FleetFacts) -> Iterator[Finding]:
    backup, now, limit = fleet.state.backup, fleet.state.at, fleet.limits.backup_age_s
    if backup is None:
        return
    stale = [shard for shard, at in backup.whole_at.items() if at is None or not -CLOCK_SLACK_S <= now - at <= limit]
    if backup.at and not stale:
        return
    others_are_fresh = len(stale) < len(backup.whole_at)
    never_saved_whole = stale == backup.lacking
    why = "Find out why its schedule did not."
    if others_are_fresh and never_saved_whole:
        why = "A new shard has none yet; for an old one, that run says what fails."
    yield Finding(
        code="backup_stale",
        severity=Severity.WARNING,
        subject="backup",
        summary=_summary(backup, now),
        next_step=f"Back the fleet up. {why}",
        command=Command("snapshot", "save", "--all", "-o", backup.folder),
        evidence=(backup.error or f"no complete backup within {text.duration(limit)} of {text.some(stale)}",),
    )


def _summary(backup: BackupAge, now: float) -> str:
    if backup.at and any(at and at > now + CLOCK_SLACK_S for at in backup.whole_at.values()):
        return "the newest backup is dated in the future, so a clock is wrong and its age is unknown"
    if backup.at:
        return f"the last complete backup is {text.age(now - backup.at)} old"
    if backup.error:
        return f"the backups in {backup.folder} cannot be read"
    return f"there is no complete backup of {text.some(backup.lacking, 2)}"
