"""snapshot prune."""

import shutil
import time
from collections.abc import Mapping
from typing import Any

import click

from console.backup import prune, retention
from console.backup.retention import PERIODS, PrunePlan, RetentionPolicy
from console.cli import backups, output
from console.cli.options import PLACE, Callback, NumberType, confirm, fleet_options, json_option, yes_option
from console.cli.sections import SectionedCommand
from console.settings.resolve import Settings
from console.store import audit
from console.store.backup_folder import BackupFolder
from console.support import text
from console.support.numbers import DAY_S
from console.support.places import Place

_USUAL_S = 30 * DAY_S


def _period_options(command: Callback) -> Callback:
    for period, unit in reversed(list(zip(PERIODS, ("hours", "days", "weeks", "months"), strict=True))):
        words = f"Keep the last backup of each of the last N {unit} that have one."
        command = click.option(f"--keep-{period}", period, type=NumberType("count", 0), metavar="N", help=words)(
            command
        )
    return command


@click.command("prune", cls=SectionedCommand)
@click.argument("folder", metavar="[DIR]", type=PLACE, required=False)
@click.option(
    "--older-than",
    type=NumberType("seconds", bare=False),
    default="30d",
    help="Keep whatever is younger. With no other rule, 30d.",
)
@click.option(
    "--keep",
    type=NumberType("count"),
    default=1,
    show_default=True,
    help="How many of the newest to keep, of each shard or graph.",
)
@_period_options
@click.option("--dry-run", is_flag=True, help="Show what would be kept and why, and delete nothing.")
@click.option("--backups", "of_backups", is_flag=True, help="Use the context's backup_dir as DIR.")
@yes_option
@json_option
@fleet_options()
def prune_command(settings: Settings, folder: Place | None, older_than: float | None, keep: int, **flags: Any) -> None:
    """Delete old backups from DIR. With neither DIR nor --backups, delete old snapshots, journals and audit entries.

    A backup is kept if any rule keeps it. With no rule, backup_dir follows the context's. It also keeps --keep complete
    backups of each shard, and any that holds the only good copy of a graph.
    """
    if click.get_current_context().get_parameter_source("older_than") is click.core.ParameterSource.DEFAULT:
        older_than = None
    periods = {period: flags[period] for period in PERIODS if flags[period] is not None}
    if not (folder or flags["of_backups"]):
        if periods:
            raise click.UsageError(f"--keep-{next(iter(periods))} is for backups, so give DIR or --backups")
        _prune_the_state(settings, _USUAL_S if older_than is None else older_than, keep, flags)
        return
    if periods and not (any(periods.values()) or older_than is not None):
        raise click.UsageError("those rules keep nothing. To keep only the newest backup, give --older-than 0s")
    folder = folder or backups.folder_of(settings)
    policy = RetentionPolicy(last=keep, within_s=older_than or 0, periods=periods)
    if older_than is None and not periods:
        own = RetentionPolicy.of(settings) if folder.absolute() == settings.backup_dir else None
        policy = RetentionPolicy(
            last=keep, within_s=own.within_s if own else _USUAL_S, periods=own.periods if own else {}
        )
    _prune_backups(settings, folder, policy, flags)


def _prune_backups(settings: Settings, place: Place, policy: RetentionPolicy, flags: Mapping[str, Any]) -> None:
    """No lock is held while we ask, so that backups go on."""
    folder, at_most = BackupFolder(place, settings), None
    if flags["dry_run"] or not flags["yes"]:
        found = retention.plan(folder, policy)
        at_most = found.backups
        if found.sizes and not flags["dry_run"]:
            confirm(settings, _question(found, policy), False)
    if not flags["dry_run"]:
        found = retention.prune(settings, folder, policy, at_most=at_most, waiting=output.note)
    if flags["as_json"]:
        deleted = [str(folder.locate(*name.split("/"))) for name in found.sizes]
        kept = [{"id": name, "reasons": reasons} for name, reasons in found.kept.items()]
        output.emit_json(
            {
                "deleted": deleted,
                "bytes": found.bytes,
                "backups": found.backups,
                "kept": kept,
                "dry_run": flags["dry_run"],
            }
        )
    elif flags["dry_run"]:
        rows = [(name, "keep", "; ".join(reasons)) for name, reasons in found.kept.items()]
        output.table(
            ("backup", "action", "why"),
            sorted([*rows, *((name, "delete", "") for name in found.backups)], reverse=True),
        )
        output.say(f"This would delete {found}, {text.size(found.bytes)}. Nothing was deleted.")
    else:
        nothing = "Nothing was deleted, as the rules keep every backup. --dry-run says why."
        output.say(f"Deleted {found}, {text.size(found.bytes)}." if found.sizes else nothing)


def _question(found: PrunePlan, policy: RetentionPolicy) -> str:
    when = f" from {_before(policy.within_s)}" if policy.within_s or not policy.periods else ""
    question = f"Delete {found}{when}, which no other backup needs ({text.size(found.bytes)})?"
    which = f" That deletes {text.some(sorted(found.backups), 5)}, and leaves {text.plural(len(found.kept), 'backup')}."
    return question + which * bool(found.backups)


def _before(older_than: float) -> str:
    """Return how --older-than was understood, as a date."""
    return f"before {text.timestamp(max(0, time.time() - older_than))}"


def _prune_the_state(settings: Settings, older_than: float, keep: int, flags: Mapping[str, Any]) -> None:
    paths, before = prune.prunable(settings, older_than=older_than, keep=keep), time.time() - older_than
    journals, entries = prune.finished_journals(settings, older_than=older_than), audit.old_entries(settings, before)
    size = sum(path.stat().st_size for path in (*paths, *(file for folder in journals for file in folder.iterdir())))
    what = (
        f"{text.plural(len(paths), 'snapshot')}, {text.plural(len(journals), 'finished journal')} and "
        f"{text.plural(entries, 'audit entry', 'audit entries')}"
    )
    if (paths or journals or entries) and not flags["dry_run"]:
        confirm(settings, f"Delete {what} from {_before(older_than)} ({text.size(size)})?", flags["yes"])
        for path in paths:
            path.unlink(missing_ok=True)
        for folder in set(journals).intersection(prune.finished_journals(settings, older_than=older_than)):
            shutil.rmtree(folder)
        audit.old_entries(settings, before, delete=True)  # a full disk is the usual reason to prune, so this is last
        audit.write(settings, "snapshot prune", "done", changed=len(paths), journals=len(journals), entries=entries)
    if flags["as_json"]:
        others = {"journals": list(map(str, journals)), "audit_entries": entries, "dry_run": flags["dry_run"]}
        output.emit_json({"deleted": list(map(str, paths)), "bytes": size, **others})
        return
    output.say(f"{'This would delete' if flags['dry_run'] else 'Deleted'} {what}, {text.size(size)}.")
    if settings.backup_dir:
        output.note(f"That was the archive. To prune the backups in {settings.backup_dir}, add --backups.")
