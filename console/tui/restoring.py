"""A restore from the console: its question, and its report."""

import asyncio

from console.backup.restore import restore
from console.backup.restore_report import RestoreReport
from console.backup.restore_request import RestoreRequest
from console.support.outcome import Report
from console.tui.host import Host


async def restore_in_dialogs(host: Host, request: RestoreRequest, verb: str, report: Report) -> None:
    async def ask(planned: RestoreReport) -> None:
        question = [*(f"{label}: {words}" for label, words in planned.preview(most_graphs=2)), planned.question]
        if not await host.confirm(question, verb, request.consent.as_command(request.command())):
            raise asyncio.CancelledError

    done = await restore(host.link.access, request, ask, report=report)
    host.link.poll_now()
    lines = [(label.capitalize(), words) for label, words in done.lines()]
    host.tell("Restored" if done.ok else "Not everything was restored", [("", done.summary()), *lines])
