"""How old a folder's backups are, and whether one was shown to restore."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from console.support import text


@dataclass(frozen=True, kw_only=True)
class RestoreProof:
    """The result of restoring a backup into a scratch engine."""

    format: int = 1
    backup: str
    at: float
    engine: str
    graphs: int = 0
    fault: str = ""  # why it failed, if it did
    who: str = ""

    def as_json(self) -> dict[str, object]:
        about = {"backup": self.backup, "at": text.timestamp(self.at), "engine": self.engine, "graphs": self.graphs}
        return {"ok": not self.fault, **about, "fault": self.fault or None}

    def __str__(self) -> str:
        result = f"FAILED: {self.fault}" if self.fault else f"passed, with {text.plural(self.graphs, 'graph')}."
        return f"At {text.timestamp(self.at)}, a test restore of backup {self.backup} into {self.engine} {result}"


@dataclass(frozen=True)
class BackupAge:
    folder: str
    whole_at: Mapping[str, float | None] = field(default_factory=dict)  # when each shard was last saved whole
    proof: RestoreProof | None = None  # the latest

    @property
    def lacking(self) -> list[str]:
        """Return the shards that have no complete backup."""
        return [shard for shard, at in self.whole_at.items() if at is None]

    @property
    def at(self) -> float | None:
        """Return None if any shard has no complete backup."""
        times = [at for at in self.whole_at.values() if at is not None]
        return min(times) if times and len(times) == len(self.whole_at) else None
