"""A restore from the console: its question, and its account."""

import asyncio

from console.backup.account import Account
from console.backup.restore import restore
from console.backup.restore_request import RestoreRequest
from console.support.outcome import Report
from console.tui.host import Host


async def restore_in_dialogs(host: Host, request: RestoreRequest, verb: str, report: Report) -> None:
    async def ask(planned: Account) -> None:
        question = [*(f"{label}: {words}" for label, words in planned.preview()), planned.question]
        if not await host.confirm(question, verb, request.consent.as_command(request.command())):
            raise asyncio.CancelledError

    account = await restore(host.link.access, request, ask, report=report)
    host.link.poll_now()
    lines = [(label.capitalize(), words) for label, words in account.lines()]
    host.tell("Restored" if account.ok else "Not everything was restored", [("", account.summary()), *lines])
