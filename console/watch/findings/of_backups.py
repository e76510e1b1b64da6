"""Findings about a shard that has lost its graphs, and the backups that bring them back."""

from collections.abc import Iterator

from console.store.manifests import CLOCK_SLACK_S, BackupAge
from console.support import text
from console.support.command import Command
from console.watch.findings.rules import FleetFacts, fleet_rule
from console.watch.state import Finding, Severity


@fleet_rule
def graphs_lost(fleet: FleetFacts) -> Iterator[Finding]:
    for loss in fleet.state.losses:
        accept = Command("status", "--accept-loss", loss.shard)
        yield Finding(
            code="graphs_lost",
            severity=Severity.CRITICAL,
            subject=loss.shard,
            summary=f"{loss.shard} has lost its graphs, as on an empty disk: it had {loss.had:,}",
            next_step=(
                "If its old persist folder still exists, keep it. Restore from a backup, which keeps what clients "
                f"have written since. If the graphs were deleted on purpose, run {accept}."
            ),
            command=Command("snapshot", "restore", loss.backup or "BACKUP_DIR", "--lost", loss.shard),
            evidence=(
                f"seen with them at {text.timestamp(loss.seen_at)}",
                f"gone or nearly empty, in a sample: {text.some(loss.examples)}",
            ),
            shards=(loss.shard,),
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
        evidence=(backup.error or f"no whole backup within {text.duration(limit)} of {text.some(stale)}",),
    )


def _summary(backup: BackupAge, now: float) -> str:
    if backup.at and any(at and at > now + CLOCK_SLACK_S for at in backup.whole_at.values()):
        return "the newest backup is dated in the future, so a clock is wrong and its age is unknown"
    if backup.at:
        return f"the last whole backup is {text.age(now - backup.at)} old"
    if backup.error:
        return f"the backups in {backup.folder} cannot be read"
    return f"there is no whole backup of {text.some(backup.lacking, 2)}"
