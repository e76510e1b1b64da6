"""What the operator has asked a restore to bring back."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from console.rules.consent import Consent
from console.store.archive import Archive
from console.support import typed_path
from console.support.command import Command


@dataclass(frozen=True)
class RestoreRequest:
    """With a folder and neither `lost` nor `graph`, it is for every graph."""

    source: Path  # a folder of backups, or the file of one graph
    lost: tuple[str, ...] = ()  # shards
    graph: str | None = None
    rename: str | None = None
    backup: str | None = None  # restore things as they were at this one
    shard: str | None = None  # for one graph, or for those to which no placement gives an owner
    consent: Consent = field(default_factory=Consent)

    @property
    def is_for_one_graph(self) -> bool:
        return self.graph is not None or not self.source.is_dir()

    def command(self) -> Command:
        """Less the flags of its `consent`."""
        command = Command("snapshot", "restore", self.source)
        for shard in self.lost:
            command = command.plus("--lost", shard)
        options = {"--graph": self.graph, "--as": self.rename, "--backup": self.backup, "--shard": self.shard}
        for flag, value in options.items():
            if value:
                command = command.plus(flag, value)
        return command


def locate(state_dir: Path, name: str) -> Path:
    """A path, or the name of a file in the archive."""
    kept = Archive(state_dir).folder / name
    return kept if not os.path.exists(name) and os.path.isfile(kept) else typed_path.parse(name)
