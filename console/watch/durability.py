"""Can each shard write to its disk, and when did it last do so? Only signs that harm nothing are used.

Engines before 1.0 have a metric for their last checkpoint. Later ones say when they have no persist folder, and 2.27
refuses every call once its disk has failed. A full disk on 2.23 gives no sign until something is written.
"""

import functools
import time
from collections.abc import Mapping
from dataclasses import replace

from console.settings.resolve import Settings
from console.store.shard_memory import CheckpointWatch, LastSeen, ShardMemory
from console.support import text
from console.watch.state import Checkpoints, DiskState, Durability
from probes import errors
from probes.engine.client import EngineClient
from probes.placement import version_tuple

_DEFAULT_INTERVAL_S = 300
_SLACK_S = 10
_NOTED_EVERY_S = 30
_NO_SUCH_BLOB = {"digest": "0" * 64}


def counts_checkpoints(version: str | None) -> bool:
    return bool(version) and version_tuple(version or "") < (1, 0)


async def trouble_with_its_disk(client: EngineClient) -> Durability | None:
    """Asking for a blob that nobody has reads no graph, and reaches the disk."""
    if client.signed or version_tuple(client.version) < (2, 0):
        return None
    try:
        async with client.for_a_doubtful_call() as alone:
            await alone.call("BlobFetchBegin", params=_NO_SUCH_BLOB)
    except errors.DiskFailure as error:
        return Durability(DiskState.FAILING, evidence=error.cause)
    except errors.TransportError:
        raise
    except errors.EngineError as error:
        if "no persist dir" in error.cause:
            return Durability(DiskState.NO_FOLDER, evidence=f"it says: {error.cause}")
    return None


class CheckpointWatcher:
    """Learns how often each engine checkpoints, and notices when it stops."""

    def __init__(self, settings: Settings) -> None:
        self._memory, self._limit_s = ShardMemory(settings), settings.thresholds.checkpoint_age_s
        self._watches: dict[str, CheckpointWatch | None] = {}
        self._noted_at: dict[str, float] = {}
        self._stopped_at: dict[str, float | None] = {}  # by shard, until it has saved every graph again

    def observe(self, counted: Mapping[str, Checkpoints], now: float) -> dict[str, Durability]:
        """This blocks."""
        found = {}
        for shard, checkpoints in counted.items():
            before = self._watches[shard] if shard in self._watches else self._memory.recall(shard).checkpoints
            watch = self._watches[shard] = _following(before, checkpoints, now)
            has_news = before is None or before.last_at != watch.last_at
            if has_news or abs(now - self._noted_at.get(shard, 0)) > _NOTED_EVERY_S:
                self._noted_at[shard] = now
                self._memory.update(shard, functools.partial(_with, watch))
                self._recall_a_stop(shard)
            found[shard] = self._remembering_a_stop(shard, self._judge(watch, now))
        return found

    def _recall_a_stop(self, shard: str) -> None:
        self._stopped_at[shard] = self._memory.recall(shard).unsaved_at or None

    def _remembering_a_stop(self, shard: str, now: Durability) -> Durability:
        """0.31 forgets the changes of each graph on which a checkpoint failed, so later successes prove nothing."""
        stopped_at = self._stopped_at.get(shard)
        if now.state is DiskState.NOT_SAVING:
            if now.saved_at and stopped_at is None:
                self._memory.update(shard, lambda seen: replace(seen, unsaved_at=time.time()), durable=True)
                self._recall_a_stop(shard)
            return now
        if stopped_at is None:
            return now
        evidence = f"its checkpoints had stopped at {text.timestamp(stopped_at)}"
        return Durability(DiskState.PARTLY_SAVED, now.saved_at, evidence)

    def _judge(self, watch: CheckpointWatch, now: float) -> Durability:
        usual = watch.interval_s or _DEFAULT_INTERVAL_S
        # The engine's clock may be behind ours.
        silent_for = now - max(watch.last_at or 0, watch.changed_after)
        if silent_for <= (self._limit_s or 2 * usual + _SLACK_S):
            return Durability(DiskState.SAVING if watch.last_at else DiskState.UNKNOWN, watch.last_at)
        if watch.last_at is None:
            return Durability(DiskState.NOT_SAVING, evidence=f"it has made no checkpoint in {text.age(silent_for)}")
        evidence = (
            f"its last checkpoint was {text.age(now - watch.last_at)} ago, and one is due every {text.age(usual)}"
        )
        return Durability(DiskState.NOT_SAVING, watch.last_at, evidence)


def _with(watch: CheckpointWatch, seen: LastSeen) -> LastSeen:
    return replace(seen, checkpoints=watch)


def _following(before: CheckpointWatch | None, now_counted: Checkpoints, now: float) -> CheckpointWatch:
    last_at, succeeded, requested = now_counted.last_at, now_counted.succeeded, now_counted.requested
    watch = CheckpointWatch(
        last_at, succeeded, requested, looked_at=now, changed_after=0 if last_at else now, was_timed=not requested
    )
    has_restarted = before is not None and (succeeded < before.succeeded or requested < before.requested)
    if before is None or has_restarted or now < before.looked_at:
        return watch
    if last_at == before.last_at:
        was_watched = last_at is not None or now - before.looked_at < _DEFAULT_INTERVAL_S  # or it may have restarted
        return replace(
            watch,
            changed_after=before.changed_after if was_watched else now,
            interval_s=before.interval_s,
            was_timed=before.was_timed,
        )
    was_timed = requested == before.requested
    interval_s = before.interval_s
    if last_at and before.last_at and was_timed and before.was_timed and succeeded > before.succeeded:
        interval_s = (last_at - before.last_at) / (succeeded - before.succeeded)
    return replace(watch, changed_after=before.looked_at, interval_s=interval_s, was_timed=was_timed)
