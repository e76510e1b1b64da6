"""events and adopt: the commands of the fleet's record."""

import time

import click

from console.change import record_commands
from console.cli import output
from console.cli.options import PLACE, NumberType, confirm, fleet_options, json_option, with_fleet, yes_option
from console.cli.sections import SectionedCommand
from console.cli.watch import look, require_an_answer
from console.settings.resolve import Settings
from console.store.backup_folder import BackupFolder
from console.store.fleet_record import LONGEST_EVENT
from console.support import text
from console.support.places import Place
from console.watch.events import timeline
from probes.errors import InputError


@click.command(cls=SectionedCommand)
@click.option(
    "--since", type=NumberType("seconds", bare=False), help="Only those of this long ago or less, such as 2h."
)
@click.option("--note", metavar="TEXT", help="First add this note, for every account to see.")
@yes_option
@json_option
@fleet_options()
def events(settings: Settings, since: float | None, note: str | None, as_json: bool, **_: bool) -> None:
    """Show what was found and what was done, by any account, oldest first."""
    if note and len(note) > LONGEST_EVENT:
        raise InputError(f"a note may have up to {LONGEST_EVENT} characters, and this has {len(note):,}", "Shorten it.")
    for words in with_fleet(settings, lambda access: record_commands.add_note(access, note)) if note else ():
        output.note(words)
    state, record = look(settings)
    found = [event for event in timeline(settings, record, state) if since is None or event.at >= time.time() - since]
    rows = [(text.timestamp(event.at), event.who or "this account", event.subject, event.text) for event in found]
    if as_json:
        keys = ("at", "who", "subject", "text", "severity")
        listed = [dict(zip(keys, (*row, event.severity), strict=True)) for row, event in zip(rows, found, strict=True)]
        output.emit_json({"events": listed})
    elif rows:
        output.labelled((at, words if who in words else f"{words} ({who})") for at, who, _, words in rows)
    else:
        output.note("Nothing has happened in that time." if since else "Nothing has happened yet.")
    require_an_answer(state)


@click.command(cls=SectionedCommand)
@click.option(
    "--same-fleet", is_flag=True, help="These disks are the same fleet on new addresses, and not a copy of it."
)
@click.option(
    "--backups", type=PLACE, metavar="DIR", help="With --same-fleet: this is the fleet that made those backups."
)
@click.option(
    "--new-fleet", is_flag=True, help="These shards have nothing more to do with the fleet that they were in."
)
@click.option("--forget", is_flag=True, help="Remove the record from these shards.")
@yes_option
@json_option
@fleet_options()
def adopt(settings: Settings, backups: Place | None, yes: bool, as_json: bool, **flags: bool) -> None:
    """Record your list of shards as the one that clients use. No tenant's graph changes.

    Disks that were copied from other addresses, as for a staging fleet, become a fleet of their own.
    """
    same_fleet, new_fleet = flags["same_fleet"], flags["new_fleet"]
    if sum(flags.values()) > 1 or (backups and not same_fleet):
        raise click.UsageError("give at most one of --same-fleet, --new-fleet and --forget; --backups needs the first")
    settings.require_writable()
    if flags["forget"] or new_fleet:
        confirm(settings, "Remove the fleet's record from these shards, with its events and any open loss?", yes)
    if flags["forget"]:
        done = with_fleet(settings, record_commands.forget)
    else:
        if backups:
            BackupFolder(backups, settings).require_backups()
        folder = (backups or settings.backup_dir) if same_fleet else None
        made = BackupFolder(folder, settings).backups() if folder else []
        done = with_fleet(
            settings,
            lambda access: record_commands.adopt(access, same_fleet=same_fleet, new_fleet=new_fleet, backups=made),
        )
    if as_json:
        output.emit_json({"ok": True, "notes": done})
    else:
        output.say(" ".join(done))
