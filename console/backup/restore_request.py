"""What the operator has asked a restore to bring back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from console.rules.consent import Consent
from console.rules.restore import OnExisting
from console.store.archive import Archive
from console.support import places
from console.support.command import Command
from console.support.places import Place


@dataclass(frozen=True)
class RestoreRequest:
    """With a folder, and no `lost_shards`, `graphs` or `tenants`, it is for every graph."""

    source: Place  # a folder of backups, or the file of one graph
    lost_shards: tuple[str, ...] = ()  # whose data is wanted back
    graphs: tuple[str, ...] = ()
    tenants: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()  # graphs
    on_existing: OnExisting = OnExisting.SET_ASIDE
    rename: str | None = None
    backup: str | None = None  # restore things as they were at this backup, or at the last one up to `at`
    at: datetime | None = None
    shard: str | None = None  # for named graphs, or for those to which no placement gives an owner
    tables_to: Mapping[str, str] = field(default_factory=dict)  # by shard that has left, the one for its SQL tables
    other_fleet: bool = False  # the backups may be another fleet's
    pause: bool = True  # the context's commands may pause the writers
    dry_run: bool = False
    consent: Consent = field(default_factory=Consent)

    @property
    def file(self) -> Path:
        assert isinstance(self.source, Path)
        return self.source

    @property
    def is_for_named_graphs(self) -> bool:
        return bool(self.graphs or self.tenants) or not self.source.is_dir()

    @property
    def is_for_one_graph(self) -> bool:
        return (len(self.graphs) == 1 and not self.tenants) or not self.source.is_dir()

    def command(self) -> Command:
        """Return the command that carries it out, less the flags of its `consent`."""
        repeated = {
            "--lost": self.lost_shards,
            "--graph": self.graphs,
            "--tenant": self.tenants,
            "--exclude": self.exclude,
        }
        single = {"--as": self.rename, "--backup": self.backup, "--shard": self.shard}
        switches = {"--other-fleet": self.other_fleet, "--no-pause": not self.pause}
        words = [word for flag, values in repeated.items() for value in values for word in (flag, value)]
        words += tables_to_flags(self.tables_to)
        words += [word for flag, value in single.items() if value for word in (flag, value)]
        words += [flag for flag, is_on in switches.items() if is_on]
        return Command("snapshot", "restore", self.source, *words, *self.on_existing.flags)


def tables_to_flags(tables_to: Mapping[str, str]) -> list[str]:
    return [word for old, new in tables_to.items() for word in ("--tables-to", f"{old}={new}")]


def locate(state_dir: Path, name: str) -> Place:
    """Return a path, or the name of a file in the archive."""
    kept = Archive(state_dir).folder / name
    return kept if not os.path.exists(name) and os.path.isfile(kept) else places.parse(name)
