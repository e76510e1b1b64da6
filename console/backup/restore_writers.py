"""Keeping clients' writes safe where the engine cannot show them to us: by a pause, or by watching for them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence

from console.backup.restore_plan import PlannedGraph
from console.backup.restorer import RestoreRun
from console.rules.restore import OnExisting
from console.settings import shell
from console.store import audit
from console.support import files
from console.support.outcome import Progress
from probes import tasks
from probes.errors import FleetError

_WATCH_FOR_S = 0.5
_THE_COMMANDS = "The context's pause and resume commands will stop all writers"


class WriterPause:
    def __init__(self, run: RestoreRun, listed: Sequence[str], to_write: Sequence[PlannedGraph]) -> None:
        self._run, self._to_write, self._access = run, to_write, run.session.access
        self._lists = dict.fromkeys(
            ("FLEETCTL_OLD_ENDPOINTS", "FLEETCTL_NEW_ENDPOINTS"), ",".join(self._access.settings.endpoints or listed)
        )
        request, commands = run.request, self._access.settings.commands
        shards = [run.session.shards[each.shard] for each in to_write]
        is_a_new_name = request.rename is not None and not any(request.rename in shard.graphs for shard in shards)
        has_commands = bool(commands.get("pause") and commands.get("resume"))
        self._may_pause = has_commands and request.pause and not (is_a_new_name or run.writers_are_away)
        self._why_all = ""  # why no row can be written beside clients
        if to_write and request.on_existing is OnExisting.REPLACE:
            self._why_all = "--replace overwrites what they write"
        elif not all(shard.traits.ledger_has_every_node_write for shard in shards):
            self._why_all = "on this engine, the restore may overwrite what they write"

    def describe(self) -> str:
        """Return what happens to the writers, or what the operator must do about them. It blocks."""
        if self._run.writers_are_away:
            return "Clients do not use these copies until the switch."
        if self._why_all:
            return f"{_THE_COMMANDS} meanwhile." if self._may_pause else f"Pause the writers first: {self._why_all}."
        if not any(version.has_embeddings() for each in self._to_write for version in each.versions):
            return "Clients can keep writing."
        if self._may_pause:
            return f"{_THE_COMMANDS} while embeddings are restored, which is the last step."
        return (
            "Pause any client that writes embeddings. If one is seen at work, the embeddings are not restored. "
            "Writes of nodes and edges are safe."
        )

    def for_rows(self) -> contextlib.AbstractAsyncContextManager[None]:
        return self._paused() if self._may_pause and self._why_all else contextlib.nullcontext()

    @contextlib.asynccontextmanager
    async def for_embeddings(self) -> AsyncIterator[None]:
        if not self._may_pause:
            await asyncio.sleep(_WATCH_FOR_S)  # so that a client which is embedding shows itself
        async with self._paused() if self._may_pause else contextlib.nullcontext():
            yield

    @contextlib.asynccontextmanager
    async def _paused(self) -> AsyncIterator[None]:
        try:
            await self._do("pause")
            self._run.writers_are_away = True
            yield
        finally:
            self._run.writers_are_away = False
            try:
                await tasks.to_the_end(self._do("resume"))
            except FleetError as error:
                raise FleetError(
                    f"{shell.STILL_PAUSED}: {error.cause}", "Resume them by hand, and run this again."
                ) from None

    async def _do(self, name: str) -> None:
        settings, outcome = self._access.settings, "failed"
        self._run.session.report(Progress(f"running the {name} command"))
        try:
            await shell.hook(name, settings.commands[name], self._lists, timeout=shell.TIMEOUT_S)()
            outcome = "done"
        except FleetError as error:
            cause = shell.without([self._access.credentials.secret], error.cause)
            raise FleetError(cause, "Mend that command, or pause the writers yourself and add --no-pause.") from None
        finally:
            with contextlib.suppress(files.DiskError):
                entry = audit.write(settings, f"snapshot restore: {name}", outcome)
                self._run.session.record.add_event(audit.as_event(entry))
