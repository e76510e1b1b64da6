"""A backup, a prune or a proof runs in a process of its own, so that it can never stop the watching."""

import asyncio
import contextlib
import json
import pickle
import signal
import sys
from dataclasses import dataclass, replace

import msgspec

from console.settings.access import Access
from console.settings.resolve import Settings
from console.settings.secrets import Secret, environment_for_a_child
from console.support import text
from console.support.places import Place
from probes import tasks
from probes.errors import FleetError, describe

_STOP_WITHIN_S = 10


@dataclass(frozen=True)
class JobResult:
    result: str  # complete, incomplete or failed
    summary: str
    fault: str = ""


async def run(access: Access, job: str) -> JobResult:
    """`job` is backup, prune or proof."""
    settings = access.settings
    needed = ("backup_key", "token", "api_key", "oidc_token") if job == "backup" else ("backup_key",)
    secrets = {name: secret for name, secret in settings.secrets.items() if name in needed}
    secrets |= {"secret": Secret("secret", access.credentials.secret)} if job == "backup" else {}
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__, job),
        env=environment_for_a_child(),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.DEVNULL,
    )
    try:
        said, _ = await process.communicate(pickle.dumps(replace(settings, secrets=secrets, prometheus=None)))
    except asyncio.CancelledError:
        await _stop(process)
        raise
    try:
        return msgspec.convert(json.loads(said), JobResult)
    except ValueError:
        return _failed(job, f"its process ended with the code {process.returncode}, as when it is killed")


async def _stop(process: asyncio.subprocess.Process) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, TimeoutError):
            process.send_signal(number)
            await asyncio.wait_for(process.wait(), _STOP_WITHIN_S if number == signal.SIGTERM else 1)


def _failed(job: str, why: str) -> JobResult:
    return JobResult("failed", f"The {job} failed: {why}", why)


async def _back_up(settings: Settings, place: Place) -> JobResult:
    from console.backup import create

    waits: list[str] = []
    async with Access(settings, prompt=False) as access:
        done = await create.back_up(access, create.BackupRequest(place), waiting=waits.append)
    faults = [
        f"{shard}: {part.error or next(iter(part.failed.values()))}"
        for shard, part in done.manifest.shards.items()
        if part.error or part.failed
    ] + done.table_faults()
    summary = " ".join([*waits, done.summary(), *done.changes(), *done.warnings, *faults[:3]])
    return JobResult("complete" if done.manifest.is_whole else "incomplete", summary, " ".join(faults[:3]))


async def _prune(settings: Settings, place: Place) -> JobResult:
    from console.backup import retention
    from console.store.backup_folder import BackupFolder

    policy = retention.RetentionPolicy.of(settings)
    assert policy
    done = retention.prune(settings, BackupFolder(place, settings, prompt=False), policy)
    return JobResult("complete", f"Pruned {done}, {text.size(done.bytes)}." if done.sizes else "")


async def _prove(settings: Settings, place: Place) -> JobResult:
    from console.drills.proof import prove
    from console.store.backup_folder import BackupFolder

    proof, notes = await prove(settings, BackupFolder(place, settings, prompt=False))
    return JobResult("complete", " ".join([str(proof), *notes]))


async def _work(job: str, settings: Settings) -> JobResult:
    task = asyncio.current_task()
    assert task and settings.backup_dir
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)  # so that no scratch data stays behind
    try:
        return await {"backup": _back_up, "prune": _prune, "proof": _prove}[job](settings, settings.backup_dir)
    except (FleetError, OSError) as error:
        return _failed(job, describe(error))


if __name__ == "__main__":
    print(json.dumps(msgspec.to_builtins(tasks.run(_work(sys.argv[1], pickle.load(sys.stdin.buffer))))))
