"""Watching, keeping the fleet's record, and backing up, each in a loop that waits for no other."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from console.backup.retention import RetentionPolicy
from console.change import record_commands
from console.serve import jobs
from console.serve.series import Served
from console.settings.access import Access
from console.settings.resolve import Settings
from console.support import text
from console.watch.monitor import Monitor
from console.watch.state import FleetState, Severity
from probes import tasks
from probes.errors import FleetError, describe

WRITE_EVERY_S = 30
_PROBE_EVERY_S = 4  # as the probes are most of what it costs
_LIST_EVERY_S = 30  # as 2.23 erases a tenant within minutes of evicting it
_RETRY_A_PROOF_S = 3600
_SLOW_AFTER_A_BACKUP_S = 10

Log = Callable[[str, str], None]  # is given a severity and a sentence


def unattended(settings: Settings) -> Settings:
    """Return the settings with serve's own intervals, wherever the operator has set none."""
    ours = {"interval": _PROBE_EVERY_S, "inventory_interval": _LIST_EVERY_S}
    changes: dict[str, Any] = {name: value for name, value in ours.items() if name not in settings.origins}
    return replace(settings, **changes)


class Service:
    def __init__(self, access: Access, log: Log, backup_every: float | None = None) -> None:
        settings = access.settings
        self._access, self._log, self._backup_every = access, log, backup_every
        self.monitor = Monitor(access)
        self.served = Served(
            listing_lasts_s=2 * settings.inventory_interval + 30,
            writes_the_record=settings.record and not settings.read_only,
            takes_backups=backup_every is not None,
        )
        self._critical: set[tuple[str, str]] = set()
        self._faults: dict[str, str] = {}  # by job, why its last run failed
        self._next_prune, self._is_proving = 0.0, False
        self._has_news, self._has_polled = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        """Run until cancelled."""
        loops = [self.monitor.run(self.take_in)]
        if self.served.writes_the_record:
            loops.append(self._keep_the_record())
        else:
            self._log(
                Severity.WARNING,
                "This context may not write the fleet's record. So a full disk on 2.23 or later goes unseen until a "
                "client's write fails, and other accounts do not see the events that are logged here.",
            )
        if self._backup_every:
            loops.append(self._back_up_regularly(self._backup_every))
        if self._access.settings.backup_dir and (every := self._access.settings.prove_every):
            loops.append(self._prove_regularly(every))
        await tasks.together(loops)

    def take_in(self, state: FleetState) -> None:
        for event in self.monitor.watch.take_unsaved():
            self._log(event.severity, event.text if event.subject in event.text else f"{event.subject}: {event.text}")
        if all(source.ok is None for source in state.sources):
            return
        record, served = self.monitor.seen.view.record, self.served
        served.state, served.judged_at = state, time.monotonic()
        served.backed_up_at = {name: last.at for name, last in record.backups.items() if name in state.endpoints}
        critical = {finding.key for finding in state.findings if finding.severity is Severity.CRITICAL}
        if critical != self._critical:
            self._critical = critical
            self._has_news.set()
        if all(source.ok is not None for source in state.sources):
            self._has_polled.set()

    @property
    def _access_in_force(self) -> Access:
        """Return our way in, with the list that the monitor follows. Our own may have been retired since we started."""
        in_force = self.served.state.newer_list
        return (
            self._access.changing(endpoints=in_force) if in_force and self._access.settings.endpoints else self._access
        )

    async def _keep_the_record(self) -> None:
        """The write is a test of each disk too."""
        await self._has_polled.wait()
        last_fault = ""
        while True:
            self._has_news.clear()
            losses = self.served.state.losses
            seen = [loss.shard for loss in losses if not (loss.is_recorded or loss.is_offloaded or loss.plan)]
            try:
                record, notes = await record_commands.keep_up(self._access_in_force, seen)
                fault, known = " ".join(notes), self.monitor.seen.view.record
                if (record.write_failures, record.entries) != (known.write_failures, known.entries):
                    self.monitor.refresh("inventory")
            except (FleetError, OSError) as error:
                fault = f"The fleet's record could not be written: {describe(error)}"
            if fault != last_fault:
                self._log(*((Severity.WARNING, fault) if fault else (Severity.OK, "The record is written again.")))
            last_fault = fault
            await asyncio.sleep(2)  # by which time the monitor has noted any finding that woke us
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), WRITE_EVERY_S - 2)
                await asyncio.sleep(1)

    async def _back_up_regularly(self, every: float) -> None:
        """Take backups one at a time. One that takes longer than `every` delays the next."""
        await self._has_polled.wait()
        while True:
            started, backup = time.monotonic(), self.served.state.backup
            age = time.time() - backup.at if backup and backup.at else every
            if 0 <= age < every / 2:  # as after a restart, or beside a second serve
                await asyncio.sleep(every - age)
                continue
            await self._back_up()
            await self._prune_if_due()
            await asyncio.sleep(max(every - (time.monotonic() - started), min(every, 5)))

    async def _back_up(self) -> None:
        served, seen, started = self.served, self.monitor.seen, time.monotonic()
        served.is_backing_up, seen.backing_up_until = True, float("inf")
        try:
            done = await jobs.run(self._access_in_force, "backup")
        finally:
            served.is_backing_up, seen.backing_up_until = False, time.time() + _SLOW_AFTER_A_BACKUP_S
        served.backup_took_s = time.monotonic() - started
        served.backup_runs[done.result] += 1
        self._take_in_result("backup", done)

    async def _prune_if_due(self) -> None:
        """A prune holds backups up, so it gets at most a tenth of the time. It waits for no proof."""
        started = time.monotonic()
        if RetentionPolicy.of(self._access.settings) and started >= self._next_prune and not self._is_proving:
            self._take_in_result("prune", await jobs.run(self._access, "prune"))
            self._next_prune = started + 10 * (time.monotonic() - started)

    async def _prove_regularly(self, every: float) -> None:
        """The folder records the last proof, so a restart does not repeat it. One that failed is tried again sooner."""
        sooner = min(every, _RETRY_A_PROOF_S)
        while True:
            await asyncio.sleep(min(every, 5))
            backup = self.served.state.backup
            if not (backup and any(backup.whole_at.values())):
                continue
            if backup.proof is None or abs(time.time() - backup.proof.at) >= (sooner if backup.proof.fault else every):
                self._is_proving = True
                self._take_in_result("proof", await jobs.run(self._access, "proof"))
                self._is_proving = False
                await asyncio.sleep(sooner)

    def _take_in_result(self, job: str, done: jobs.JobResult) -> None:
        self._faults[job] = done.fault and (done.fault if job == "backup" else done.summary)
        self.monitor.seen.backup_fault = " ".join(filter(None, self._faults.values()))
        if done.summary:
            self._log(Severity.WARNING if done.fault else Severity.INFO, done.summary)
        self.monitor.refresh("backups")


def log_line(severity: str, words: str) -> str:
    return f"{text.timestamp(time.time())} {severity} {words}"
