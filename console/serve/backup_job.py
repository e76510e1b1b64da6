"""A scheduled backup runs in a process of its own, so that its memory or a hung folder cannot stop the watching."""

import asyncio
import contextlib
import json
import pickle
import signal
import sys
from dataclasses import dataclass, replace

from console.settings.access import Access
from console.settings.resolve import Settings
from console.settings.secrets import Secret
from console.support import codec
from probes import tasks
from probes.errors import FleetError, describe

_STOP_WITHIN_S = 10


@dataclass(frozen=True)
class JobResult:
    result: str  # complete, incomplete or failed
    summary: str
    fault: str = ""


async def run(access: Access) -> JobResult:
    settings = access.settings
    secrets = {**settings.secrets, "secret": Secret("secret", access.credentials.secret)}
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.DEVNULL,
    )
    try:
        said, _ = await process.communicate(pickle.dumps(replace(settings, secrets=secrets)))
    except asyncio.CancelledError:
        await _stop(process)
        raise
    try:
        return codec.decode(JobResult, json.loads(said))
    except ValueError:
        return _failed(f"its process ended with the code {process.returncode}, as when it is killed")


async def _stop(process: asyncio.subprocess.Process) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, TimeoutError):
            process.send_signal(number)
            await asyncio.wait_for(process.wait(), _STOP_WITHIN_S if number == signal.SIGTERM else 1)


def _failed(why: str) -> JobResult:
    return JobResult("failed", f"The backup failed: {why}", why)


async def _back_up(settings: Settings) -> JobResult:
    from console.backup import create

    assert settings.backup_dir
    try:
        async with Access(settings, prompt=False) as access:
            done = await create.back_up(access, create.BackupRequest(settings.backup_dir))
    except (FleetError, OSError) as error:
        return _failed(describe(error))
    faults = [
        f"{shard}: {part.error or next(iter(part.failed.values()), '')}"
        for shard, part in done.manifest.shards.items()
        if not part.is_whole
    ]
    summary = " ".join([done.summary(), *done.changes(), *done.warnings, *faults[:3]])
    return JobResult("incomplete" if faults else "complete", summary, " ".join(faults[:3]))


if __name__ == "__main__":
    print(json.dumps(codec.encode(tasks.run(_back_up(pickle.load(sys.stdin.buffer))))))
