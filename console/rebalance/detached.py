"""A step in a process of its own, which has no terminal. So nothing that happens to the console can stall it.

The console sends the job down a pipe, as the settings hold secrets. The process holds `step.lock` for as long as it
lives, and keeps `step.json` up to date, both beside the plan's journal. Any console of this account can follow that.
"""

import asyncio
import contextlib
import os
import pickle
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from console.rebalance.order import StepJob
from console.settings.access import Access
from console.settings.resolve import Settings
from console.settings.secrets import Secret, environment_for_a_child
from console.support import debug_log, files
from console.support.command import Command
from console.support.outcome import Outcome, Progress, Report
from console.support.reason import Reason, reason_for
from probes import tasks
from probes.errors import FleetError, describe

FORMAT = 1
_SECRETS_OF_A_STEP = ("token", "api_key", "oidc_token")
_EVERY_S = 0.1
_STOPPED = "The step was stopped. Nothing is lost, and it can be run again."
_DIED = "The step's process ended without a word, as when it is killed. Nothing is lost: run the step again."


@dataclass
class StepRun:
    step: str
    pid: int = 0
    progress: Progress | None = None
    outcomes: list[Outcome] = field(default_factory=list)
    error: str = ""
    reason: Reason | None = None  # the error as a value

    def fail(self, error: Exception) -> None:
        self.error = describe(error)
        self.reason = reason_for(error) if isinstance(error, FleetError) else None

    @property
    def ok(self) -> bool:
        return not self.error and all(outcome.ok for outcome in self.outcomes)


def is_running(folder: Path) -> bool:
    return files.is_held(folder / "step.lock")


def start(access: Access, job: StepJob, folder: Path) -> None:
    """This blocks until the process is under way."""
    needed = {name: secret for name, secret in access.settings.secrets.items() if name in _SECRETS_OF_A_STEP}
    secrets = {**needed, "secret": Secret("secret", access.credentials.secret)}  # it cannot prompt
    settings = replace(access.settings, secrets=secrets, prometheus=None)
    files.make_private_dir(folder)
    with (folder / "step.lock").open("ab") as lock:
        if not files.hold(lock.fileno()):
            raise FleetError("a step of this plan is already running", "Wait for it. The move view shows its progress.")
        _write(folder, StepRun(job.order.step))
        subprocess.run(
            [sys.executable, "-P", "-m", __name__, *["--verbose"] * debug_log.is_verbose()],
            input=pickle.dumps((settings, job, folder)),
            env=environment_for_a_child(keep=["secret"]),  # for the operator's commands
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[lock.fileno()],
            start_new_session=True,
            check=False,
        )


async def follow(folder: Path, report: Report) -> StepRun:
    """Report the step's progress until its process has ended. Cancelling this leaves it running."""
    while True:
        was_running = await asyncio.to_thread(is_running, folder)
        run = await asyncio.to_thread(_read, folder)
        if not was_running:
            return run if run.outcomes or run.error else replace(run, error=_DIED)
        report(run.progress or Progress(f"starting {run.step}"))
        await asyncio.sleep(_EVERY_S)


def stop(folder: Path) -> None:
    """Stop the step as Ctrl-C would, so that it resumes any writers that it paused and releases its lock."""
    pid = _read(folder).pid
    if pid and is_running(folder):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)


def _read(folder: Path) -> StepRun:
    document = files.read_json(folder / "step.json", "a step's progress")
    files.check_format(document.get("format"), FORMAT, folder / "step.json")
    return msgspec.convert(document, StepRun, dec_hook=Command.from_stored)


def _write(folder: Path, run: StepRun) -> None:
    files.write_json(
        folder / "step.json", {"format": FORMAT, **msgspec.to_builtins(run, enc_hook=Command.line)}, durable=False
    )


class _Process:
    def __init__(self, settings: Settings, job: StepJob, folder: Path) -> None:
        self._settings, self._job, self._folder = settings, job, folder
        self._run = StepRun(job.order.step, os.getpid())
        self._saved_at = 0.0

    async def run(self) -> None:
        work = asyncio.ensure_future(self._work())
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, work.cancel)
        self._save()
        try:
            self._run.outcomes = await work
        except asyncio.CancelledError:
            self._run.error = _STOPPED
        except (FleetError, OSError) as error:
            self._run.fail(error)
        except Exception as error:
            self._run.error = f"The step met a bug ({type(error).__name__}). Run it from a shell to see where."
        self._save()

    async def _work(self) -> list[Outcome]:
        async with Access(self._settings, prompt=False) as access:
            return await self._job.run(access, self._report)

    def _report(self, progress: Progress) -> None:
        is_a_new_stage = self._run.progress is None or self._run.progress.stage != progress.stage
        self._run.progress = progress
        if is_a_new_stage or time.monotonic() - self._saved_at > _EVERY_S:
            self._save()

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        with contextlib.suppress(files.DiskError):  # a full disk must not keep the writers waiting
            _write(self._folder, self._run)


if __name__ == "__main__":
    _given = pickle.load(sys.stdin.buffer)
    debug_log.to_file(_given[2] / "step.log", verbose="--verbose" in sys.argv)
    if os.fork() == 0:  # so that it is no child of the console's
        tasks.run(_Process(*_given).run())
