"""Findings about a shard that has lost its graphs, and the backups that bring them back."""

from collections.abc import Iterator
from dataclasses import replace

from console.store.backup_status import BackupAge
from console.store.loss_cause import Cause
from console.store.manifests import CLOCK_SLACK_S
from console.support import text
from console.support.command import Command
from console.watch.findings.rules import DOCTOR, FleetFacts, fleet_rule, with_tenants
from console.watch.state import Finding, Loss, Severity
from probes.placement import tenant_of

_RESTORE = "Restore from a backup, which keeps what clients have written since."
_ADVICE = {
    Cause.NEW_DISK: f"If its own disk is still there, start its engine on that. Otherwise: {_RESTORE}",
    Cause.OLDER_DISK: f"If its newer disk is still there, start its engine on that. Otherwise: {_RESTORE}",
    Cause.EVICTED: f"{_RESTORE} If its engine was killed in time, the next backup finds the rows, and ends this.",
    Cause.DROPPED: f"Its tenants now find empty graphs on the other shards. {_RESTORE}",
}


@fleet_rule
def graphs_lost(fleet: FleetFacts) -> Iterator[Finding]:
    for loss in fleet.state.losses:
        yield with_tenants(_offloaded(loss) if loss.is_offloaded else _lost(loss), loss.tenants)


def _lost(loss: Loss) -> Finding:
    accept = Command("status", "--accept-loss", loss.shard)
    advice = _ADVICE.get(loss.cause, _RESTORE) if loss.is_recorded else _RESTORE
    if loss.is_recorded and loss.cause is not Cause.EVICTED:
        recover = Command("recover", loss.shard, *(("--backups", loss.backup) if loss.backup else ()))
        advice += f" {recover} does the same."
    restore = Command("snapshot", "restore", loss.backup or "BACKUP_DIR")
    scope = [word for graph in loss.to_merge for word in ("--graph", graph)]
    what = loss.cause.words
    if loss.cause is Cause.EVICTED and not loss.is_recorded:
        what = "has probably erased data that it evicted before its restart"
    evidence = [f"found at {text.timestamp(loss.seen_at)}"] if loss.seen_at else []
    evidence += [f"it had {text.some(loss.examples)}"] if loss.examples else []
    lost = Finding(
        code="graphs_lost",
        severity=Severity.CRITICAL,
        subject=loss.shard,
        summary=f"{loss.shard} {what}",
        next_step=f"{advice} Keep any old persist folder. If nothing that it lacks is wanted, run {accept}.",
        command=restore.plus(*scope, "--merge") if scope else restore.plus("--lost", loss.shard),
        evidence=tuple(evidence) or ("its disk is not the one in the fleet's record",),
        shards=(loss.shard,),
    )
    if loss.plan is None:
        return lost
    return replace(
        lost,
        summary=f"{lost.summary}, in the middle of a rebalance",
        next_step=(
            "The graphs that were moved there are still on their old shards, or in the archive. Run the rebalance's "
            "cleanup, which deletes nothing that this shard lacks, and says how to bring each back. "
            f"Then, for any other graphs that it had, run {lost.command}. If it had none, run {accept}."
        ),
        command=Command("rebalance", "cleanup", loss.plan),
    )


def _offloaded(loss: Loss) -> Finding:
    accept = Command("status", "--accept-loss", loss.shard)
    restore = Command("snapshot", "restore", loss.backup or "BACKUP_DIR", "--lost", loss.shard)
    return Finding(
        code="graphs_offloaded",
        severity=Severity.CRITICAL,
        subject=loss.shard,
        summary=f"every tenant's graph on {loss.shard} is empty, though its disk has logged writes to them",
        next_step=(
            "If the engine sets EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS, it has offloaded them, and a checkpoint erases "
            f"them. Then kill -9 it, and start it without that setting. If it does not, run {restore}. "
            f"If clients emptied them on purpose, run {accept}."
        ),
        command=Command("graphs", "--shard", loss.shard),
        evidence=(f"empty in memory, with writes logged on its disk: {text.some(loss.examples)}",),
        shards=(loss.shard,),
    )


@fleet_rule
def graphs_emptied(fleet: FleetFacts) -> Iterator[Finding]:
    for changed in (each for each in fleet.state.changed if each.emptied):
        accept, verb = Command("status", "--accept-loss", changed.shard), "are" if changed.emptied[1:] else "is"
        finding = Finding(
            code="graphs_emptied",
            severity=Severity.WARNING,
            subject=changed.shard,
            summary=f"{text.some(changed.emptied)} had content when backed up, and {verb} empty now",
            next_step=(
                "A client may have cleared such a graph. Or the engine has dropped it, as 2.23 does under its memory "
                "budget or with cold offload. If it sets EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS, kill -9 it, and start it "
                f"without that. Otherwise restore the graph from a backup. If it should be empty, run {accept}."
            ),
            command=Command("snapshot", "restore", changed.backup or "BACKUP_DIR", "--lost", changed.shard),
            evidence=(f"on {changed.shard}",),
            shards=(changed.shard,),
        )
        tenants = (tenant_of(graph, fleet.state.default_graph) for graph in changed.emptied)
        yield with_tenants(finding, filter(None, tenants))


@fleet_rule
def graphs_deleted(fleet: FleetFacts) -> Iterator[Finding]:
    changed = [each for each in fleet.state.changed if each.deleted]
    if deleted := sorted({graph for each in changed for graph in each.deleted}):
        yield Finding(
            code="graphs_deleted",
            severity=Severity.INFO,
            subject="deleted graphs",
            summary=f"{text.some(deleted)} {'has' if len(deleted) == 1 else 'have'} been deleted lately",
            next_step="Nothing shows that a disk was lost. If a client deleted one by mistake, a backup may have it.",
            command=Command("snapshot", "list", changed[0].backup or "BACKUP_DIR", "--graph", changed[0].deleted[0]),
            evidence=tuple(f"from {each.shard}: {text.some(each.deleted)}" for each in changed[:5]),
        )


@fleet_rule
def loss_check_off(fleet: FleetFacts) -> Iterator[Finding]:
    if fleet.state.cannot_remember:
        yield Finding(
            code="loss_check_off",
            severity=Severity.WARNING,
            subject="state",
            summary="a lost disk would go unnoticed, as the shards keep no record and our state folder is unwritable",
            next_step=f"Run {Command('adopt')}, which begins the record. Or make that folder writable.",
            command=DOCTOR,
            evidence=(f"it notes what each shard holds in {fleet.state.cannot_remember}",),
        )


@fleet_rule
def backup_failed(fleet: FleetFacts) -> Iterator[Finding]:
    if fleet.state.backup_fault:
        yield Finding(
            code="backup_failed",
            severity=Severity.WARNING,
            subject="backup",
            summary="the last scheduled backup, prune or test restore did not complete",
            next_step="Mend the cause. The next backup runs by itself, or this command takes one now.",
            command=Command("snapshot", "save", "--all"),
            evidence=(fleet.state.backup_fault,),
        )


@fleet_rule
def proof_failed(fleet: FleetFacts) -> Iterator[Finding]:
    backup = fleet.state.backup
    if backup and backup.proof and backup.proof.fault:
        yield Finding(
            code="proof_failed",
            severity=Severity.WARNING,
            subject="backup",
            summary="the last test restore failed, so the backups may not restore",
            next_step="Mend the cause, take a backup, and test it again.",
            command=Command("snapshot", "verify", backup.folder, "--restore"),
            evidence=(str(backup.proof),),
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
        evidence=(f"no complete backup within {text.duration(limit)} of {text.some(stale)}",),
    )


def _summary(backup: BackupAge, now: float) -> str:
    if backup.at and any(at and at > now + CLOCK_SLACK_S for at in backup.whole_at.values()):
        return "the newest backup is dated in the future, so a clock is wrong and its age is unknown"
    if backup.at:
        return f"the last complete backup is {text.age(now - backup.at)} old"
    return f"there is no complete backup of {text.some(backup.lacking, 2)}"
